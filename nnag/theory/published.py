"""Each built-in rule's update as it was published, for the audit to check runs against.

This repeats `nnag/methods/builtin/` on purpose, and may import nothing that a run is computed
with. A mistake there cannot then vouch for itself here.
"""

import math
from collections.abc import Callable, Mapping
from functools import lru_cache, partial
from typing import Any, NamedTuple

import numpy as np

_ADDED_TERMS = 4096


class Step(NamedTuple):
    """One coordinate at the step that draws the gradient g_k at x_k."""

    k: int  # counted from the last restart
    previous_k: int  # that of the step before, whose w is still to be applied; 0 at the start
    x: float
    v: float  # v_{k−1}
    g: float
    next_v: float  # v_k


class Equation(NamedTuple):
    """One line of an update, with the terms whose sum is its left side."""

    text: str
    terms: list[float]


class Equations(NamedTuple):
    """The equations for v_k and for x_{k+1}."""

    v: Equation | None  # None for a method without a v
    x: Equation


Transcription = Callable[[Step, Mapping[str, Any], float], Equations]  # of a step, a setting and L


def scheduled(step: int, steps: int, schedule: str, warmup: float) -> float:
    """The factor on the gradient at a step of a run, counted from 1, as the manual defines it."""
    rising = warmup if warmup >= 1 else warmup * steps
    if step <= rising:
        return step / rising
    done = max(step - 1 - rising, 0) / (steps - rising)
    return {"constant": 1, "linear": 1 - done, "cosine": math.cos(math.pi * done / 2) ** 2}[
        schedule
    ]


def recurrence(step: Step, r: float, h: float, w: float) -> Equations:
    """The two lines that NNAG, NAG and a user's rule share. `w` is that of the step before."""
    return Equations(
        Equation("v_k = v_{k−1} − w_{k−1} g_k", [step.v, -w * step.g]),
        Equation(
            "x_{k+1} = (x_k + r_k v_k − h_k g_k) / (1 + r_k)",
            [term / (1 + r) for term in (step.x, r * step.next_v, -h * step.g)],
        ),
    )


def _nnag(step: Step, setting: Mapping[str, Any], smoothness: float) -> Equations:
    """The paper's section 5."""
    s, t = _step_size(step.k, setting["c"], setting["alpha"])
    last_s, last_t = _step_size(step.previous_k, setting["c"], setting["alpha"])
    beta, root = setting["beta"], math.sqrt(smoothness)
    w = (last_t * last_s + 2 * last_s * beta / root) / 2
    return recurrence(step, 2 * s / t, beta * s / root, w)


def _modified_nnag(step: Step, setting: Mapping[str, Any], smoothness: float) -> Equations:
    """The paper's Theorem 5.2."""
    s, t = _step_size(step.k, setting["c"], setting["alpha"])
    last_s, last_t = _step_size(step.previous_k, setting["c"], setting["alpha"])
    w = last_t * last_s / 2 + last_s * last_s
    return recurrence(step, 2 * s / t, s / math.sqrt(smoothness), w)


def _nag(step: Step, setting: Mapping[str, Any], smoothness: float) -> Equations:
    """The paper's section 3."""
    lr = setting["lr"]
    return recurrence(step, 2 / step.k, lr, step.previous_k * lr / 2 + lr)


def _gradient_descent(step: Step, setting: Mapping[str, Any], smoothness: float) -> Equations:
    size = setting["lr"] * step.k ** -setting["decay"]
    return Equations(None, Equation("x_{k+1} = x_k − lr g_k / k^decay", [step.x, -size * step.g]))


def _averaged_sgd(step: Step, setting: Mapping[str, Any], smoothness: float) -> Equations:
    """Its mean is x + (v − x)/W_k, where W_k is the total weight of the first k iterates."""
    descent = setting["lr"] * step.k ** -setting["decay"] * step.g
    weight = math.comb(step.k + setting["power"], setting["power"] + 1)
    return Equations(
        Equation(
            "v_k = v_{k−1} + (W_k − 1) lr g_k / k^decay", [step.v, weight * descent, -descent]
        ),
        _gradient_descent(step, setting, smoothness).x,
    )


def _per_fe_c(step: Step, setting: Mapping[str, Any], smoothness: float) -> Equations:
    """Laborde and Oberman's method. Its windows hold the look-ahead point y in place of x."""
    s, t = _step_size(step.k, setting["c"], 0.75)
    next_s, next_t = _step_size(step.k + 1, setting["c"], 0.75)
    share, descent = 2 * next_s / next_t, s / math.sqrt(smoothness) * step.g
    return Equations(
        Equation("v_k = v_{k−1} − s_k t_k g_k / 2", [step.v, -s * t / 2 * step.g]),
        Equation(
            "y_{k+1} = x + 2 s_{k+1} (v_k − x) / t_{k+1}, for x = y_k − s_k g_k / √L",
            [step.x, -descent, share * step.next_v, -share * step.x, share * descent],
        ),
    )


def _rate_matching(
    step: Step, setting: Mapping[str, Any], smoothness: float, shift: int
) -> Equations:
    """The paper's section 4. Here `step.k` counts gradients, of which each step draws two."""
    lr, k = setting["lr"], (step.k + 1) // 2
    if step.k % 2:
        return Equations(
            Equation("z is kept while y_k is formed", [step.v]),
            Equation("y_k = x_k − lr ∇f(x_k)", [step.x, -lr * step.g]),
        )
    weight = f"(k + {shift})" if shift else "k"
    return Equations(
        Equation(
            f"z_k = z_{{k−1}} − lr {weight} ∇f(y_k) / 2", [step.v, -lr * (k + shift) / 2 * step.g]
        ),
        Equation(
            "x_{k+1} = (2 z_k + k y_k) / (k + 2)",
            [2 / (k + 2) * step.next_v, k / (k + 2) * step.x],
        ),
    )


class Published(NamedTuple):
    """What the audit knows of a method."""

    update: Transcription
    gradients_per_step: int = 1


PUBLISHED = {
    "nnag": Published(_nnag),
    "nnag+sgd": Published(_nnag),
    "nnag+svrg": Published(_nnag),
    "modified-nnag": Published(_modified_nnag),
    "nag": Published(_nag),
    "sgd": Published(_gradient_descent),
    "svrg": Published(_gradient_descent),
    "restarting-svrg": Published(_gradient_descent),
    "saga": Published(_gradient_descent),
    "averaged-sgd": Published(_averaged_sgd),
    "perturbed-gd": Published(_gradient_descent),
    "per-fe-c": Published(_per_fe_c),
    "rate-matching": Published(partial(_rate_matching, shift=0), 2),
    "perturbed-rate-matching": Published(partial(_rate_matching, shift=2), 2),
}


def _step_size(k: int, c: float, alpha: float) -> tuple[float, float]:
    """s_k = c/k^α and t_k = s_1 + … + s_k, which are 0 before the first step."""
    return (c * k**-alpha, c * sum_of_powers(k, alpha)) if k else (0.0, 0.0)


@lru_cache(maxsize=256)
def sum_of_powers(k: int, alpha: float) -> float:
    """1^−α + … + k^−α. Beyond the first terms it is the midpoint rule, read backwards."""
    if k <= _ADDED_TERMS:
        return float((np.arange(1.0, k + 1) ** -alpha).sum())
    low, high, rise = _ADDED_TERMS + 0.5, k + 0.5, 1 - alpha
    logarithm = math.log(high / low)
    integral = low**rise * math.expm1(rise * logarithm) / rise if rise else logarithm
    correction = alpha * (high ** (-alpha - 1) - low ** (-alpha - 1)) / 24
    return sum_of_powers(_ADDED_TERMS, alpha) + integral + correction
