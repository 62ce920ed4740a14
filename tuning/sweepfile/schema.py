"""The keys of a sweep file, with their rules. `nnag schema` prints them for editors."""

import contextlib
import re
import shlex
from enum import StrEnum
from typing import Annotated, Any, ClassVar, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainSerializer,
    PlainValidator,
    SkipValidation,
    WithJsonSchema,
    model_validator,
)
from pydantic_core import PydanticKnownError
from typing_extensions import override

from nnag.convex.catalogue import LOSSES
from nnag.errors import InputError, shorten
from nnag.methods.budget import Budget, Unit
from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from nnag.methods.own import OWN_SOURCES, CodeKind
from nnag.methods.parameters import Parameter
from nnag.methods.scripts import NOMINAL_BUDGET
from nnag.trace import ERROR, LOSS
from tuning.sweepfile.expressions import evaluate
from tuning.sweepfile.keys import SCRIPT_KINDS
from tuning.sweepfile.samplers import SAMPLERS, Sampler

MOST_SYNTHETIC_VALUES = 100_000_000
_MOST_SEEDS = 10_000
_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}
# Each sign, with the other ways in which people and other programs write it.
_DELIMITERS = {
    ",": ("comma", "commas", "csv"),
    ";": ("semicolon", "semicolons", "semi-colon"),
    "|": ("pipe", "pipes", "bar", "\\|"),
    "tab": ("\t", "\\t", "\\\\t", "$'\\t'", "\\x09", "<tab>", "tabs", "tabulator", "tsv"),
    "space": (" ", "\\s", "\\s+", "spaces", "blank", "whitespace"),
}
_DECIMAL_MARKS = {".": ("point", "dot", "period"), ",": ("comma",)}


def _whole(value: object) -> int:
    number = evaluate(value)
    if number != int(number) or re.fullmatch(r"[1-9]\d{0,2}\.000", str(value)):
        raise InputError(f"{value} is not a whole number. Write it with digits alone.")
    return int(number)


def _whole_or_fraction(value: object) -> float:
    number = evaluate(value)
    return _whole(value) if number == int(number) else number


def _lower(value: object) -> object:
    return value.casefold() if isinstance(value, str) else value


def _british(value: object) -> object:
    word = _lower(value)
    spellings = {
        "minimize": "minimise",
        "min": "minimise",
        "maximize": "maximise",
        "max": "maximise",
    }
    return spellings.get(word, word) if isinstance(word, str) else word


def _sign(spellings: dict[str, tuple[str, ...]]) -> BeforeValidator:
    signs = {each: sign for sign, others in spellings.items() for each in (sign, *others)}

    def read(value: object) -> object:
        return signs.get(value.casefold(), value) if isinstance(value, str) else value

    return BeforeValidator(read, json_schema_input_type=Literal[tuple(signs)] | None)


def _listed(value: object) -> object:
    return value if isinstance(value, list) else [value]


def _duration(value: object) -> float:
    text = str(value).casefold()
    unit = max(filter(text.endswith, _SECONDS), key=len)
    try:
        return evaluate(text.removesuffix(unit)) * _SECONDS[unit]
    except InputError:
        raise InputError("write a time like 90s, 30m, 2h or 1d.") from None


def _number_or(*words: str, zero: bool = False) -> BeforeValidator:
    def read(value: object) -> float | str:
        if isinstance(value, str) and value.casefold() in words:
            return value.casefold()
        try:
            number = evaluate(value)
        except InputError:
            number = -1
        if not (1e-100 < number < 1e100 or (zero and number == 0)):
            least = "of 0 or more" if zero else "above 0"
            raise InputError(
                f"it is {shorten(repr(value))}, but must be {' or '.join(words)}, or a number "
                f"{least}."
            )
        return number

    return BeforeValidator(read, json_schema_input_type=Literal[words] | float | str)


def _count_or_auto() -> BeforeValidator:
    def read(value: object) -> int | str:
        if isinstance(value, str) and value.casefold() == "auto":
            return "auto"
        with contextlib.suppress(InputError):
            if 1 <= (count := _whole(value)) <= 1024:
                return count
        shown = shorten(repr(value))
        raise InputError(f"it is {shown}, but must be auto, or a whole number from 1 to 1,024.")

    return BeforeValidator(read, json_schema_input_type=Literal["auto"] | int | str)


_NUMBER_SCHEMA = {"type": ["number", "string"]}
_RANGE_SCHEMA: dict[str, object] = {
    "type": "object",
    "properties": dict.fromkeys(("low", "high", "step"), _NUMBER_SCHEMA)
    | {key: {"type": "boolean"} for key in ("log", "integer", "widen")}
    | {"points": {"type": "integer"}},
    "required": ["low", "high"],
    "additionalProperties": False,
}
_FORMS: list[dict[str, object]] = [
    {**_NUMBER_SCHEMA},
    {"type": "array", "items": _NUMBER_SCHEMA},
    _RANGE_SCHEMA,
]
_NAMES_SCHEMA = {"type": ["array", "string"], "items": {"type": "string"}}
# A value, a list of choices or a range. `entries.py` reads it, for each method.
Dimension = Annotated[object, WithJsonSchema({"anyOf": _FORMS})]
Number = Annotated[float, BeforeValidator(evaluate), WithJsonSchema(_NUMBER_SCHEMA)]
Whole = Annotated[int, BeforeValidator(_whole), WithJsonSchema({"type": ["integer", "string"]})]
Amount = Annotated[int | float, BeforeValidator(_whole_or_fraction), WithJsonSchema(_NUMBER_SCHEMA)]
Duration = Annotated[float, BeforeValidator(_duration), WithJsonSchema(_NUMBER_SCHEMA)]
Column = Annotated[str, WithJsonSchema({"type": ["string", "integer"]})]
Class = Annotated[str, WithJsonSchema({"type": ["string", "number", "boolean"]})]
Lowered = BeforeValidator(_lower)
Direction = Annotated[Literal["minimise", "maximise"], BeforeValidator(_british)]
ConvexSmoothness = Annotated[Literal["tight", "paper"] | float, _number_or("tight", "paper")]


class Section(BaseModel):
    """A mapping in the sweep file. It refuses unknown keys, and an empty key takes its default."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_keys_take_defaults(cls, content: object) -> object:
        if not isinstance(content, dict):
            return content
        return {k: v for k, v in content.items() if v is not None or k not in cls.model_fields}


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
    """A convex loss on synthetic data or on a file."""

    family: ClassVar = TaskFamily.CONVEX_SUM

    kind: Annotated[str, Lowered, WithJsonSchema({"enum": list(LOSSES), "type": "string"})]
    data: str | None = None
    """A CSV, .xlsx, ARFF, LIBSVM, Parquet or .npz file. By default the paper's synthetic data."""
    samples: Whole = Field(default=1000, ge=2)
    features: Whole = Field(default=10, ge=1)
    seed: Whole = Field(default=0, ge=0)
    """Of the synthetic data."""
    l2: Number | None = Field(default=None, ge=0, le=1e100)
    """The weight of the penalty (l2/2)·|x|². 1/samples for a file, and 0 otherwise."""
    smoothness: ConvexSmoothness = "tight"
    label: Column | None = None
    """The label's column, by name or by number from 1. The last one by default."""
    positive: Annotated[list[Class], BeforeValidator(_listed)] = []
    """The label's values that count as positive. All others count as negative."""
    ignore: Annotated[list[Column], BeforeValidator(_listed)] = []
    categories: Annotated[list[Column], BeforeValidator(_listed)] = []
    """Columns to encode one-hot even though they hold numbers, such as postcodes."""
    sheet: Column | None = None
    """The sheet of an .xlsx file, by name or by number from 1. The first one by default."""
    standardize: bool = False
    intercept: bool = False
    missing: Annotated[Literal["error", "drop", "mean"], Lowered] = "error"
    header: bool | None = None
    delimiter: Annotated[Literal[",", ";", "|", "tab", "space"] | None, _sign(_DELIMITERS)] = None
    decimal: Annotated[Literal[".", ","] | None, _sign(_DECIMAL_MARKS)] = None

    @model_validator(mode="after")
    def _keys_fit_the_data(self) -> "LinearModelSpec":
        synthetic = {"samples", "features", "seed"}
        if self.data is not None and (extra := self.model_fields_set & synthetic):
            raise InputError(f"{min(extra)} is for synthetic data. Remove it, or remove `data`.")
        for_files = self.model_fields_set - synthetic - {"kind", "l2", "smoothness", "target"}
        if self.data is None and for_files:
            raise InputError(f"{min(for_files)} is for a data file. Remove it, or add `data`.")
        if self.samples * self.features > MOST_SYNTHETIC_VALUES:
            raise InputError(
                f"samples × features is over the limit of {MOST_SYNTHETIC_VALUES:,} values, "
                "which need up to 6 GB of memory. Ask for fewer."
            )
        return self


class QuadraticSpec(TaskSection):
    """Half the sum of each eigenvalue times its coordinate squared."""

    family: ClassVar = TaskFamily.CONVEX_FUNCTION
    data: ClassVar[None] = None

    kind: Annotated[Literal["quadratic"], Lowered]
    eigenvalues: Annotated[
        list[Annotated[Number, Field(ge=0, le=1e100)]],
        BeforeValidator(_listed),
        Field(min_length=1),
    ]
    start: Annotated[
        list[Annotated[Number, Field(ge=-1e100, le=1e100)]] | None, BeforeValidator(_listed)
    ] = None
    """By default each seed draws its own from N(0, I)."""
    smoothness: Annotated[Literal["tight"] | float, _number_or("tight")] = "tight"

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

    smoothness: Annotated[Literal["estimate"] | float, _number_or("estimate")] = "estimate"
    validation: Annotated[Literal["test"] | float, _number_or("test")] = 0.1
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


Text = Annotated[str, WithJsonSchema({"type": ["string", "number", "boolean"]})]
Paths = Annotated[list[str], BeforeValidator(_listed), WithJsonSchema(_NAMES_SCHEMA)]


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


TaskSpec = LinearModelSpec | QuadraticSpec | Cifar10Spec | TorchSpec | CommandSpec | FunctionSpec
# A new kind needs an entry here, and a builder in `planning/building.py`.
TASK_KINDS: dict[str, type[TaskSpec]] = {
    **dict.fromkeys(LOSSES, LinearModelSpec),
    "quadratic": QuadraticSpec,
    "cifar10": Cifar10Spec,
    "torch": TorchSpec,
    "command": CommandSpec,
    "function": FunctionSpec,
}


class BudgetSpec(Section):
    """What each trial may spend, in one unit."""

    epochs: Amount | None = Field(default=None, gt=0, le=10**9)
    iterations: Whole | None = Field(default=None, ge=1, le=10**12)
    """Another name for steps."""
    passes: Amount | None = Field(default=None, gt=0, le=10**9)
    """Gradient evaluations over samples, snapshots counted: the same cost for every method."""
    steps: Whole | None = Field(default=None, ge=1, le=10**12)
    samples: Whole | None = Field(default=None, ge=1, le=10**12)
    """That the steps draw, however many gradients they take of each."""

    @model_validator(mode="after")
    def _has_one_unit(self) -> "BudgetSpec":
        if len(self.model_dump(exclude_none=True)) != 1:
            raise InputError("give exactly one of epochs, passes, steps and samples.")
        return self

    def as_budget(self) -> Budget:
        """As the library takes it. A script's sweep has none, so a nominal one stands in."""
        if not (given := self.model_dump(exclude_none=True)):
            return NOMINAL_BUDGET
        [(unit, amount)] = given.items()
        return Budget(Unit(unit), amount)


class TrainingSpec(Section):
    """What a network's training loop adds to every method. An entry's own key wins."""

    schedule: Dimension = None
    """How the step size falls: constant, cosine or linear."""
    warmup: Dimension = None
    """The steps over which the step size rises from 0. Below 1, a share of the run."""
    weight_decay: Dimension = None
    no_decay: Annotated[object, WithJsonSchema(_NAMES_SCHEMA)] = None
    """Weights whose names hold one of these words are not decayed."""
    clip: Dimension = None
    """The largest norm of the gradient."""
    accumulate: Dimension = None
    """The batches in a step."""
    evaluate_every: Dimension = None
    """The steps between two scores. Below 1, a share of the run."""


def _sampler(value: object) -> Sampler:
    if isinstance(value, Sampler):
        return value
    if not isinstance(value, str) or value.casefold() not in SAMPLERS:
        raise PydanticKnownError("enum", {"expected": ", ".join(map(repr, SAMPLERS))})
    return SAMPLERS[value.casefold()]


NamedSampler = Annotated[
    Sampler,
    PlainValidator(_sampler),
    PlainSerializer(str),
    WithJsonSchema({"enum": list(SAMPLERS), "type": "string"}),
]


class Requirement(StrEnum):
    """What a setting must meet to be run."""

    NONE = "none"
    THEOREM = "theorem"


class PrunerKind(StrEnum):
    """The rule that stops hopeless trials."""

    NONE = "none"
    MEDIAN = "median"
    HYPERBAND = "hyperband"


_FIRST_SCHEMA = {
    "type": "object",
    "additionalProperties": {"type": ["array", "object"], "items": {"type": "object"}},
}


class SearchSpec(Section):
    """How settings are chosen."""

    sampler: NamedSampler = Field(default="auto", validate_default=True)
    """What proposes the settings."""
    seed: Whole = Field(default=0, ge=0)
    first: Annotated[dict[str, object], WithJsonSchema(_FIRST_SCHEMA)] = {}
    """Settings to try first, by the label of their method. They count as trials."""
    parallel: Whole | None = Field(default=None, ge=1)
    """The most trials that one search runs at once. By default a quarter of them."""
    require: Annotated[Requirement, Lowered] = Requirement.NONE
    """Refuse NNAG settings that fail the hypotheses or cannot reach k0."""
    pruner: Annotated[PrunerKind, Lowered] = PrunerKind.NONE
    """Stop hopeless trials early. For networks and scripts."""


class ResourcesSpec(Section):
    """What each trial asks of the cluster."""

    cpus: Number = Field(default=1.0, ge=0.01, le=4096)
    """For each rank."""
    gpus: Annotated[Literal["auto"] | float, _number_or("auto", zero=True)] = 0.0
    """A share of one GPU, or a number of them. `auto` takes one where that can be faster."""
    ranks: Whole | None = Field(default=None, ge=1, le=1024)
    """The processes that run a trial together. By default one for each of its GPUs."""
    gpu_type: str | None = None
    """The only kind of GPU to use, as Ray names it, such as A100 or T4."""
    stack: Annotated[Literal["auto"] | int, _count_or_auto()] = "auto"
    """The most models of a network to train as one. `auto` measures what is quickest."""
    checkpoint: Duration | None = Field(default=None, ge=0)
    """The least time between a trial's checkpoints. By default it grows with their size."""
    wait: Duration | None = Field(default=None, ge=0)
    """How long to wait for a node that fits, on a cluster that scales up."""

    @property
    def threads(self) -> int:
        """That each rank may use."""
        return max(int(self.cpus), 1)

    @property
    def rank_count(self) -> int:
        """The processes of one trial."""
        return self.ranks or (1 if self.gpus == "auto" else max(int(self.gpus), 1))

    @property
    def gpus_per_rank(self) -> float:
        """The GPUs of each of them. With `auto` it is one, should GPUs be chosen."""
        return 1.0 if self.gpus == "auto" else self.gpus / self.rank_count

    @model_validator(mode="after")
    def _fractions_are_below_one(self) -> "ResourcesSpec":
        if self.cpus > 1 and self.cpus % 1:
            raise InputError("cpus above 1 must be a whole number.")
        if self.gpus != "auto" and (0 < self.gpus < 0.01 or (self.gpus > 1 and self.gpus % 1)):
            raise InputError("set gpus to 0, a share from 0.01 to 1, or a whole number.")
        if self.rank_count > 1 and self.gpus_per_rank % 1:
            raise InputError(
                f"{self.rank_count} ranks cannot share {self.gpus:g} GPUs, since each needs whole "
                f"ones of its own. Set gpus to {self.rank_count} or 0, or remove `ranks`."
            )
        if self.gpu_type and self.gpus in (0, "auto"):
            raise InputError("gpu_type needs a number of GPUs. Add `gpus: 1`, or remove it.")
        return self


class LimitsSpec(Section):
    """When a sweep stops before its last trial."""

    time: Duration | None = Field(default=None, gt=0)
    """No trial starts after this long, such as 2h."""
    failures: Whole | None = Field(default=None, ge=1)
    """The sweep stops when this many trials have failed."""


def _forms_of(parameter: Parameter) -> list[dict[str, object]]:
    return [{"type": ["array", "string"]}] if parameter.is_pair or parameter.is_names else _FORMS


def _methods_schema() -> dict[str, object]:
    keys: dict[str, object] = {
        name: {"description": parameter.meaning, "anyOf": _forms_of(parameter)}
        for method in METHODS.values()
        for name, parameter in method.parameters.items()
        if name != "smoothness"
    }
    keys |= {"α": keys["alpha"], "β": keys["beta"], "method": {"enum": list(METHODS)}}
    built_in = {"type": ["object", "null"], "properties": keys, "additionalProperties": False}
    code = {"type": "string", "pattern": ":", "description": "module:name"}
    source = {"enum": [each.value for each in OWN_SOURCES]}
    own = [
        {"type": "object", "properties": {kind: code, "source": source}, "required": [kind]}
        for kind in (each.value for each in CodeKind)
    ]
    space = {"anyOf": [built_in, *own]}
    by_name = {"properties": {name: {} for name in METHODS}, "patternProperties": {"": space}}
    return {"type": ["object", "array"], "items": {"enum": list(METHODS)}, **by_name}


def _add_rules_of_kinds(schema: dict[str, Any]) -> None:
    """Say what only a script is free of: it needs no budget, and its entries have any keys."""
    kind = {"type": "object", "properties": {"kind": {"enum": list(SCRIPT_KINDS)}}}
    schema["if"] = {"properties": {"task": kind}}  # which also holds where there are `tasks`
    schema["else"] = {"required": ["budget"], "properties": {"methods": _methods_schema()}}


class Sweep(Section):
    """A sweep file."""

    model_config = ConfigDict(json_schema_extra=_add_rules_of_kinds)

    name: str = Field(default="sweep", min_length=1, max_length=100, pattern=r"^[^\x00-\x1f\x7f]*$")
    """By default the file's name."""
    task: SkipValidation[TaskSpec]  # checked before the rest, by the class of its kind
    budget: BudgetSpec = Field(default_factory=BudgetSpec.model_construct)  # a script has none
    methods: Annotated[
        dict[str, object],
        Field(min_length=1),
        WithJsonSchema({"anyOf": [_methods_schema(), {"type": "object"}]}),
    ]
    seeds: Whole = Field(default=1, ge=1, le=_MOST_SEEDS)
    trials: Whole = Field(default=32, ge=1, le=1_000_000)
    """For each search of each method."""
    repeats: Whole = Field(default=1, ge=1, le=1000)
    """Whole searches for each method, each with other seeds for its sampler and its trials."""
    confirm: Whole = Field(default=0, ge=0, le=_MOST_SEEDS)
    """Rerun each winner on this many fresh seeds, and rank by those. With repeats, `seeds`."""
    training: TrainingSpec = TrainingSpec()
    search: SearchSpec = SearchSpec()
    resources: ResourcesSpec = ResourcesSpec()
    limits: LimitsSpec = LimitsSpec()

    @model_validator(mode="after")
    def _repeats_are_confirmed(self) -> "Sweep":
        if self.repeats > 1 and "confirm" not in self.model_fields_set:
            object.__setattr__(self, "confirm", self.seeds)  # the model is frozen
        return self

    def seeds_of(self, repeat: int, *, fresh: bool = False) -> range:
        """Those of a search's trials, or of its winner's confirmation. All methods share them."""
        # Repeats lie so far apart that raising `confirm` moves no seed.
        first = 2 * _MOST_SEEDS * repeat + (self.seeds if fresh else 0)
        return range(first, first + (self.confirm if fresh else self.seeds))
