"""f(x) = ½ Σ λ_i x_i², whose minimiser is 0."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from typing_extensions import override

from nnag.arrays import Floats, Integers
from nnag.convex.elementwise import Array
from nnag.convex.landscape import Landscape
from nnag.convex.task import ROUNDING, ConvexTask, Function
from nnag.trace import TaskFacts

if TYPE_CHECKING:
    import torch


class Quadratic(ConvexTask):
    """Without a `start`, each seed draws its own."""

    def __init__(
        self,
        eigenvalues: Sequence[float],
        start: Sequence[float] | None = None,
        smoothness: float | None = None,
    ) -> None:
        self.eigenvalues = np.array(eigenvalues, dtype=float)
        self.start = None if start is None else np.array(start, dtype=float)
        self.minimiser, self.lowest = np.zeros_like(self.eigenvalues), 0.0
        largest = float(self.eigenvalues.max())
        squares = 1.0 if self.start is None else self.start**2
        self.facts = TaskFacts(
            samples=1,
            features=len(self.eigenvalues),
            smoothness=smoothness or largest,
            true_smoothness=largest,
            optimum=0.0,
            convex=True,
            # f* is 0, so the scale comes from the start.
            rounding=float(ROUNDING * (self.eigenvalues * squares).sum() / 2),
        )

    @override
    def starts(self, seeds: Integers) -> Floats:
        if self.start is None:
            return super().starts(seeds)
        return np.tile(self.start, (len(seeds), 1))

    @override
    def gaps_and_gradients(self, points: Floats) -> tuple[Floats, Floats]:
        return _gaps_and_gradients(self.eigenvalues, points)

    @override
    def landscape(self) -> Landscape:
        values, largest = self.eigenvalues, float(self.eigenvalues.max())
        squares = np.ones_like(values) if self.start is None else self.start**2
        slope = float(np.linalg.norm(values * np.sqrt(squares)))
        return Landscape(largest, largest, largest, 0.0, values, squares, slope)

    @override
    def on(self, device: str) -> Function["torch.Tensor"]:
        return _TorchQuadratic(self, device)


class _TorchQuadratic(Function["torch.Tensor"]):
    def __init__(self, task: Quadratic, device: str) -> None:
        self.device, self.lowest = device, task.lowest
        self.eigenvalues, self.minimiser = self.array(task.eigenvalues), self.array(task.minimiser)

    def array(self, values: Floats) -> "torch.Tensor":
        import torch

        return torch.tensor(values, device=self.device)

    def gaps_and_gradients(self, points: "torch.Tensor") -> tuple["torch.Tensor", "torch.Tensor"]:
        return _gaps_and_gradients(self.eigenvalues, points)


def _gaps_and_gradients(eigenvalues: Array, points: Array) -> tuple[Array, Array]:
    gradients = eigenvalues * points
    return (gradients * points).sum(-1) / 2, gradients
