"""What one seed gathers while it trains, for its trial's trace."""

from typing import TypedDict

import torch

_MOST_WAITING = 64


class Mark(TypedDict):
    """Where a seed stood when it was scored."""

    steps: int
    passes: float
    share: float  # of its budget
    seconds: float  # of training alone
    loss: float  # the mean of its steps' losses since the mark before
    scores: dict[str, float]  # on the validation set, by name


class Record(TypedDict):
    """A seed's marks, and the points that the theory asks for."""

    start: torch.Tensor
    best: torch.Tensor  # the iterate of least training loss, which stands in for x*
    anchors: dict[int, tuple[torch.Tensor, torch.Tensor]]  # k: (the batch's loss at x_k, v_k)
    marks: list[Mark]


def new_record(start: torch.Tensor) -> Record:
    """Begin the record of a seed with these initial weights."""
    return Record(start=start, best=start.clone(), anchors={}, marks=[])


class LossMean:
    """The mean of some steps' losses, for one model or for each of a stack's.

    A batch without labels has the loss NaN, which is left out. Nothing here waits for the device.
    """

    def __init__(self) -> None:
        self._waiting: list[torch.Tensor] = []
        self._total = self._count = torch.zeros((), dtype=torch.float64)
        self.latest = self._total  # the plain sum of the losses that were last gathered

    def add(self, loss: torch.Tensor) -> bool:
        """Add a step's loss. Returns True every few dozen steps, when `latest` is new."""
        self._waiting.append(loss)
        if len(self._waiting) < _MOST_WAITING:
            return False
        self._gather()
        return True

    def mean(self) -> torch.Tensor:
        """Return the mean so far, which is NaN if no step had a loss."""
        if self._waiting:
            self._gather()
        return self._total / self._count

    def _gather(self) -> None:
        losses = torch.stack(self._waiting).double()
        self._waiting.clear()
        self._total = self._total + losses.nansum(0)
        self._count = self._count + losses.isnan().logical_not().sum(0)
        self.latest = losses.sum(0)
