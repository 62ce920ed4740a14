"""A trial and its outcome, as the driver, the workers and the store pass them around."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import StrEnum
from typing import NamedTuple

from nnag.methods.parameters import Setting, as_setting
from tuning.core.amendments import Amended
from tuning.core.result import Result


class TrialState(StrEnum):
    """Where a trial stands. docs/commands.md says what each state means."""

    COMPLETE = "complete"
    DIVERGED = "diverged"
    PRUNED = "pruned"
    FAILED = "failed"
    RUNNING = "running"
    WAITING = "waiting"  # for a worker, or for the sweep to be resumed

    @property
    def finished(self) -> bool:
        """Whether it has ended, with a result or without."""
        return self not in (TrialState.RUNNING, TrialState.WAITING)


class FileKind(StrEnum):
    """The files that the store keeps for a trial."""

    TRACE = "trace"  # the result, as `Result.to_bytes` writes it
    CHECKPOINT = "checkpoint"
    WEIGHTS = "weights"  # a winner's, once it has been tested
    OUTPUT = "output"  # what a script wrote


class Stage(StrEnum):
    """What a trial is run for. The last two are extra work on a winner, under its number."""

    SEARCH = "search"
    CONFIRM = "confirm"
    TEST = "test"


class ProposedBy(StrEnum):
    """What really chose a trial's setting, whichever sampler the sweep names."""

    USER = "user"  # it is listed under `search.first`, or is the only one of its space
    TRANSFER = "transfer"  # from the settings that won on other tasks
    SPREAD = "spread"  # evenly over the ranges, with no regard to results
    GP = "gp"
    TPE = "tpe"
    PROBE = "probe"  # beside the best trial, on a side where no worse one lies yet
    THEOREM = "theorem"  # the best trial, moved to where Theorem 5.1 speaks of it
    QMC = "qmc"
    RANDOM = "random"
    GRID = "grid"


class Proposal(NamedTuple):
    """A setting to try."""

    setting: Setting
    by: str  # a `ProposedBy`, or the name of another sampler
    shared: int = 0  # as in `Trial`


@dataclass
class Outcome:
    """What the store keeps of a trial's result, beside its trace."""

    objective: float | None = None
    passes_to_target: float | None = None  # the rounding target, if its gap ends at rounding level
    diverged_at: int | None = None
    curve: list[float] = field(default_factory=list)  # a network's objective by mark, or NaN
    test_error: float | None = None
    seeds: int | None = None
    error: str | None = None
    device: str | None = None
    started: float | None = None
    ended: float | None = None
    maximise: bool = False  # the higher objective is the better one
    test_scores: dict[str, float] = field(default_factory=dict)  # by name, beside the error
    audit_failed: bool = False  # it is `failed` since its steps were not those of its method
    shares: list[float] = field(default_factory=list)  # of the budget, at each row of `curve`
    gpu: str | None = None  # its name
    gpu_peak_bytes: int | None = None  # of its worker's tensors, a pack's other trials included
    ranks: int = 1
    undefined: bool = False  # its latest objective is not finite, though nothing has overflowed
    # A script has no budget. Each row of its `curve` is at a seed's place among them, and a step.
    marks: list[tuple[int, int]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)  # doubts on how a script has run

    @property
    def rank_key(self) -> tuple[float, float]:
        """Sorts the best first. Gaps at rounding level tie, and the quicker to the target wins."""
        if self.objective is None:
            return math.inf, 0.0
        if self.passes_to_target is not None:
            return 0.0, self.passes_to_target
        return -self.objective if self.maximise else self.objective, 0.0

    @property
    def costs(self) -> list[float]:
        """`curve`, with the sign that makes the lower value the better one."""
        return [-value for value in self.curve] if self.maximise else self.curve

    @classmethod
    def of(cls, result: Result) -> "Outcome":
        """Sum up a result, as far as it has come."""
        seeds = result.scores.shape[1]
        if result.diverged_at is not None:
            return cls(diverged_at=result.diverged_at, seeds=seeds)
        means = result.means
        outcome = cls(seeds=seeds, maximise=result.objective.maximise)
        if math.isnan(means[-1]):
            outcome.undefined = True
        else:
            outcome.objective = float(means[-1])
        if result.objective.by_epoch:
            outcome.curve = means.tolist()
            outcome.shares = [] if result.shares is None else result.shares.tolist()
        elif (
            result.passes is not None
            and result.objective.log_scale
            and means[-1] <= result.rounding
        ):
            outcome.passes_to_target = float(result.passes_to_target().mean())
        return outcome


class Search(NamedTuple):
    """One whole search of one method, which has its own sampler, seeds and winner."""

    label: str  # its method's, in the sweep file
    repeat: int = 0


@dataclass
class Trial:
    """One setting of one method, run on all the seeds."""

    number: int
    label: str  # its method's, in the sweep file
    setting: Setting
    stage: Stage = Stage.SEARCH
    state: TrialState = TrialState.RUNNING
    outcome: Outcome = field(default_factory=Outcome)
    revision: int = 0  # rises with each change that MLflow should hear of
    repeat: int = 0  # which of its method's searches it belongs to
    proposed_by: str | None = None  # older releases did not store it
    crashes: int = 0  # the workers that it has lost in a row, while it ran alone
    task: str = ""  # its label, in a sweep with `tasks`
    shared: int = 0  # which of a shared search's settings it has, counted from 1
    retired: str = ""  # why an amendment has taken it out of its search
    amended: Amended = field(default_factory=Amended)

    def __post_init__(self) -> None:
        self.setting = as_setting(self.setting)

    @property
    def key(self) -> tuple[int, Stage]:
        """What tells it from the sweep's other trials, in the store too."""
        return self.number, self.stage

    @property
    def title(self) -> str:
        """Its method's label, with its task's where the sweep has several."""
        return f"{self.label} on {self.task}" if self.task else self.label

    @property
    def search(self) -> Search:
        """The search that it belongs to."""
        return Search(self.label, self.repeat)


def by_task(trials: Iterable[Trial]) -> dict[str, list[Trial]]:
    """Sort trials by their task's label. A task that has none gives an empty list."""
    groups = defaultdict(list)
    for trial in trials:
        groups[trial.task].append(trial)
    return groups
