"""What the packed engine asks of a task."""

from typing import Any, Protocol

from nnag.arrays import Floats, Integers
from nnag.trace import TaskFacts

ROUNDING = 1e-14  # of a sum of many terms in float64, relative to its size


class Objective(Protocol):
    """A function of points, which are the rows of a NumPy array or of a tensor."""

    minimiser: Any

    def evaluate(self, points: Any, *, gap: bool, gradient: bool) -> tuple[Any, Any]:
        """f − f* and ∇f. One that was not asked for may be None."""


class ConvexTask(Objective, Protocol):
    facts: TaskFacts

    def starts(self, seeds: Integers) -> Floats: ...

    def on(self, device: str) -> Objective:
        """The same function for torch tensors on a device."""
