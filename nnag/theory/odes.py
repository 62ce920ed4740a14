"""The paper's ODEs (section 2), with the Lyapunov functions of its appendices A.1 to A.3.

Each is integrated in its first-order form, which needs no Hessian:

    Ẋ = n(t) (V − X) − correction · ∇f(X)
    V̇ = −pull(t) ∇f(X) − friction · (V − X)

V is the vector inside the Lyapunov function's norm.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.integrate import solve_ivp

from nnag.arrays import Floats

Function = Callable[[Floats], Floats]


class SmoothFunction(Protocol):
    """What an ODE needs of f. Points are the rows of an array."""

    minimiser: Floats

    def gaps(self, points: Floats) -> Floats:
        """f − f*."""

    def gradients(self, points: Floats) -> Floats:
        """∇f."""


@dataclass(frozen=True)
class Trajectory:
    """A solution, at the times that were asked for."""

    times: Floats
    x: Floats  # by time and feature
    v: Floats
    gaps: Floats


@dataclass(frozen=True)
class Ode:
    """One of the ODEs, by the terms of its first-order form."""

    name: str
    n: Function
    correction: float
    pull: Function
    # The Lyapunov function is gap_weight (f − f*) + distance_weight/2 ‖V − x*‖².
    gap_weight: Function
    distance_weight: Function = np.ones_like
    friction: float = 0.0

    def integrate(self, task: SmoothFunction, x: Floats, v: Floats, times: Floats) -> Trajectory:
        """From X = x and V = v at the first of `times`, which is above 0 for a convex ODE."""

        def slope(t: Floats, state: Floats) -> Floats:
            x, v = np.split(state, 2)
            g = task.gradients(x[None])[0]
            return np.concatenate(
                [
                    self.n(t) * (v - x) - self.correction * g,
                    -self.pull(t) * g - self.friction * (v - x),
                ]
            )

        span, start = (times[0], times[-1]), np.concatenate([x, v])
        solution = solve_ivp(slope, span, start, "DOP853", t_eval=times, rtol=1e-11, atol=1e-14)
        xs, vs = np.split(solution.y.T, 2, axis=1)
        return Trajectory(times, xs, vs, task.gaps(xs))

    def lyapunov(self, task: SmoothFunction, path: Trajectory) -> Floats:
        """The Lyapunov function along a solution, which the paper proves does not grow."""
        distances = ((path.v - task.minimiser) ** 2).sum(axis=1)
        times = path.times
        return self.gap_weight(times) * path.gaps + self.distance_weight(times) * distances / 2


def low_resolution() -> Ode:
    """Ẍ + (3/t) Ẋ + ∇f = 0."""
    return Ode("low-resolution ODE", lambda t: 2 / t, 0.0, lambda t: t / 2, lambda t: t**2 / 4)


def first_high_resolution(step: float) -> Ode:
    """Ẍ + (3/t + √s ∇²f) Ẋ + (1 + √s/t) ∇f = 0, which models rate matching."""
    return Ode(
        "first high-resolution ODE", lambda t: 2 / t, step**0.5, lambda t: t / 2, lambda t: t**2 / 4
    )


def second_high_resolution(step: float) -> Ode:
    """Ẍ + (3/t + √s ∇²f) Ẋ + (1 + 3√s/t) ∇f = 0, which models NAG."""
    root = step**0.5
    return Ode(
        "second high-resolution ODE",
        lambda t: 2 / t,
        root,
        lambda t: t / 2 + root,
        lambda t: t**2 / 4 + root * t / 2,
    )


def strongly_convex(step: float, convexity: float) -> Ode:
    """Ẍ + (2√μ + √s ∇²f) Ẋ + (1 + √(μs)) ∇f = 0, which models NAG for a known μ."""
    rate = convexity**0.5
    return Ode(
        "strongly convex ODE",
        lambda t: rate + 0 * t,
        step**0.5,
        lambda t: 1 / rate + 0 * t,
        lambda t: np.exp(rate * t),
        lambda t: convexity * np.exp(rate * t),
        friction=rate,
    )


def strongly_convex_nag(
    task: SmoothFunction, x: Floats, step: float, convexity: float, steps: int
) -> Floats:
    """The iterates x_0 … x_steps of NAG with the constant momentum (1 − √(μs))/(1 + √(μs))."""
    root = (convexity * step) ** 0.5
    y, iterates = x, [x]
    for _ in range(steps):
        previous, y = y, x - step * task.gradients(x[None])[0]
        x = y + (1 - root) / (1 + root) * (y - previous)
        iterates.append(x)
    return np.array(iterates)
