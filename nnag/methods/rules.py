"""Update rules. Each is three sequences (r, h, w) for one shared recurrence.

From x_1 = v_0, step k draws one gradient g_k at x_k, and

    v_k     = v_{k-1} − w_{k-1} g_k
    x_{k+1} = (x_k + r_k v_k − h_k g_k) / (1 + r_k)

The packed engine, the torch optimizers and the theory all read the rules from here.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from nnag.arrays import Floats
from nnag.methods.parameters import Setting
from nnag.methods.sums import power_sum


class Coefficients(NamedTuple):
    r: Floats
    h: Floats
    w: Floats


@dataclass(frozen=True)
class Rule:
    """`formula(k, setting, L)` gives the coefficients for k ≥ 1, and w also for k = 0."""

    formula: Callable[[Floats, Setting, float], Coefficients]
    # With two gradients a step, the formula's k counts gradients.
    gradients_per_step: int = 1
    # The recurrence runs in the look-ahead point y, and the method's iterate is y + r (y − v).
    looks_ahead: bool = False

    def factors(self, k: Floats, setting: Setting, smoothness: float) -> Floats:
        """Rows (mix, step, w) at k, for the update x ← x + mix (v − x) − step g."""
        with np.errstate(all="ignore"):
            r, h, w = np.broadcast_arrays(*self.formula(k, setting, smoothness))
            return np.stack([r / (1 + r), h / (1 + r), w])


def decaying_steps(k: Floats, c: float, alpha: float) -> tuple[Floats, Floats]:
    """s_k = c/k^alpha and t_k = s_1 + … + s_k, both 0 at k = 0."""
    return np.where(k > 0, c * np.maximum(k, 1) ** -alpha, 0), c * power_sum(k, alpha)


def _nnag(k: Floats, setting: Setting, smoothness: float) -> Coefficients:
    s, t = decaying_steps(k, setting["c"], setting["alpha"])
    b = setting["beta"] / smoothness**0.5
    return Coefficients(r=2 * s / t, h=b * s, w=s * (t + 2 * b) / 2)


def _modified_nnag(k: Floats, setting: Setting, smoothness: float) -> Coefficients:
    s, t = decaying_steps(k, setting["c"], setting["alpha"])
    return Coefficients(r=2 * s / t, h=s / smoothness**0.5, w=s * (t + 2 * s) / 2)


def _nag(k: Floats, setting: Setting, smoothness: float) -> Coefficients:
    s = setting["lr"]
    return Coefficients(r=2 / k, h=s, w=s * (k + 2) / 2)


def _gradient_descent(k: Floats, setting: Setting, smoothness: float) -> Coefficients:
    zero = np.zeros_like(k)
    return Coefficients(r=zero, h=setting["lr"] / k ** setting["decay"], w=zero)


def _per_fe_c(k: Floats, setting: Setting, smoothness: float) -> Coefficients:
    s, _ = decaying_steps(k, setting["c"], 0.75)
    s_next, t_next = decaying_steps(k + 1, setting["c"], 0.75)
    return Coefficients(
        r=2 * s_next / (t_next - 2 * s_next), h=s / smoothness**0.5, w=s_next * t_next / 2
    )


def _rate_matching(draw: Floats, setting: Setting, smoothness: float, shift: int) -> Coefficients:
    # An odd draw steps from x_k to y_k. The even one after it moves z, which is v, and averages.
    s, k, odd = setting["lr"], np.ceil(draw / 2), draw % 2
    return Coefficients(r=(1 - odd) * 2 / k, h=odd * s, w=odd * s * (k + shift) / 2)


NNAG = Rule(_nnag)
MODIFIED_NNAG = Rule(_modified_nnag)
NAG = Rule(_nag)
GRADIENT_DESCENT = Rule(_gradient_descent)
PER_FE_C = Rule(_per_fe_c, looks_ahead=True)
RATE_MATCHING = Rule(partial(_rate_matching, shift=0), gradients_per_step=2)
PERTURBED_RATE_MATCHING = Rule(partial(_rate_matching, shift=2), gradients_per_step=2)
