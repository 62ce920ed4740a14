"""What a loss is: a convex function ℓ(z, y) of a prediction z = a·x, for a label y."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from nnag.arrays import Floats, Matrix
from nnag.convex.elementwise import Array
from nnag.data.options import LabelKind


class Loss(ABC):
    """Every method, gradient source and verdict follows from the abstract members.

    Predictions and labels are NumPy arrays or torch tensors that broadcast together.
    """

    label_kind: LabelKind
    curvature_bound: float  # on the second derivative in z, from which L follows
    # The most by which two values of ℓ' for one label can differ. Since ℓ' comes as near to 0 as
    # one likes, this bounds |ℓ'| too. Where it is finite, σ² is known before a run.
    derivative_span: float = math.inf

    @staticmethod
    @abstractmethod
    def value(z: Array, y: Array) -> Array:
        """ℓ(z, y), which is never below 0."""

    @staticmethod
    @abstractmethod
    def derivative(z: Array, y: Array) -> Array:
        """ℓ'(z, y), in z. The kernel is compiled for it.

        So it may use only + − * / **, abs, numbers, and `where_negative` and `exp_minus_abs`.
        """

    @staticmethod
    @abstractmethod
    def second_derivative(z: Floats, y: Floats) -> Floats:
        """ℓ''(z, y), for the Newton steps that find x*."""

    @abstractmethod
    def draw_labels(self, z: Floats, rng: np.random.Generator) -> Floats:
        """Synthetic labels, for the predictions of a planted model."""

    def why_no_minimiser(self, features: Matrix, labels: Floats, x: Floats) -> str | None:
        """The reason, if the mean loss on this data has no minimiser without a penalty.

        `x` is where Newton's method stopped, at the loss's infimum to rounding.
        """
        return None

    def sums(self, z: Array, y: Array) -> Array:
        """For z[sample, point]: each point's sum of losses."""
        return self.value(z, y).sum(0)

    def sums_and_derivatives(self, z: Array, y: Array) -> tuple[Array, Array]:
        """`sums`, and ℓ'. It may overwrite z."""
        return self.sums(z, y), self.derivative(z, y)

    def narrow_sums(self) -> Callable[..., Floats] | None:
        """Return a compiled pass over dense data with few features, if the loss has one.

        `losses/logistic_narrow.py` shows its arguments.
        """
        return None

    def sums_above_tangents(self, shifts: Array, best: Array, y: Array) -> Array:
        """Each point's sum of ℓ(best + shift) − ℓ(best) − ℓ'(best)·shift, which is its gap.

        A formula without the subtractions keeps the digits of gaps below the rounding of f.
        """
        rise = self.value(best + shifts, y) - self.value(best, y)
        return abs(rise - self.derivative(best, y) * shifts).sum(0)
