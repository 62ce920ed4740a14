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


@dataclass(frozen=True)
class Status:
    name: str
    state: str  # running, stopping, finished, stopped, failed or interrupted
    message: str = ""
    planned: int = 0
    trials: dict[str, int] = field(default_factory=dict)
    heartbeat: float = 0.0  # when its driver was last heard of

    @property
    def done(self) -> int:
        return sum(count for state, count in self.trials.items() if TrialState(state).finished)

    @property
    def is_active(self) -> bool:
        return self.state in ("running", "stopping")

    def as_of_now(self) -> "Status":
        """For a status read from MLflow, where only its age tells whether the driver lives."""
        return self.without_driver() if time.time() - self.heartbeat > _SILENT_SECONDS else self

    def without_driver(self) -> "Status":
        """Nothing runs without a driver, whatever the last one wrote."""
        waiting = self.trials.get("running", 0) + self.trials.get("waiting", 0)
        status = replace(self, trials=self.trials | {"running": 0, "waiting": waiting})
        if not self.is_active:
            return status
        message = "Its driver is gone. Run or submit it again to resume."
        return replace(status, state="interrupted", message=message)

    def to_json(self) -> str:
        return json.dumps(asdict(self))
