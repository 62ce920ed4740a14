"""Least squares, for numeric labels."""

import numpy as np
from typing_extensions import override

from nnag.arrays import Floats
from nnag.convex.elementwise import Array
from nnag.convex.loss import Loss
from nnag.data.options import LabelKind


class LeastSquares(Loss):
    """ℓ(z, y) = (z − y)²/2."""

    label_kind = LabelKind.NUMERIC
    curvature_bound = 1.0

    @staticmethod
    @override
    def value(z: Array, y: Array) -> Array:
        return (z - y) ** 2 / 2

    @staticmethod
    @override
    def derivative(z: Array, y: Array) -> Array:
        return z - y

    @staticmethod
    @override
    def second_derivative(z: Floats, y: Floats) -> Floats:
        return np.ones_like(z)

    @override
    def draw_labels(self, z: Floats, rng: np.random.Generator) -> Floats:
        return z + rng.standard_normal(len(z))

    @override
    def sums_above_tangents(self, shifts: Array, best: Array, y: Array) -> Array:
        return (shifts**2).sum(0) / 2
