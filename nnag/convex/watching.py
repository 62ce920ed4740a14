"""The windows of a convex trial: a few coordinates for the audit, and every seed's noise."""

from typing import NamedTuple

import numpy as np

from nnag.arrays import Floats
from nnag.measurements import (
    WATCHED,
    Noise,
    WindowRecord,
    Windows,
    as_windows,
    deviation,
    window_draws,
)
from nnag.methods.budget import StepPlan
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Setting
from nnag.trace import TaskFacts

_ROUNDING = 1e-13  # of a gradient, relative to the terms that it is a sum of
_TOO_SMALL_TO_SQUARE = 1e-200
_BY_COORDINATE = ("x", "v", "g", "next_x", "next_v")


class SeenStep(NamedTuple):
    """One trial's step, by seed and feature."""

    x: Floats
    v: Floats
    g: Floats
    next_x: Floats
    next_v: Floats
    true_gradient: Floats  # ∇f(x)
    moments: Floats  # by seed: the mean square of one sample's gradient at x


class ConvexWatch:
    """Gathers one trial's windows, as its seeds take their turns."""

    def __init__(
        self, facts: TaskFacts, method: Method, setting: Setting, step_plan: StepPlan, seeds: range
    ) -> None:
        assert method.rule
        self._facts, self._source, self._setting, self._seeds = facts, method.source, setting, seeds
        self._per_step = method.rule.gradients_per_step
        boundaries = [step_plan.period * self._per_step]
        boundaries += [step_plan.epoch] if method.source is Source.SVRG else []
        self.draws = window_draws(step_plan.steps * self._per_step, boundaries)
        self._records: list[WindowRecord] = []
        self._watched: list[tuple[int, int]] = []  # in the present window
        self._noise_sum = np.zeros(facts.features)
        # For each gradient: ‖e‖², ⟨e, ∇f⟩, ‖∇f‖², and the mean square of one sample's.
        self._products: list[Floats] = []

    def see(self, draw: int, first: int, step: SeenStep, given: dict[str, float]) -> None:
        """`step` has the seeds from the `first` on. `given` has more columns for a user's rule."""
        noise, true = step.g - step.true_gradient, step.true_gradient
        squares, true_squares = _products(noise, noise), _products(true, true)
        smoothness = self._facts.true_smoothness or self._facts.smoothness
        sizes = np.sqrt(step.moments) + smoothness * np.sqrt(_products(step.x, step.x))
        lengths = np.sqrt(squares)
        if draw - 1 not in self.draws:
            self._watched = self._choose(first, step.g)
        for row, coordinate in self._watched:
            record = {"draw": draw, "seed": self._seeds[first + row], "coordinate": coordinate}
            values = {name: getattr(step, name)[row, coordinate] for name in _BY_COORDINATE}
            by_seed = {"noise": lengths[row], "gradient_size": sizes[row]}
            self._records.append(record | values | by_seed | given)

        lost = lengths <= _ROUNDING * sizes  # as on a run that has gone very far out
        noise[lost], squares[lost] = 0, 0
        self._noise_sum += noise.sum(axis=0)
        self._products.append(
            np.stack([squares, _products(noise, true), true_squares, step.moments])
        )

    def windows(self, steps: int) -> Windows | None:
        """Those in the first so many steps."""
        records = [each for each in self._records if int(each["draw"]) <= steps * self._per_step]
        return as_windows(sorted(records, key=lambda each: (each["draw"], each["seed"])))

    def noise(self, variance: float) -> Noise | None:
        """For a run that has not overflowed, and whose bounds take this σ²."""
        squares, along, true_squares, moments = np.concatenate(self._products, axis=1)
        expected = np.full_like(squares, variance)  # at least each gradient's mean of ‖e‖²
        if self._source is Source.MINIBATCH:
            added = self._facts.features * np.float64(self._setting.get("noise", 0)) ** 2
            expected = moments / self._setting["batch"] + added
        along[true_squares < _TOO_SMALL_TO_SQUARE] = 0
        # The squares that were drawn would not do alone: they miss a rare, large sample.
        mean_variance = (squares + 2 * expected).mean() / 3
        variance_along = (along**2 + 2 * expected * true_squares).sum() / 3
        count, weight = len(squares), true_squares.sum() or 1.0
        if not np.isfinite(squares.mean()):
            return None
        return Noise(
            gradients=count,
            mean_square=float(squares.mean()),
            deviation=float(deviation(squares)),
            bias=float(np.linalg.norm(self._noise_sum / count)),
            bias_error=float(np.sqrt(mean_variance / count)),
            scale_bias=float(along.sum() / weight),
            scale_bias_error=float(np.sqrt(variance_along) / weight),
        )

    def _choose(self, first: int, g: Floats) -> list[tuple[int, int]]:
        """Of the `WATCHED` pairs of a seed and a coordinate, those in this turn, as places in g."""
        chosen = []
        for number in range(WATCHED):
            row = number * (len(self._seeds) - 1) // (WATCHED - 1) - first
            if 0 <= row < len(g):
                # Loops go wrong at their ends, and a wrong factor shows best on a large gradient.
                sizes = np.nan_to_num(np.abs(g[row]), nan=-1)
                largest = int(sizes.argmax())
                sizes[largest] = -2
                chosen.append((row, [0, largest, int(sizes.argmax()), g.shape[1] - 1][number]))
        return list(dict.fromkeys(chosen))


def _products(first: Floats, second: Floats) -> Floats:
    """Each seed's inner product."""
    return np.einsum("sf,sf->s", first, second)
