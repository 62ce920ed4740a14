"""The kinds of task, each with its keys and their rules."""

import re
import shlex
from typing import Annotated, ClassVar, Literal

from pydantic import (
    AfterValidator,
    BeforeValidator,
    Field,
    WithJsonSchema,
    model_validator,
)
from typing_extensions import override

from nnag.convex.catalogue import LOSSES
from nnag.data.shipped import ShippedName
from nnag.errors import InputError, shorten
from nnag.methods.method import TaskFamily
from nnag.trace import ERROR, LOSS
from tuning.sweepfile.fields import (
    Class,
    Column,
    Direction,
    Lowered,
    Number,
    Paths,
    Section,
    Text,
    Whole,
    listed,
    number_or,
    sign_among,
)

MOST_SYNTHETIC_VALUES = 100_000_000
# Each sign, with the other ways in which people and other programs write it.
_DELIMITERS = {
    ",": ("comma", "commas", "csv"),
    ";": ("semicolon", "semicolons", "semi-colon"),
    "|": ("pipe", "pipes", "bar", "\\|"),
    "tab": ("\t", "\\t", "\\\\t", "$'\\t'", "\\x09", "<tab>", "tabs", "tabulator", "tsv"),
    "space": (" ", "\\s", "\\s+", "spaces", "blank", "whitespace"),
}
_DECIMAL_MARKS = {".": ("point", "dot", "period"), ",": ("comma",)}
ConvexSmoothness = Annotated[Literal["tight", "paper"] | float, number_or("tight", "paper")]


def _hyphenated(value: object) -> object:
    return re.sub(r"[\s_]+", "-", value.casefold()) if isinstance(value, str) else value


Shipped = Annotated[ShippedName | None, BeforeValidator(_hyphenated)]


def _check_synthetic_size(samples: int, features: int) -> None:
    if samples * features > MOST_SYNTHETIC_VALUES:
        raise InputError(
            f"samples × features is over the limit of {MOST_SYNTHETIC_VALUES:,} values, "
            "which need up to 6 GB of memory. Ask for fewer."
        )


class TaskSection(Section):
    """The keys of one kind of task, and what a sweep file may ask of that kind."""

    family: ClassVar[TaskFamily]  # chooses the methods that can run, and their default spaces
    can_be_pruned: ClassVar[bool] = False  # its trials report their scores as they go
    can_meet_theorem: ClassVar[bool] = True
    takes_training: ClassVar[bool] = False  # the sweep's block of that name
    code_keys: ClassVar[tuple[str, ...]] = ()  # those that name the user's code, as module:name
    uses_cifar10: ClassVar[bool] = False  # the installed copy, unless `data` names another

    target: Number | None = None
    """A value of the objective. Each trial reports the passes and the seconds it took to it."""


class LinearModelSpec(TaskSection):
    """A convex loss on synthetic data, on a file, or on a data set of scikit-learn's."""

    family: ClassVar = TaskFamily.CONVEX_SUM

    kind: Annotated[str, Lowered, WithJsonSchema({"enum": list(LOSSES), "type": "string"})]
    data: str | None = None
    """A CSV, .xlsx, ARFF, LIBSVM, Parquet or .npz file. By default the paper's synthetic data."""
    dataset: Shipped = None
    """In place of `data`: one of the data sets that come with scikit-learn."""
    samples: Whole = Field(default=1000, ge=2)
    features: Whole = Field(default=10, ge=1)
    seed: Whole = Field(default=0, ge=0)
    """Of the synthetic data."""
    condition: Number | None = Field(default=None, ge=1, le=1e10)
    """The condition number of AᵀA, where A holds the synthetic features."""
    l2: Number | None = Field(default=None, ge=0, le=1e100)
    """The weight of the penalty (l2/2)·|x|². 0 for synthetic data, and 1/samples otherwise."""
    smoothness: ConvexSmoothness = "tight"
    label: Column | None = None
    """The label's column, by name or by number from 1. The last one by default."""
    positive: Annotated[list[Class], BeforeValidator(listed)] = []
    """The label's values that count as positive. All others count as negative."""
    ignore: Annotated[list[Column], BeforeValidator(listed)] = []
    categories: Annotated[list[Column], BeforeValidator(listed)] = []
    """Columns to encode one-hot even though they hold numbers, such as postcodes."""
    sheet: Column | None = None
    """The sheet of an .xlsx file, by name or by number from 1. The first one by default."""
    standardize: bool = False
    intercept: bool = False
    missing: Annotated[Literal["error", "drop", "mean"], Lowered] = "error"
    header: bool | None = None
    delimiter: Annotated[Literal[",", ";", "|", "tab", "space"] | None, sign_among(_DELIMITERS)] = (
        None
    )
    decimal: Annotated[Literal[".", ","] | None, sign_among(_DECIMAL_MARKS)] = None

    @model_validator(mode="after")
    def _keys_fit_the_data(self) -> "LinearModelSpec":
        if self.data is not None and self.dataset:
            raise InputError("`data` and `dataset` both name the data. Remove one of them.")
        source = "dataset" if self.dataset else None if self.data is None else "data"
        synthetic = {"samples", "features", "seed", "condition"}
        if source and (extra := self.model_fields_set & synthetic):
            raise InputError(
                f"{min(extra)} is for synthetic data. Remove it, or remove `{source}`."
            )
        for_files = self.model_fields_set - synthetic - {"kind", "l2", "smoothness", "target"}
        if self.dataset:
            for_files -= {"dataset", "positive", "standardize", "intercept"}
        if self.data is None and for_files:
            remedy = "replace `dataset` by" if self.dataset else "add"
            raise InputError(f"{min(for_files)} is for a data file. Remove it, or {remedy} `data`.")
        _check_synthetic_size(self.samples, self.features)
        return self

    @model_validator(mode="after")
    def _condition_can_be_met(self) -> "LinearModelSpec":
        if self.condition and self.samples < self.features:
            raise InputError(
                "with fewer samples than features, the condition number is infinite. Raise "
                "`samples`, or remove `condition`."
            )
        if self.condition not in (None, 1) and self.features == 1:
            raise InputError(
                "with one feature, the condition number is 1. Raise `features`, or remove "
                "`condition`."
            )
        return self


class QuadraticSpec(TaskSection):
    """Half the sum of each eigenvalue times its coordinate squared."""

    family: ClassVar = TaskFamily.CONVEX_FUNCTION
    data: ClassVar[None] = None

    kind: Annotated[Literal["quadratic"], Lowered]
    eigenvalues: Annotated[
        list[Annotated[Number, Field(ge=0, le=1e100)]],
        BeforeValidator(listed),
        Field(min_length=1),
    ]
    start: Annotated[
        list[Annotated[Number, Field(ge=-1e100, le=1e100)]] | None, BeforeValidator(listed)
    ] = None
    """By default each seed draws its own from N(0, I)."""
    smoothness: Annotated[Literal["tight"] | float, number_or("tight")] = "tight"

    @model_validator(mode="after")
    def _is_a_problem(self) -> "QuadraticSpec":
        if max(self.eigenvalues) < 1e-100:
            raise InputError("at least one eigenvalue must be above 0.")
        if self.start is not None and len(self.start) != len(self.eigenvalues):
            raise InputError(
                f"start has {len(self.start)} values and eigenvalues {len(self.eigenvalues)}. "
                "Give one start for each eigenvalue."
            )
        return self


class NetworkSpec(TaskSection):
    """The keys of every task that trains a torch model."""

    family: ClassVar = TaskFamily.NETWORK
    can_be_pruned: ClassVar = True
    can_meet_theorem: ClassVar = False
    takes_training: ClassVar = True

    smoothness: Annotated[Literal["estimate"] | float, number_or("estimate")] = "estimate"
    validation: Annotated[Literal["test"] | float, number_or("test")] = 0.1
    """The share of the training set to tune on, or `test` for the paper's protocol."""
    precision: Annotated[Literal["float32", "bfloat16", "float16"], Lowered] = "float32"
    """In 16 bits, forward passes run in autocast. Weights and the optimizer stay in float32."""
    compile: bool = False
    """Run the model through torch.compile."""
    tf32: bool | None = None
    """Whether a GPU may round the factors of products to 10 bits. By default as in torch."""
    deterministic: bool | None = None
    """With true, only operations that repeat to the last bit. With false, cuDNN's quickest."""
    fused: bool = False
    """Use the fused kernels of an optimizer that has them, such as Adam's."""
    objective: str = ERROR
    """The score on the validation set that ranks the trials: error, loss, or a problem's metric."""
    direction: Direction = "minimise"
    """Required where the objective is one of the problem's metrics."""

    @model_validator(mode="after")
    def _has_a_direction(self) -> "NetworkSpec":
        if self.objective not in (ERROR, LOSS) and "direction" not in self.model_fields_set:
            raise InputError(
                f"is a higher or a lower {shorten(self.objective)} better? Add `direction: "
                "maximise` or `direction: minimise`."
            )
        return self


class Cifar10Spec(NetworkSpec):
    """A network on CIFAR-10."""

    uses_cifar10: ClassVar = True

    kind: Annotated[Literal["cifar10"], Lowered]
    data: str | None = None
    """By default the copy that `nnag data cifar10` installs."""
    model: Annotated[Literal["paper", "resnet18"], Lowered] = "paper"
    augment: bool = False
    """Flip and shift each training image at random."""


class MlpSpec(NetworkSpec):
    """A multilayer perceptron on synthetic data, or on a data set of scikit-learn's."""

    data: ClassVar[None] = None

    kind: Annotated[Literal["mlp"], Lowered]
    hidden: Annotated[
        list[Annotated[Whole, Field(ge=1, le=4096)]], BeforeValidator(listed), Field(max_length=32)
    ] = [32]
    """The width of each hidden layer."""
    activation: Annotated[Literal["relu", "tanh", "gelu"], Lowered] = "relu"
    dataset: Shipped = None
    """One of the data sets that come with scikit-learn. By default the data is synthetic."""
    samples: Whole = Field(default=5000, ge=20, le=1_000_000)
    """Of the synthetic data, with those for validation and for the test."""
    features: Whole = Field(default=10, ge=1, le=10_000)
    classes: Whole | None = Field(default=None, ge=2, le=100)
    """Of the synthetic data. By default its labels are numbers."""
    seed: Whole = Field(default=0, ge=0)
    """Of the synthetic data."""

    @model_validator(mode="after")
    def _keys_fit_the_data(self) -> "MlpSpec":
        synthetic = self.model_fields_set & {"samples", "features", "classes", "seed"}
        if self.dataset and synthetic:
            raise InputError(
                f"{min(synthetic)} is for synthetic data. Remove it, or remove `dataset`."
            )
        _check_synthetic_size(self.samples, self.features)
        return self


class CnnSpec(NetworkSpec):
    """A small convolutional network on scikit-learn's images of digits."""

    data: ClassVar[None] = None

    kind: Annotated[Literal["cnn"], Lowered]
    dataset: Annotated[Literal["digits"], Lowered]
    channels: Whole = Field(default=8, ge=1, le=1024)
    """Of the first convolution. The second has twice as many."""


class TorchSpec(NetworkSpec):
    """The user's own model, loss and data."""

    code_keys: ClassVar = ("factory",)

    kind: Annotated[Literal["torch"], Lowered]
    factory: str
    """module:function. The function returns an nnag.Problem."""
    data: str | None = None
    """A file or folder that is passed to the factory, and sent along by `nnag submit`."""
    params: dict[str, object] = {}
    """Keyword arguments of Problem.model. Each is a value, a list of choices or a range."""


def _as_arguments(value: object) -> object:
    if not isinstance(value, str):
        return value
    try:
        words = shlex.split(value)
    except ValueError:
        words = value.split()
    shown = ", ".join(word if re.fullmatch(r"[\w./=-]+", word) else repr(word) for word in words)
    raise InputError(
        f"it must be a list of arguments, since no shell reads it. Write [{shorten(shown, 300)}]."
    )


def _with_one_group(pattern: str) -> str:
    try:
        groups = re.compile(pattern).groups
    except (re.error, OverflowError, RecursionError) as error:
        raise InputError(f"it is not a regular expression: {error}.") from None
    if groups != 1:
        raise InputError(
            f"it has {groups} groups, but needs one pair of brackets, around the number, as in "
            r"'loss: (\S+)'. Write any other pair as (?:…)."
        )
    return pattern


class ScriptSpec(TaskSection):
    """The keys of every task that runs the user's own training, in a process of its own."""

    family: ClassVar = TaskFamily.SCRIPT
    can_be_pruned: ClassVar = True
    can_meet_theorem: ClassVar = False
    takes_training: ClassVar = True

    objective: str = Field(min_length=1, max_length=100)
    """The name of the score that ranks the trials. Its last value is a seed's result."""
    direction: Direction = "minimise"
    patterns: dict[str, Annotated[str, AfterValidator(_with_one_group)]] = {}
    """For scores that are not printed as JSON: by name, a regular expression with one group."""
    step_name: str = "step"
    """The reported number that says how far training has come, such as epoch."""
    last_step: Whole | None = Field(default=None, ge=1)
    """The last value of that number. Pruning goes by it, and a far shorter run gets a warning."""
    params: dict[str, object] = {}
    """The script's parameters that every entry has. Each is a value, choices or a range."""
    env: dict[str, Text] = {}
    """Environment variables for the script. Their values may hold placeholders."""
    data: str | None = None
    """A file or folder that `nnag submit` sends along, however large. {data} is its path."""
    files: Paths = []
    """More files that the script needs: paths, folders or glob patterns."""
    ignore: Paths = []
    """Files and folders that a run begins without, such as the output of earlier runs."""
    shared: Paths = []
    """Files and folders that all runs use in place, such as downloads. They are not sent."""
    smoothness: Number | None = Field(default=None, gt=1e-100, lt=1e100)
    """L, for a rule or an expression that uses it."""

    @property
    def templates(self) -> dict[tuple[str | int, ...], str]:
        """Each text that may hold placeholders, by its place in the file."""
        return {("task", "env", name): text for name, text in self.env.items()}

    @model_validator(mode="after")
    def _names_can_be_used(self) -> "ScriptSpec":
        if self.objective == self.step_name:
            raise InputError(f"{self.objective} counts the steps. Give `step_name` another name.")
        for name in self.env:
            if not name or "=" in name:
                raise InputError(f"{shorten(name)!r} in `env` cannot be a variable's name.")
        return self


class CommandSpec(ScriptSpec):
    """A program that gets a setting on its command line, and prints or reports its scores."""

    kind: Annotated[Literal["command"], Lowered]
    run: Annotated[list[Text], BeforeValidator(_as_arguments), Field(min_length=1)]
    """The program and its arguments, with placeholders such as {lr} and {seed}."""

    @property
    @override
    def templates(self) -> dict[tuple[str | int, ...], str]:
        return {("task", "run", n): text for n, text in enumerate(self.run)} | super().templates


class FunctionSpec(ScriptSpec):
    """A Python function that gets a setting as keyword arguments, and returns its score."""

    code_keys: ClassVar = ("function",)

    kind: Annotated[Literal["function"], Lowered]
    function: str
    """module:name. It is called as name(seed=…, **params)."""
    objective: str = Field(default="score", min_length=1, max_length=100)
    """The name of the score that ranks the trials. A number that is returned gets this name."""


TaskSpec = (
    LinearModelSpec
    | QuadraticSpec
    | Cifar10Spec
    | MlpSpec
    | CnnSpec
    | TorchSpec
    | CommandSpec
    | FunctionSpec
)
# A new kind needs an entry here, and a builder in `planning/building.py`.
TASK_KINDS: dict[str, type[TaskSpec]] = {
    **dict.fromkeys(LOSSES, LinearModelSpec),
    "quadratic": QuadraticSpec,
    "cifar10": Cifar10Spec,
    "mlp": MlpSpec,
    "cnn": CnnSpec,
    "torch": TorchSpec,
    "command": CommandSpec,
    "function": FunctionSpec,
}
