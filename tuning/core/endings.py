"""Why a run of a sweep has ended, and whether another could go on without a person's help."""

from dataclasses import dataclass
from enum import StrEnum
from typing import NamedTuple

from nnag.errors import InputError
from tuning.core.errors import DiskFullError, MlflowError, SweepError
from tuning.core.status import SweepState


class EndReason(StrEnum):
    """What ended a sweep's latest run. Several reasons share one `SweepState`."""

    FINISHED = "finished"
    STOP_REQUESTED = "stop-requested"  # by `nnag stop` or a signal
    TIME_LIMIT = "time-limit"
    TRIALS_FAILED = "trials-failed"
    NO_USABLE_GPU = "no-usable-gpu"
    REFUSED = "refused"  # the input or a service refused it, and would do so again
    DISK_FULL = "disk-full"
    SERVICE_DOWN = "service-down"  # Ray, MLflow or the store
    DRIVER_LOST = "driver-lost"  # never stored, since nobody is left to store it

    @classmethod
    def of(cls, error: InputError | SweepError) -> "EndReason":
        """Return the reason for a run that this error has ended."""
        if isinstance(error, DiskFullError):
            return cls.DISK_FULL
        if isinstance(error, InputError) or (isinstance(error, MlflowError) and not error.outage):
            return cls.REFUSED
        return cls.SERVICE_DOWN

    @property
    def state(self) -> SweepState:
        """The state that the sweep is left in."""
        match self:
            case EndReason.FINISHED:
                return SweepState.FINISHED
            case EndReason.TRIALS_FAILED | EndReason.NO_USABLE_GPU:
                return SweepState.FAILED
            case EndReason.DRIVER_LOST:
                return SweepState.INTERRUPTED
        return SweepState.STOPPED

    @property
    def is_transient(self) -> bool:
        """Whether the cause may pass by itself, so that a restart is worth trying."""
        return self in (EndReason.SERVICE_DOWN, EndReason.DRIVER_LOST)


class End(NamedTuple):
    """The end of one run of a sweep."""

    reason: EndReason
    message: str = ""  # for the user


@dataclass(frozen=True)
class Attempt:
    """A sweep's latest run. A user's command is attempt 1, and each restart counts on from it."""

    number: int
    deadline: float | None  # the Unix time at which to pause, which a restart keeps
    end_reason: EndReason | None  # None while it runs
