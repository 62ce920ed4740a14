"""What the doctor's checks have found, and what that amounts to."""

from collections.abc import Callable, Mapping
from concurrent.futures import Future, wait
from dataclasses import asdict, dataclass
from enum import StrEnum
from typing import Self, TypeVar

from nnag.errors import InputError, counted
from tuning.core.errors import SweepError, first_line

T = TypeVar("T")


class Status(StrEnum):
    """How one check has ended."""

    OK = "ok"
    WARNING = "warning"  # sweeps will run, but some may not, or not as the user expects
    FAILED = "failed"
    SKIPPED = "skipped"  # there is nothing of the kind to check
    UNCHECKED = "unchecked"  # there is, but it could not be checked


@dataclass(frozen=True)
class Finding:
    """The result of one check in one place. That of a failure names the cause and the fix."""

    place: str
    check: str
    status: Status
    detail: str
    gpu: str | None = None  # the name of the real GPU on which the check has run

    @classmethod
    def from_json(cls, fields: Mapping[str, str]) -> Self:
        """Read one that a job on the cluster has sent."""
        status = Status(fields["status"])
        return cls(fields["place"], fields["check"], status, fields["detail"], fields["gpu"])


@dataclass(frozen=True)
class Diagnosis:
    """All the findings of one run of the doctor."""

    findings: list[Finding]

    @property
    def exit_code(self) -> int:
        """0 if all is well, 1 if a check has failed, and else 3 if one could not be made."""
        if self._count(Status.FAILED):
            return 1
        return 3 if self._count(Status.UNCHECKED) else 0

    @property
    def sound_gpus(self) -> list[str]:
        """The name of each real GPU that was tried, and that has passed all its checks."""
        tried = {(each.place, each.gpu) for each in self.findings if each.gpu}
        in_doubt = (Status.FAILED, Status.UNCHECKED)
        doubtful = {each.place for each in self.findings if each.status in in_doubt}
        return sorted({gpu for place, gpu in tried if place not in doubtful})

    @property
    def summary(self) -> str:
        """The answer in a line."""
        sentences = []
        if failed := self._count(Status.FAILED):
            sentences.append(f"{counted(failed, 'check')} failed.")
        if unchecked := self._count(Status.UNCHECKED):
            sentences.append(f"{counted(unchecked, 'check')} could not be made.")
        if not sentences:
            warnings = self._count(Status.WARNING)
            but = f", apart from {counted(warnings, 'warning')}" if warnings else ""
            sentences.append(f"All is well{but}.")
        if gpus := self.sound_gpus:
            sentences.append(f"These GPUs have passed: {', '.join(gpus)}.")
        elif any(each.gpu for each in self.findings):
            sentences.append("No GPU has passed.")
        else:
            sentences.append("No GPU was checked.")
        return " ".join(sentences)

    def as_json(self) -> dict[str, object]:
        """What `doctor --json` prints."""
        return {
            "result": {0: "passed", 1: "failed", 3: "incomplete"}[self.exit_code],
            "gpus_passed": self.sound_gpus,
            "checks": [asdict(each) for each in self.findings],
        }

    def _count(self, status: Status) -> int:
        return sum(each.status is status for each in self.findings)


def answer_of(future: Future[T], seconds: float, failed: Callable[[str], T], if_late: str) -> T:
    """Wait so long for a check on another thread. `failed` makes the answer from a cause."""
    if not wait([future], timeout=max(seconds, 0)).done:
        return failed(if_late)
    try:
        return future.result()
    except (InputError, SweepError) as error:
        return failed(str(error))
    except Exception as error:
        return failed(unforeseen(error))


def unforeseen(error: BaseException) -> str:
    """Word an error for which no fix is known."""
    return (
        f"It raised {type(error).__name__}: {first_line(error).rstrip('.')}. A sweep would meet "
        "the same. If the error names no cause, install nnag there again."
    )
