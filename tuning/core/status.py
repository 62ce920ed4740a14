"""How far a sweep has come."""

import json
import time
from dataclasses import asdict, dataclass, field, replace
from enum import StrEnum

from tuning.core.trials import TrialState

# A driver writes its status to MLflow every few seconds, but not while it makes a large report.
_SILENT_SECONDS = 60


class SweepState(StrEnum):
    """Where a sweep stands. The store holds all but `stopping` and `interrupted`."""

    RUNNING = "running"
    STOPPING = "stopping"  # it has been asked to stop
    FINISHED = "finished"
    STOPPED = "stopped"
    FAILED = "failed"
    INTERRUPTED = "interrupted"  # its driver died


class StopRequest(StrEnum):
    """How a running sweep has been asked to stop."""

    DRAIN = "drain"  # start nothing new, and let running trials finish
    CANCEL = "cancel"  # end the running trials too


@dataclass(frozen=True)
class Status:
    """A sweep's state and its counts of trials, as `nnag status` shows them."""

    name: str
    state: SweepState
    message: str = ""
    planned: int = 0
    trials: dict[str, int] = field(default_factory=dict)  # how many are in each state
    heartbeat: float = 0.0  # when its driver was last heard of

    def __post_init__(self) -> None:
        object.__setattr__(self, "state", SweepState(self.state))  # JSON holds a plain string

    @property
    def done(self) -> int:
        """How many trials have ended, with a result or without."""
        return sum(count for state, count in self.trials.items() if TrialState(state).finished)

    @property
    def is_active(self) -> bool:
        """Whether a driver is still at work on the sweep."""
        return self.state in (SweepState.RUNNING, SweepState.STOPPING)

    def as_of_now(self) -> "Status":
        """Judge a status read from MLflow, where only its age tells whether the driver lives."""
        return self.without_driver() if time.time() - self.heartbeat > _SILENT_SECONDS else self

    def without_driver(self) -> "Status":
        """The status once its driver is known to be gone, whatever that last wrote."""
        running, waiting = TrialState.RUNNING.value, TrialState.WAITING.value
        unfinished = self.trials.get(running, 0) + self.trials.get(waiting, 0)
        status = replace(self, trials=self.trials | {running: 0, waiting: unfinished})
        if not self.is_active:
            return status
        message = "Its driver is gone. Run or submit it again to resume."
        return replace(status, state=SweepState.INTERRUPTED, message=message)

    def to_json(self) -> str:
        """The text that is kept in MLflow, in a tag of the summary run."""
        return json.dumps(asdict(self))
