"""What a worker is given to run, the interface that runs it, and what comes back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from nnag.methods.budget import Budget
from nnag.methods.parameters import Setting
from nnag.theory.audit import audit
from tuning.core.result import Result
from tuning.core.trials import FileKind, Outcome, Stage, Trial, TrialState


@dataclass(frozen=True)
class Pack:
    """Trials of one method that a worker runs together."""

    label: str  # of the method
    trials: list[Trial]  # none, in a pack that is sent only to measure
    budget: Budget
    seeds: range
    checkpoint_seconds: float | None = None  # between checkpoints; None: by their size
    pause_at: float = math.inf  # from this Unix time on, a checkpoint is always due
    resumable: bool = True  # False: take no checkpoints, since they would not hold all the state
    stack: int | None = None  # the most models to train as one; None: as a measurement finds best
    parts: int = 1  # the workers that share the seeds of its one trial
    ranks: int = 1  # the workers that share each batch of its one trial
    may_be_pruned: bool = True  # so the driver needs news at each mark, however close they lie
    measure_with: Setting | None = None  # first find the quickest size of pack, on this setting
    findings: Mapping[object, Any] = field(default_factory=dict)  # of earlier `PackAdvice`


@dataclass(frozen=True)
class Rank:
    """One of the processes that run a trial together. Only rank 0's news reaches the driver."""

    number: int = 0
    count: int = 1
    local_number: int = 0  # among those on its node
    local_count: int = 1
    host: str = ""  # rank 0's, at which they meet
    port: int = 0
    # The GPUs of all the ranks on its node, in their order, as CUDA_VISIBLE_DEVICES names them.
    node_gpus: tuple[str, ...] = ()


@dataclass(frozen=True)
class Context:
    """Where a pack runs, what it goes on from, and what the driver wants of it meanwhile."""

    devices: tuple[str, ...] = ()  # this process's GPUs, as torch names them, or none
    gpu_share: float = 1.0  # of their memory that it may take
    rank: Rank = field(default_factory=Rank)
    threads: int = 1
    checkpoints: Mapping[int, bytes] = field(default_factory=dict)  # by the trial's number
    # Asked with the size in bytes that a checkpoint would have. A yes starts the next interval.
    checkpoint_is_due: Callable[[int], bool] = lambda size: False
    # Gives the numbers of the trials that were pruned. A pack with no trial left is interrupted.
    should_stop: Callable[[], Collection[int]] = tuple

    @property
    def device(self) -> str:
        """The device to train on."""
        return self.devices[0] if self.devices else "cpu"


class PackAdvice(NamedTuple):
    """What a worker has measured on its own device."""

    size: int  # the quickest pack
    sentence: str  # for the log
    findings: Mapping[object, Any] = {}  # the runner's own, so that a new process need not measure


@dataclass(frozen=True)
class Update:
    """A worker's news of one trial."""

    number: int
    state: TrialState
    outcome: Outcome
    files: dict[FileKind, bytes] = field(default_factory=dict)

    @classmethod
    def of(cls, trial: Trial, result: Result, state: TrialState = TrialState.COMPLETE) -> "Update":
        """Report a result. `state` gives way to a divergence, and that to a failed audit."""
        outcome = Outcome.of(result)
        if outcome.diverged_at is not None:
            state = TrialState.DIVERGED
        elif outcome.undefined and state is TrialState.COMPLETE:
            outcome.error = _why_undefined(result)
        if result.evidence and (found := audit(result.evidence)).failed:
            # Without an objective, it can neither win nor steer a search.
            state = TrialState.FAILED
            outcome = Outcome(error=found.sentence, seeds=outcome.seeds, audit_failed=True)
        return cls(trial.number, state, outcome, {FileKind.TRACE: result.to_bytes()})


def _why_undefined(result: Result) -> str:
    """Say why a trial that has used its whole budget has no objective."""
    last = result.scores[-1]
    lacking = np.count_nonzero(~np.isfinite(last))
    where = f" on {lacking} of its {len(last)} seeds" if lacking and len(last) > 1 else ""
    return (
        f"It has no objective: at its end, its {result.objective.title} is not a finite "
        f"number{where}, though its weights and gradients are. Look for a division by zero in that "
        "score, and for NaN in the data."
    )


class Runner(ABC):
    """Runs the trials of one task. It is pickled on the driver, and kept by each worker.

    Only `run` has to be written. The rest is for trials that are long.
    """

    takes_checkpoints = False
    can_join = False  # it has `join`, so several workers may share a trial's seeds
    takes_ranks = False  # several processes can run one trial together
    uses_gpu_itself = True  # and not only in a process that it starts
    winner_stages: tuple[Stage, ...] = ()  # what a winner gets, beside its confirmation

    @abstractmethod
    def run(self, pack: Pack, context: Context) -> Iterator[list[Update]]:
        """Run a pack, and yield news of its trials until each has had a finished state."""

    def measure(self, pack: Pack, setting: Setting, context: Context) -> PackAdvice | None:
        """Find how many trials like this one are best run together, where that takes a timing."""
        return None

    def join(self, trial: Trial, parts: list[Update]) -> Update:
        """Put together the news of workers that each run some of a trial's seeds."""
        raise NotImplementedError
