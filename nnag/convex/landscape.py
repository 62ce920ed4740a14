"""What a convex task looks like between its start and its optimum, in a few numbers.

They only tell a search where to begin, so they may be rough, and must be cheap on any data.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnag.arrays import Floats

STARTS = 4  # that the numbers are averaged over
_LANCZOS_STEPS = 60
_DECADES = 8  # to each side of the stable step, in which a good one is looked for
_SOLVED = 1e-4  # of the starting gap


@dataclass(frozen=True)
class Landscape:
    """The task as a quadratic around its optimum, with the slope that it has at the start."""

    smoothness: float
    sample_smoothness: float  # the most curvature that an average sample can have
    sample_curvature: float  # what it has at the optimum
    variance: float  # of a sample's gradient at the optimum
    curvatures: Floats  # the Hessian's eigenvalues, or some that stand for them
    squares: Floats  # of the way from the start to the optimum, along each of those
    slope: float  # the gradient's length at the start

    @property
    def distance(self) -> float:
        """From the start to the optimum."""
        return float(np.sqrt(self.squares.sum()))

    def stable_step(self, batch: float) -> float:
        """A step that is stable everywhere, on batches of this size."""
        return 1 / _of_a_batch(self.smoothness, self.sample_smoothness, batch)

    def final_stable_step(self, batch: float) -> float:
        """One that is stable near the optimum, where the loss may be much flatter."""
        return 1 / _of_a_batch(float(self.curvatures.max()), self.sample_curvature, batch)

    def best_step(self, steps: int, variance: float, near: float) -> tuple[float, float]:
        """SGD's on that quadratic, and the share of the gap that it leaves.

        A longer step forgets the start sooner, and leaves more noise. A direction without
        curvature adds nothing to the gap, so the least curvature may be 0.
        """
        sizes, left, first_gap = self._gaps_without_noise(steps, near)
        gaps = left + sizes * variance / 4
        best = int(np.argmax(gaps <= gaps.min() + 1e-14 * first_gap))
        return float(sizes[best]), float(gaps[best] / first_gap)

    def solving_step(self, steps: int, near: float) -> float:
        """The step at which gradient descent would all but solve it, if that were stable."""
        sizes, left, first_gap = self._gaps_without_noise(steps, near)
        return float(sizes[min(int((left > _SOLVED * first_gap).sum()), len(sizes) - 1)])

    def _gaps_without_noise(self, steps: int, near: float) -> tuple[Floats, Floats, float]:
        sizes = near * np.logspace(-_DECADES, _DECADES, 40 * _DECADES + 1)
        parts = self.curvatures * self.squares / 2
        left = np.exp(-2 * steps * np.outer(sizes, self.curvatures)) @ parts
        return sizes, left, max(float(parts.sum()), 1e-300)


def _of_a_batch(of_all: float, of_a_sample: float, batch: float) -> float:
    return max(of_all + max(of_a_sample - of_all, 0) / batch, 1e-300)


def spectrum(hessian_times: Callable[[Floats], Floats], offsets: Floats) -> tuple[Floats, Floats]:
    """A `Landscape`'s curvatures and squares, for the columns of `offsets` from the optimum.

    Lanczos's iteration gives a few dozen values that act as all the eigenvalues do together
    (Gauss quadrature). It needs only products with the Hessian, however many features there are.
    """
    lengths = np.linalg.norm(offsets, axis=0)
    vectors, previous = offsets / lengths, np.zeros_like(offsets)
    diagonals, couplings = [], [np.zeros_like(lengths)]
    for _ in range(_LANCZOS_STEPS):
        products = hessian_times(vectors) - couplings[-1] * previous
        diagonals.append(np.einsum("ij,ij->j", products, vectors))
        products -= diagonals[-1] * vectors
        couplings.append(np.linalg.norm(products, axis=0))
        previous, vectors = vectors, products / np.maximum(couplings[-1], 1e-300)
    curvatures, squares = [], []
    for column, length in enumerate(lengths):
        below = np.diag(np.array(couplings)[1:-1, column], -1)
        values, directions = np.linalg.eigh(np.diag(np.array(diagonals)[:, column]) + below)
        curvatures.append(np.maximum(values, 0))
        squares.append((length * directions[0]) ** 2 / len(lengths))
    return np.concatenate(curvatures), np.concatenate(squares)
