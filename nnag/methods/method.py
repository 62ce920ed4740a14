"""A method: an update, a source of gradients, and a default search space for each kind of task."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, StrEnum, auto

import numpy as np

from nnag.arrays import Integers
from nnag.errors import InputError
from nnag.methods.compiled_optimizer import CompiledOptimizer, UpdateFactors
from nnag.methods.extras import EXTRAS, TRAINING, Extras
from nnag.methods.parameters import PARAMETERS, Parameter, Setting, Value
from nnag.methods.reference import Reference
from nnag.methods.rule import Factors, Rule
from nnag.methods.schedule import Schedule
from nnag.methods.step_size import StepSize, sampled_steps
from nnag.methods.torch_optimizer import Conventions, OptimizerCall, TorchOptimizer

# What every method on a network takes, unless it has a reason not to.
NETWORK_DEFAULTS: Mapping[str, Value] = {"batch": 64, "weight_decay": 0.0}
# The keys of `training` that an optimizer can apply by itself, and so also in a script's loop.
EXTRAS_IN_SCRIPTS = ("schedule", "warmup", "weight_decay", "no_decay")
_SOURCE_KEYS = ("batch", "noise", "sampling")
_SHARED_PARAMETERS = PARAMETERS | EXTRAS | {TRAINING + name: EXTRAS[name] for name in EXTRAS}
_MOST_STEPS_AVERAGED = 100_000  # of a rule that has to give all its steps at once


class Source(StrEnum):
    """Where a method's gradients come from."""

    FULL = "full"  # with optional Gaussian noise; on a network, a minibatch with that noise
    MINIBATCH = "minibatch"
    SVRG = "svrg"
    SAGA = "saga"  # corrected by a table of each sample's last gradient; in the kernel alone


class TaskFamily(Enum):
    """All that decides whether a method can run on a task, and with which space."""

    CONVEX_SUM = auto()  # a convex mean over samples
    CONVEX_FUNCTION = auto()  # convex, and without samples to draw
    NETWORK = auto()
    SCRIPT = auto()  # the user's own loop, which at most asks for an optimizer


@dataclass(frozen=True)
class DefaultSpace:
    """The parameters that a method takes on a family of tasks, and how they are searched."""

    ranges: Mapping[str, object]  # searched unless they are given; in the sweep file's notation
    defaults: Mapping[str, Value] = field(default_factory=dict)  # fixed unless they are given
    optional: Sequence[str] = ()  # no part of a setting unless they are given
    # In place of some ranges, for a search that may run only what the method's theorem covers.
    in_theorem: Mapping[str, object] = field(default_factory=dict)

    @property
    def names(self) -> list[str]:
        """The parameters that every setting has."""
        return list({**self.ranges, **self.defaults})


def log_range(low: float | str, high: float | str) -> dict[str, object]:
    """A range on a log scale, for `DefaultSpace.ranges`. Its ends may be arithmetic in L."""
    return {"low": low, "high": high, "log": True}


@dataclass(frozen=True)
class Routine:
    """How a method that is neither a rule nor a torch optimizer runs on a convex task."""

    # Called with some trials' recordings, and the slice of their seeds' columns to fill in.
    reference: Reference
    in_kernel: bool = False  # it steps a pack's trials together, one in each lane
    by_epoch: bool = False  # its result changes only at the end of an epoch


@dataclass(frozen=True)
class Method:
    """All that the rest of nnag needs to know of a method.

    A `rule` runs in the packed kernel on convex tasks, and an `optimizer` in a torch loop. A
    method with only one of the two uses it on both kinds of task. One with neither has a `routine`.
    An optimizer that is also `compiled` runs in the kernel on convex tasks, except on a GPU.
    """

    name: str
    source: Source
    rule: Rule | None = None
    optimizer: TorchOptimizer | None = None
    convex: DefaultSpace | None = None  # None: it does not run there
    network: DefaultSpace | None = None
    own_parameters: Mapping[str, Parameter] = field(default_factory=dict)  # beyond `PARAMETERS`
    # The comparison sets each method that is not a baseline against the best of those.
    baseline: bool = True
    routine: Routine | None = None
    step_size: StepSize = field(default_factory=StepSize)
    # The keys of `training` that its entry may give too. To the user's code, others are arguments.
    extra_keys: tuple[str, ...] = tuple(EXTRAS)
    compiled: CompiledOptimizer | None = None

    def __post_init__(self) -> None:
        if not (self.rule or self.optimizer or self.routine):
            raise InputError(f"{self.name} has no way to run. Give it a rule or an optimizer.")
        if self.network and not self.has_torch_form:
            raise InputError(
                f"{self.name} has no way to train a network, since its rule looks ahead or takes "
                "two gradients a step. Give it an optimizer, or remove its network space."
            )
        for space in (self.convex, self.network):
            for name in space.names if space else ():
                if name not in self.parameters:
                    raise InputError(f"{self.name} does not describe {name} in own_parameters.")

    @property
    def parameters(self) -> Mapping[str, Parameter]:
        """The meaning and the allowed values of each key that its spaces can have."""
        return {**_SHARED_PARAMETERS, **self.own_parameters}

    @property
    def has_torch_form(self) -> bool:
        """Whether a torch optimizer can take its steps, as a network needs."""
        if self.cpu_only:
            return False
        return bool(self.optimizer or (self.rule and self.rule.has_torch_form))

    @property
    def cpu_only(self) -> bool:
        """Whether its steps are taken on a CPU, whatever device its trial is given."""
        return bool(self.routine) or self.source is Source.SAGA

    @property
    def is_packed(self) -> bool:
        """Whether its trials on a convex task are stepped together, on a CPU at least."""
        return bool(self.rule or self.compiled or (self.routine and self.routine.in_kernel))

    @property
    def gradients_per_step(self) -> int:
        """Its cost. SVRG takes each gradient at the snapshot too."""
        draws = self.rule.gradients_per_step if self.rule else 1
        return 2 * draws if self.source is Source.SVRG else draws

    @property
    def reads_smoothness(self) -> bool:
        """Whether its torch optimizer is given L, as that of any rule is."""
        return self.optimizer.takes_smoothness if self.optimizer else True

    def space_on(self, family: TaskFamily) -> DefaultSpace | None:
        """Its default space on such a task, or None if it cannot run there."""
        space = self._declared_space(family)
        if space and "batch" in space.names:
            return replace(space, optional=(*space.optional, "sampling"))
        return space

    def _declared_space(self, family: TaskFamily) -> DefaultSpace | None:
        if family is TaskFamily.SCRIPT:
            return self._space_in_scripts()
        if family is TaskFamily.NETWORK:
            if not self.network:
                return None
            return replace(self.network, optional=(*self.network.optional, *self.extra_keys))
        if family is TaskFamily.CONVEX_SUM or self.source is Source.FULL or not self.convex:
            return self.convex
        if self.rule or self.routine or self.source is Source.SVRG:
            return None
        # A torch optimizer does not mind where its gradient comes from, so it gets the full one.
        defaults = _without(self.convex.defaults, "batch") | {"noise": 0.0}
        return replace(self.convex, defaults=defaults)

    def _space_in_scripts(self) -> DefaultSpace | None:
        """Its space on networks, without the defaults that depend on the loop or on its length."""
        if not self.network or self.source is Source.SVRG:
            return None
        left_out = ("batch", "noise", "schedule", "warmup")
        optional = [name for name in self.network.optional if name != "noise"]
        optional += [name for name in self.extra_keys if name in EXTRAS_IN_SCRIPTS]
        return DefaultSpace(
            _without(self.network.ranges, *left_out),
            _without(self.network.defaults, *left_out),
            (*optional, "batch"),
        )

    def restart(self, setting: Setting) -> int | str:
        """The steps between restarts, `epoch` or `never`. Only a rule can be restarted."""
        return setting.get("restart", "never") if self.rule else "never"

    def factors(self, setting: Setting, smoothness: float, steps: int) -> Factors:
        """Its rule at a setting, for a run that restarts or ends after so many steps."""
        assert self.rule
        draws = steps * self.rule.gradients_per_step
        return Factors(self.rule, self._arguments(setting, of_rule=True), smoothness, draws)

    def update_factors(
        self, setting: Setting, smoothness: float, k: Integers, steps: int
    ) -> UpdateFactors:
        """Return its compiled optimizer's factors at the steps k, in a run of so many steps."""
        assert self.compiled
        keywords = self.optimizer_call(setting, smoothness, steps).keywords
        return self.compiled.factors(k, self.schedule(setting).factors(k, steps), **keywords)

    def mean_step(self, setting: Setting, smoothness: float, steps: int) -> float:
        """How far a gradient of 1 moves it in a step, on average until it restarts or ends."""
        if self.rule and not self.rule.pointwise:
            steps = min(steps, _MOST_STEPS_AVERAGED)
        k, weights = sampled_steps(steps)
        if self.step_size.at:
            sizes = self.step_size.at(k.astype(float), setting, smoothness)
        elif self.rule:
            pull, step, w = self.factors(setting, smoothness, steps).at(k)
            sizes = w if pull.any() else step  # x follows v, if anything pulls it there
        else:
            sizes = setting[self.step_size.parameter]
        schedule = replace(self.schedule(setting), decay=0.0)  # which its rule has applied
        if not schedule.is_constant:
            sizes = sizes * np.array([schedule.factor(each, steps) for each in k.tolist()])
        return float(np.sum(weights * sizes))

    def optimizer_call(
        self, setting: Setting, smoothness: float, steps: int | None
    ) -> OptimizerCall:
        """How to build its torch optimizer, for a run that restarts or ends after so many steps."""
        if not self.has_torch_form:
            raise InputError(f"{self.name} has no torch optimizer, so it cannot train a network.")
        weight_decay = self.extras(setting).weight_decay
        if self.optimizer:
            keywords = self.optimizer.arguments(self._arguments(setting)) | {**self.optimizer.fixed}
            if "weight_decay" in self.extra_keys and weight_decay is not None:
                keywords["weight_decay"] = weight_decay
            if self.optimizer.takes_smoothness:
                keywords["smoothness"] = smoothness
            return OptimizerCall(self.optimizer.reference, keywords)
        assert self.rule
        arguments = {
            "rule": Reference.to(self.rule.formula),
            "keywords": self._arguments(setting, of_rule=True),
            "smoothness": smoothness,
            "steps": steps,
            "weight_decay": weight_decay or 0.0,
        }
        if self.rule.has_w0:
            arguments["w0"] = float(self.factors(setting, smoothness, 1).at(np.array([0]))[2, 0])
        return OptimizerCall(Reference("nnag:RuleOptimizer"), arguments)

    def conventions(self) -> Conventions:
        """How its torch optimizer is driven. This imports it, unless they are known without it."""
        if self.optimizer and self.optimizer.rehearsed:
            return self.optimizer.rehearsed
        if self.compiled or not self.optimizer:
            return Conventions(coordinatewise=True, takes_weight_decay=True)
        return Conventions.of(self.optimizer.reference.load())

    @property
    def keys_applied_by_nnag(self) -> tuple[str, ...]:
        """The keys of a setting that its optimizer, or else its rule, is not given."""
        restart = ("restart",) if self.rule else ()
        decay = ("decay",) if self.optimizer and self.optimizer.has_decay else ()
        return (*_SOURCE_KEYS, *self.extra_keys, *restart, *decay)

    def extras(self, setting: Setting) -> Extras:
        """What a training loop adds to its optimizer, from `training` and from its own keys."""
        return Extras.of(setting, self.extra_keys)

    def schedule(self, setting: Setting) -> Schedule:
        """How a training loop changes its torch optimizer's `lr`."""
        extras = self.extras(setting)
        decay = setting.get("decay", 0.0) if "decay" in self.keys_applied_by_nnag else 0.0
        return Schedule(extras.schedule, extras.warmup, decay)

    def _arguments(self, setting: Setting, *, of_rule: bool = False) -> dict[str, Value]:
        """Return the keys that go to its optimizer, or to its rule, which applies any `decay`."""
        applied = set(self.keys_applied_by_nnag) - ({"decay"} if of_rule else set())
        return {key: setting[key] for key in setting if key not in applied and "." not in key}


def _without(setting: Setting, *names: str) -> dict[str, Value]:
    return {name: value for name, value in setting.items() if name not in names}
