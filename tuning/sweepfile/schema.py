"""The keys of a sweep file, with their rules. `nnag schema` prints them for editors."""

import contextlib
from enum import StrEnum
from typing import Annotated, Any, Literal

from pydantic import (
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

from nnag.errors import InputError, shorten
from nnag.methods.budget import Budget, Unit
from nnag.methods.catalogue import METHODS
from nnag.methods.own import OWN_SOURCES, CodeKind
from nnag.methods.parameters import Parameter
from nnag.methods.scripts import NOMINAL_BUDGET
from tuning.sweepfile.fields import (
    DIMENSION_FORMS,
    Amount,
    Dimension,
    Duration,
    Lowered,
    Number,
    Section,
    Whole,
    read_whole,
)
from tuning.sweepfile.fields import NAMES_SCHEMA as _NAMES_SCHEMA
from tuning.sweepfile.fields import number_or as _number_or
from tuning.sweepfile.keys import SCRIPT_KINDS
from tuning.sweepfile.kinds import TaskSpec
from tuning.sweepfile.samplers import SAMPLERS, Sampler

_MOST_SEEDS = 10_000


def _count_or_auto() -> BeforeValidator:
    def read(value: object) -> int | str:
        if isinstance(value, str) and value.casefold() == "auto":
            return "auto"
        with contextlib.suppress(InputError):
            if 1 <= (count := read_whole(value)) <= 1024:
                return count
        shown = shorten(repr(value))
        raise InputError(f"it is {shown}, but must be auto, or a whole number from 1 to 1,024.")

    return BeforeValidator(read, json_schema_input_type=Literal["auto"] | int | str)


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
    return (
        [{"type": ["array", "string"]}]
        if parameter.is_pair or parameter.is_names
        else DIMENSION_FORMS
    )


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
    no_script = {"additionalProperties": {"not": kind}}
    schema["if"] = {"properties": {"task": {"not": kind}, "tasks": no_script}}
    schema["then"] = {
        "anyOf": [{"required": ["budget"]}, {"required": ["tasks"]}],  # which may have their own
        "properties": {"methods": _methods_schema()},
    }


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
