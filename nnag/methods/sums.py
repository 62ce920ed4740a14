"""Partial sums of i^-alpha, in constant time for any length."""

import numpy as np
from numpy.typing import ArrayLike

from nnag.arrays import Floats

_EXACT_TERMS = 32
# B_2j / (2j)!. Four terms of the Euler-Maclaurin series reach rounding from 32 on.
_BERNOULLI = (1 / 12, -1 / 720, 1 / 30240, -1 / 1209600)


def power_sum(k: ArrayLike, alpha: float) -> Floats:
    """1^-alpha + … + k^-alpha. Past the first terms it is smooth in k, so k need not be whole."""
    k = np.asarray(k, dtype=float)
    exact = np.concatenate([[0.0], np.cumsum(np.arange(1.0, _EXACT_TERMS + 1) ** -alpha)])
    far = np.maximum(k, _EXACT_TERMS)
    span = np.log(far / _EXACT_TERMS)
    growth = span if alpha == 1 else np.expm1((1 - alpha) * span) / (1 - alpha)
    tail = _EXACT_TERMS ** (1 - alpha) * growth
    tail += _end_correction(far, alpha) - _end_correction(float(_EXACT_TERMS), alpha)
    return exact[np.minimum(k, _EXACT_TERMS).astype(int)] + tail


def _end_correction(k: Floats | float, alpha: float) -> Floats | float:
    weights, derivative = [], -alpha
    for order, weight in enumerate(_BERNOULLI):
        weights.append(weight * derivative)
        derivative *= (alpha + 2 * order + 1) * (alpha + 2 * order + 2)
    inverse = 1 / k
    square = inverse * inverse
    total: Floats | float = weights.pop()
    for weight in reversed(weights):  # Horner's rule, as k may be every step of a run
        total = total * square + weight
    return (0.5 + total * inverse) * k**-alpha
