"""The mean logistic loss plus (l2/2)‖x‖², on dense or sparse data."""

from functools import cached_property
from typing import Any, Literal

import numpy as np
from scipy import sparse
from scipy.special import expit

from nnag.arrays import Floats, Integers
from nnag.convex.kernels import bregman_sums, losses_and_slopes
from nnag.convex.lanes import WIDTH
from nnag.convex.randomness import START, normals
from nnag.convex.task import ROUNDING, Objective
from nnag.errors import InputError
from nnag.trace import TaskFacts

NEAR_OPTIMUM = 1e-5  # below this, f − f* has lost too many digits to subtraction
_MARGINS_IN_CACHE = 32_768


def synthetic_data(samples: int, features: int, seed: int) -> tuple[Floats, Floats]:
    """The paper's data: features from N(1, 1), and labels from a planted logistic model."""
    rng = np.random.default_rng(seed)
    planted = rng.standard_normal(features)
    rows = 1 + rng.standard_normal((samples, features))
    return rows, np.where(rng.random(samples) < expit(rows @ planted), 1.0, -1.0)


class Logistic:
    def __init__(
        self,
        features: Any,
        labels: Floats,
        l2: float = 0.0,
        smoothness: Literal["tight", "paper"] | float = "tight",
    ) -> None:
        # Workers get a finished task, and need not load SciPy's solvers.
        from nnag.convex import solving

        signed = sparse.diags_array(labels) @ features
        self.rows = sparse.csr_array(signed) if sparse.issparse(signed) else signed
        self.l2 = l2
        squared_norms = (self.rows * self.rows).sum(axis=1)
        if not 0 < squared_norms.max() < 1e200:
            raise InputError(
                "The features are all zero, or too large to square. Check the data, "
                "or set task.standardize: true."
            )
        self.sample_variance = float(squared_norms.mean())
        samples, width = self.rows.shape
        tight = solving.largest_gram_eigenvalue(self.rows) / (4 * samples) + l2
        named = {"tight": tight, "paper": float(squared_norms.max())}
        # Without a minimiser this is a point whose loss is the infimum, to rounding.
        self.minimiser, self.lowest = solving.minimise(self.rows, l2)
        self.best_margins = self.rows @ self.minimiser
        self.facts = TaskFacts(
            samples=samples,
            features=width,
            smoothness=named[smoothness] if isinstance(smoothness, str) else smoothness,
            true_smoothness=tight,
            optimum=self.lowest if l2 > 0 or not solving.is_separable(self.rows) else None,
            convex=True,
            rounding=ROUNDING,
        )

    @cached_property
    def compressed_rows(self) -> tuple[Any, Any, Floats]:
        """Row starts, columns and values, in the one set of types that the kernel is built for."""
        rows = sparse.csr_array(self.rows)
        return rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), rows.data.copy()

    def starts(self, seeds: Integers) -> Floats:
        return normals(seeds, START, 0, self.facts.features)

    def evaluate(self, points: Floats, *, gap: bool, gradient: bool) -> tuple[Any, Any]:
        samples = self.facts.samples
        gaps, gradients = np.empty(len(points)), np.empty_like(points) if gradient else None
        for chunk in self._chunks(len(points)):
            block = points[chunk]
            columns = np.zeros((self.facts.features, -(-len(block) // WIDTH) * WIDTH))
            columns[:, : len(block)] = block.T
            margins = np.ascontiguousarray(self.rows @ columns)
            gaps[chunk] = losses_and_slopes(margins)[: len(block)] / samples - self.lowest
            if gradients is not None:
                gradients[chunk] = (self.rows.T @ margins).T[: len(block)] / samples
        if gradients is not None:
            gradients += self.l2 * points
        if not gap:
            return None, gradients
        if self.l2:
            gaps += self.l2 / 2 * np.einsum("ij,ij->i", points, points)
        near = np.flatnonzero(gaps < NEAR_OPTIMUM)
        for chunk in self._chunks(len(near)):
            offsets = points[near[chunk]] - self.minimiser
            sums = bregman_sums(np.ascontiguousarray(self.rows @ offsets.T), self.best_margins)
            gaps[near[chunk]] = sums / samples + self.l2 / 2 * (offsets**2).sum(axis=1)
        return gaps, gradients

    def on(self, device: str) -> Objective:
        from nnag.convex.logistic_torch import TorchLogistic

        return TorchLogistic(self, device)

    def _chunks(self, points: int) -> list[slice]:
        size = max(_MARGINS_IN_CACHE // self.facts.samples // WIDTH, 1) * WIDTH
        return [slice(start, start + size) for start in range(0, points, size)]
