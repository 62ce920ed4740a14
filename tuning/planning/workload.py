"""A task as the service runs it: what the driver sends to a worker, and what comes back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from nnag.data.options import Remarks
from nnag.methods.budget import Budget, StepPlan
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.methods.rehearsal import Rehearsal
from nnag.theory.audit import audit
from nnag.trace import Objective, TaskFacts, Trace
from tuning.core.result import Result
from tuning.core.trials import FileKind, Outcome, Stage, Trial, TrialState
from tuning.planning.traits import Traits
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.space import SearchSpace

# Of a rule that gives all its coefficients at once, which take 24 bytes a step.
MOST_TABULATED_STEPS = 20_000_000


@dataclass(frozen=True)
class Pack:
    """Trials of one method that a worker runs together."""

    trials: list[Trial]
    budget: Budget
    seeds: range
    checkpoints: Mapping[int, bytes] = field(default_factory=dict)  # to go on from, by trial
    checkpoint_seconds: float | None = None  # between new ones; None: by the model's size
    pause_at: float = math.inf  # from this Unix time on, every epoch leaves a checkpoint
    resumable: bool = True  # False: take no checkpoints, since they would not hold all the state
    stack: int | None = None  # the most models to train as one; None: as a measurement finds best
    parts: int = 1  # the workers that share the seeds of its one trial
    asks_pack_size: bool = False  # measure even if this pack has only one model
    only_measures: bool = False  # give the advice, and run nothing
    # On a worker: the numbers of those that the driver has pruned since it sent the pack.
    pruned: Callable[[], Collection[int]] = tuple


class PackAdvice(NamedTuple):
    """What a worker has measured on its own device."""

    size: int  # the quickest pack
    sentence: str  # for the log


@dataclass(frozen=True)
class Update:
    """A worker's news of one trial."""

    number: int
    state: TrialState
    outcome: Outcome
    files: dict[FileKind, bytes] = field(default_factory=dict)
    advice: PackAdvice | None = None

    @classmethod
    def of(cls, trial: Trial, trace: Trace, state: TrialState = TrialState.COMPLETE) -> "Update":
        """With the trace so far. `state` gives way to a divergence, and that to a failed audit."""
        outcome = Outcome.of(Result.of(trace))
        state = TrialState.DIVERGED if trace.diverged_at else state
        if (found := audit(trace)).failed:  # without an objective, it cannot win or steer a search
            state = TrialState.FAILED
            outcome = Outcome(error=found.sentence, seeds=outcome.seeds, audit_failed=True)
        return cls(trial.number, state, outcome, {FileKind.TRACE: trace.to_bytes()})


@dataclass(frozen=True)
class TaskSummary:
    """What `nnag check` says of a task, beside its facts."""

    dimensions: str  # what `facts.features` counts
    optimum: str
    has_minimiser: bool | None  # None where that is unknown


class Workload(ABC):
    """The one interface to convex tasks and networks.

    The driver builds it once, and Ray carries it to each node.
    """

    facts: TaskFacts
    family: str  # of the tasks that a search may learn from
    remarks: Remarks
    hashes: dict[str, str]  # of the data and the code, so that a resume can tell a change
    objective_is_share: bool = False  # of wrong classes, and not a score in units of its own
    takes_checkpoints: bool = False
    can_join: bool = False  # it has `join`, so several workers may share a trial's seeds
    resumable: bool = True  # a checkpoint holds all the state of the task's own objects
    own_batch: int | None = None  # the default for `batch`, where the data comes in batches
    code_files: Sequence[Path] = ()  # of the user's modules that define the task
    winner_stages: tuple[Stage, ...] = ()  # what a winner gets, beside its confirmation

    @property
    def objective(self) -> Objective:
        """What its trials are ranked by."""
        return self.facts.objective

    @property
    @abstractmethod
    def summary(self) -> TaskSummary:
        """The task in words."""

    @abstractmethod
    def step_plan(self, budget: Budget, method: Method, setting: Setting) -> StepPlan:
        """The steps that a budget buys here."""

    @abstractmethod
    def traits(self, budget: Budget, method: Method, setting: Setting) -> Traits:
        """What a search goes by to choose its first settings. The first call may take a while."""

    @abstractmethod
    def run(
        self, pack: Pack, method: Method, device: str | None, threads: int
    ) -> Iterator[list[Update]]:
        """On a worker. `device` is a GPU, or None."""

    @abstractmethod
    def rehearse(self, method: Method, setting: Setting, budget: Budget) -> Rehearsal:
        """Take a few steps here and now, so that a fault of the method raises early."""

    @abstractmethod
    def remark_on_methods(
        self, spaces: list[SearchSpace], budget: Budget, seeds: int, remarks: Remarks
    ) -> None:
        """Add what a user should know of how these methods run here."""

    def rehearse_sweep(  # noqa: B027
        self, sweep: SweepFile, spaces: list[SearchSpace], remarks: Remarks
    ) -> None:
        """If the task is the user's code, run a small trial. Raises InputError if that fails."""

    def join(self, trial: Trial, parts: list[Update]) -> Update:
        """The news of a trial, from that of workers which each run some of its seeds."""
        raise NotImplementedError

    def identity(self) -> dict[str, object]:
        """Beside `hashes`, what a resume must find the same of a task that is the user's code."""
        return {}

    def set_smoothness(self, smoothness: float) -> None:
        """In place of an estimate."""
        self.facts = replace(self.facts, smoothness=smoothness)

    def pack_size(self, space: SearchSpace, budget: Budget, seeds: int, on_gpu: bool) -> int:
        """The fewest trials that run at full speed together, until a worker has measured it."""
        return 1

    def measures_packs(self, space: SearchSpace, budget: Budget, stack: int | None) -> bool:
        """Whether a worker would try out how many of this method's trials to run together."""
        return False

    def gains_from_gpu(self, space: SearchSpace, budget: Budget, seeds: int, trials: int) -> bool:
        """Whether a GPU can be faster than a CPU for so many trials of this method."""
        return True
