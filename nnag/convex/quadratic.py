"""f(x) = ½ Σ λ_i x_i², whose minimiser is 0."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np

from nnag.arrays import Floats, Integers
from nnag.convex.randomness import START, normals
from nnag.convex.task import ROUNDING
from nnag.trace import TaskFacts


class Quadratic:
    def __init__(
        self,
        eigenvalues: Sequence[float],
        start: Sequence[float] | None = None,
        smoothness: float | None = None,
    ) -> None:
        self.eigenvalues: Any = np.array(eigenvalues, dtype=float)
        self.start = None if start is None else np.array(start, dtype=float)
        self.minimiser: Any = np.zeros_like(self.eigenvalues)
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

    def starts(self, seeds: Integers) -> Floats:
        if self.start is None:
            return normals(seeds, START, 0, self.facts.features)
        return np.tile(self.start, (len(seeds), 1))

    def evaluate(self, points: Any, *, gap: bool, gradient: bool) -> tuple[Any, Any]:
        slopes = self.eigenvalues * points
        return (slopes * points).sum(-1) / 2 if gap else None, slopes

    def on(self, device: str) -> "Quadratic":
        import torch

        moved = copy.copy(self)
        moved.eigenvalues = torch.tensor(self.eigenvalues, device=device)
        moved.minimiser = torch.zeros_like(moved.eigenvalues)
        return moved

    def gaps(self, points: Any) -> Any:
        return self.evaluate(points, gap=True, gradient=False)[0]

    def gradients(self, points: Any) -> Any:
        return self.eigenvalues * points
