"""What the driver sends to a worker, and what comes back."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

from nnag.budget import Budget
from nnag.data.options import Remarks
from nnag.trace import TaskFacts, Trace
from tuning.sweepfile.space import Arm
from tuning.trials import Outcome, State, Trial


@dataclass(frozen=True)
class Pack:
    method: str
    trials: list[Trial]
    budget: Budget
    seeds: range
    checkpoint: bytes | None = None


@dataclass(frozen=True)
class Update:
    number: int
    state: State
    outcome: Outcome
    files: dict[str, bytes] = field(default_factory=dict)  # trace, checkpoint or weights

    @classmethod
    def of(cls, trial: Trial, trace: Trace, state: State = State.COMPLETE) -> "Update":
        state = State.DIVERGED if trace.diverged_at else state
        return cls(trial.number, state, Outcome.of(trace), {"trace": trace.to_bytes()})


class Workload(ABC):
    """The driver builds it once, and Ray carries it to each node."""

    facts: TaskFacts
    remarks: Remarks
    hashes: dict[str, str]  # of the data and the code, so that a resume can tell a change
    import_folders: tuple[str, ...] = ()  # where the user's modules lie

    @abstractmethod
    def run(self, pack: Pack, device: str | None, threads: int) -> Iterator[list[Update]]:
        """`device` is a card, or None."""

    def pack_size(self, arm: Arm, budget: Budget, seeds: int, on_card: bool) -> int:
        """The fewest trials that run at full speed together."""
        return 1
