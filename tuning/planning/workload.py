"""What the driver sends to a worker, and what comes back."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

from nnag.data.options import Remarks
from nnag.methods.budget import Budget
from nnag.trace import TaskFacts, Trace
from tuning.core.trials import Outcome, Trial, TrialState
from tuning.sweepfile.space import SearchSpace


@dataclass(frozen=True)
class Pack:
    method: str
    trials: list[Trial]
    budget: Budget
    seeds: range
    checkpoint: bytes | None = None  # to go on from
    checkpoint_seconds: float | None = None  # between new ones; None: by the model's size
    pause_at: float = math.inf  # from this Unix time on, every epoch leaves a checkpoint


@dataclass(frozen=True)
class Update:
    number: int
    state: TrialState
    outcome: Outcome
    files: dict[str, bytes] = field(default_factory=dict)  # trace, checkpoint or weights

    @classmethod
    def of(cls, trial: Trial, trace: Trace, state: TrialState = TrialState.COMPLETE) -> "Update":
        state = TrialState.DIVERGED if trace.diverged_at else state
        return cls(trial.number, state, Outcome.of(trace), {"trace": trace.to_bytes()})


class Workload(ABC):
    """The driver builds it once, and Ray carries it to each node."""

    facts: TaskFacts
    remarks: Remarks
    hashes: dict[str, str]  # of the data and the code, so that a resume can tell a change

    @abstractmethod
    def run(self, pack: Pack, device: str | None, threads: int) -> Iterator[list[Update]]:
        """`device` is a GPU, or None."""

    def pack_size(self, space: SearchSpace, budget: Budget, seeds: int, on_gpu: bool) -> int:
        """The fewest trials that run at full speed together."""
        return 1

    def gains_from_gpu(self, space: SearchSpace, budget: Budget, seeds: int, trials: int) -> bool:
        """Whether a GPU can be faster than a CPU for so many trials of this method."""
        return True
