"""The bounds on f(x_k) − f* of the methods that Theorem 5.1 does not cover.

In each, x_k is the iterate after k − 1 steps, and `distance` is ‖x_1 − x*‖².
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nnag.arrays import Floats
from nnag.methods.parameters import Setting
from nnag.theory.theorem import ROUNDING, failed_step_hypotheses


@dataclass(frozen=True)
class Bound:
    name: str
    value: Callable[[Floats, Floats, Setting, float], Floats]  # of k, distance, setting and σ²
    failed_hypotheses: Callable[[Setting, float], list[str]]  # of setting and L


def _nag(k: Floats, distance: Floats, setting: Setting, variance: float) -> Floats:
    return 2 * distance / (setting["lr"] * k * (k + 2))


def _nag_hypotheses(setting: Setting, smoothness: float) -> list[str]:
    failed = ["the gradients are noisy"] if setting["noise"] else []
    if setting["lr"] * smoothness > 1 + ROUNDING:
        failed.append(f"lr = {setting['lr']:.6g} is above 1/L = {1 / smoothness:.6g}")
    return failed


def _modified_nnag(k: Floats, distance: Floats, setting: Setting, variance: float) -> Floats:
    c, alpha = np.array([setting["c"], setting["alpha"]])
    slack = 1 - alpha
    rise = k**slack - 1
    if alpha == 0.75:
        noise = 16 * (1 + np.log(k)) + 32 + 6
    else:
        noise = (
            (4 * alpha - 2) / (slack**2 * (4 * alpha - 3))
            + 4 * (4 * alpha - 1) / (slack * (4 * alpha - 2))
            + 16 * alpha / (4 * alpha - 1)
        )
    weight = c**2 / (2 * slack) * (rise**2 / (2 * slack) + k**-alpha * rise)
    return (distance / 2 + c**4 * variance / 8 * noise) / weight


def laborde_oberman(
    k: Floats, distance: Floats, setting: Setting, variance: float, divisor: int = 8
) -> Floats:
    """Proposition 4.5 of Laborde and Oberman (2020). The code behind Figure 1 divides by 32."""
    c = np.float64(setting["c"])
    noise = c**2 * variance * (1 + np.log(np.maximum(k - 1, 1)))
    return (distance / (divisor * c**2) + noise) / (k**0.25 - 1) ** 2


OWN_BOUNDS = {
    "nag": Bound("Theorem 3.1", _nag, _nag_hypotheses),
    "modified-nnag": Bound(
        "Theorem 5.2",
        _modified_nnag,
        lambda setting, smoothness: failed_step_hypotheses(
            setting["c"], setting["alpha"], smoothness
        ),
    ),
    "per-fe-c": Bound(
        "Laborde and Oberman's bound",
        laborde_oberman,
        lambda setting, smoothness: failed_step_hypotheses(setting["c"], 0.75, smoothness),
    ),
}
