"""The logistic loss, for labels of −1 and +1.

Reading a sweep file imports this, so Numba and SciPy's solvers are imported where they are used.
"""

from collections.abc import Callable

import numpy as np
from typing_extensions import override

from nnag.arrays import Floats, Matrix
from nnag.convex.elementwise import Array, exp_minus_abs, library_of, where_negative
from nnag.convex.loss import Loss
from nnag.data.options import LabelKind


class Logistic(Loss):
    """ℓ(z, y) = log(1 + exp(−m)), for the margin m = y·z."""

    label_kind = LabelKind.BINARY
    curvature_bound = 0.25
    derivative_span = 1.0

    @staticmethod
    @override
    def value(z: Array, y: Array) -> Array:
        return _softplus(-y * z)

    @staticmethod
    @override
    def derivative(z: Array, y: Array) -> Array:
        margin = z * y
        small = exp_minus_abs(margin)
        return where_negative(margin, 1.0, small) / (-1.0 - small) * y

    @staticmethod
    @override
    def second_derivative(z: Floats, y: Floats) -> Floats:
        small = exp_minus_abs(z)
        return small / (1 + small) ** 2

    @override
    def draw_labels(self, z: Floats, rng: np.random.Generator) -> Floats:
        chance = -self.derivative(-z, np.ones_like(z))  # the sigmoid of z
        return np.where(rng.random(len(z)) < chance, 1.0, -1.0)

    @override
    def why_no_minimiser(self, features: Matrix, labels: Floats, x: Floats) -> str | None:
        from nnag.convex.losses.separation import is_separable

        if is_separable(features, labels, x):
            return "A hyperplane separates this data, at least in part"
        return None

    @override
    def sums(self, z: Array, y: Array) -> Array:
        if not isinstance(z, np.ndarray):
            return super().sums(z, y)
        from nnag.convex.losses import logistic_sums

        return logistic_sums.losses(z, y[:, 0], with_derivatives=False)

    @override
    def sums_and_derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        if not isinstance(z, np.ndarray):
            return super().sums_and_derivatives(z, y)
        from nnag.convex.losses import logistic_sums

        return logistic_sums.losses(z, y[:, 0], with_derivatives=True), z

    @override
    def narrow_sums(self) -> Callable[..., Floats]:
        from nnag.convex.losses.logistic_narrow import narrow_sums

        return narrow_sums

    @override
    def sums_above_tangents(self, shifts: Array, best: Array, y: Array) -> Array:
        if isinstance(shifts, np.ndarray):
            from nnag.convex.losses import logistic_sums

            return logistic_sums.above_tangents(shifts, best[:, 0])
        # As the compiled loop does it, which says why.
        d, depth = where_negative(best, shifts, -shifts), -abs(best)
        p = depth.sigmoid()
        spread, skew = p * (1 - p), 1 - 2 * p
        series = spread * d**2 * (0.5 + d * (skew / 6 + d * (1 - 6 * spread) / 24))
        direct = _softplus(depth + d) - _softplus(depth) - p * d
        return where_negative(abs(d) - 1e-3, series, direct).sum(0)


def _softplus(values: Array) -> Array:
    library = library_of(values)
    return library.logaddexp(values, library.zeros_like(values))
