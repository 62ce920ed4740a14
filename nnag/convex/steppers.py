"""How a pack's x and v are advanced by a rule's factors, and the way that any device can take."""

from abc import ABC, abstractmethod
from typing import Generic

import numpy as np
from typing_extensions import override

from nnag.arrays import Floats
from nnag.convex.elementwise import Array, library_of
from nnag.convex.gradients import GradientSource, as_rows
from nnag.convex.stopwatch import Stopwatch
from nnag.convex.task import Function
from nnag.convex.watching import SeenStep
from nnag.theory.bound import Tallied

DRAWS_IN_A_BLOCK = 4096


class Stepper(ABC, Generic[Array]):
    """The iterates of a pack, by trial, seed and feature, and what is measured on them."""

    function: Function[Array]
    stopwatch: Stopwatch  # runs during the steps. What is only measured on them pauses it.
    draws_in_a_block = DRAWS_IN_A_BLOCK  # the most to give `advance` at once

    @abstractmethod
    def advance(self, first_draw: int, factors: Floats, watched: list[int]) -> list[SeenStep]:
        """Take one step for each of factors[draw, (mix, step, pending w, weight), trial].

        The weight is that of ‖g‖² in the tally. Returns the last step of each watched trial.
        """

    @abstractmethod
    def tallies(self, trials: list[int]) -> Array:
        """A copy, by trial and seed, which stays on the device."""

    @abstractmethod
    def clear_tally(self, trial: int) -> None:
        """Start a trial's sum of weighted squares again."""

    @abstractmethod
    def take_snapshot(self) -> None:
        """Make x the snapshot of SVRG."""

    @abstractmethod
    def _x(self, trials: list[int]) -> Array: ...

    @abstractmethod
    def _v(self, trials: list[int]) -> Array: ...

    def gaps(self, trials: list[int], overshoot: Floats | None = None) -> Floats:
        """At x, or at x + overshoot (x − v) for a rule whose iterate is not x."""
        points = self._x(trials)
        if overshoot is not None:
            ahead = self.function.array(overshoot[:, None, None])
            points = points + ahead * (points - self._v(trials))
        return self.function.numpy(self.function.gaps(as_rows(points))).reshape(len(trials), -1)

    def squared_distances(self, trials: list[int]) -> Floats:
        """‖v − x*‖²."""
        return self.function.numpy(((self._v(trials) - self.function.minimiser) ** 2).sum(-1))

    def _seen(self, trials: list[int], x: Array, v: Array, g: Array) -> list[SeenStep]:
        """For trials that have just taken a step from x and v with the gradient g."""
        with self.stopwatch.paused():
            true, moments = self.function.gradients_and_moments(as_rows(x))
            parts = [x, v, g, self._x(trials), self._v(trials)]
            parts += [true.reshape(x.shape), moments.reshape(x.shape[:2])]
            return [SeenStep(*each) for each in zip(*map(self.function.numpy, parts), strict=True)]


class ArrayStepper(Stepper[Array]):
    """Any gradient source, by whole-array operations in NumPy or on a torch device."""

    def __init__(
        self,
        function: Function[Array],
        source: GradientSource[Array],
        starts: Floats,
        tallied: Tallied | None,
    ) -> None:
        self.function = function
        self.stopwatch = Stopwatch(function.wait)
        self._source: GradientSource[Array] = source
        self.x: Array = function.array(starts.copy())
        self.v: Array = function.array(starts.copy())
        self._gradient_at_x: Array | None = None
        self._gradient_seconds = 0.0  # that it took
        self._tallied = tallied
        nothing_yet = np.inf if tallied is Tallied.LEAST_GRADIENT else 0.0
        self._tallies: Array = function.array(np.full(starts.shape[:2], nothing_yet))

    @override
    def advance(self, first_draw: int, factors: Floats, watched: list[int]) -> list[SeenStep]:
        for offset, row in enumerate(self.function.array(factors[..., None, None])):
            mix, step, pending, weight = row
            g = self._draw(first_draw + offset, weight[..., 0])
            if watched and offset == len(factors) - 1:
                began = self._x(watched), self._v(watched), g[watched]
            self.v -= pending * g
            self.x += mix * (self.v - self.x) - step * g
        return self._seen(watched, *began) if watched else []

    @override
    def tallies(self, trials: list[int]) -> Array:
        # A list as the index would have to be copied to the device first.
        return library_of(self.x).stack([self._tallies[trial] for trial in trials])

    @override
    def clear_tally(self, trial: int) -> None:
        self._tallies[trial] = 0

    @override
    def take_snapshot(self) -> None:
        self._source.take_snapshot(self.x)

    @override
    def gaps(self, trials: list[int], overshoot: Floats | None = None) -> Floats:
        if overshoot is not None or len(trials) < len(self.x):
            return super().gaps(trials, overshoot)
        # The next step may need the gradient here, and it shares most of its work with the gap.
        stopwatch = Stopwatch(self.function.wait)
        with stopwatch:
            gaps, gradients = self.function.gaps_and_gradients(as_rows(self.x))
        self._gradient_at_x = gradients.reshape(self.x.shape)
        self._gradient_seconds = stopwatch.seconds
        return self.function.numpy(gaps).reshape(len(trials), -1)

    def _draw(self, draw: int, weight: Array) -> Array:
        """The gradients at x, which are also counted in the tallies."""
        library, full = library_of(self.x), self._gradient_at_x
        self._gradient_at_x = None
        if full is not None and self._source.is_full:  # or a recorded step would seem to be free
            self.stopwatch.seconds += self._gradient_seconds
        if self._tallied is Tallied.LEAST_GRADIENT:
            full = self._source.full(self.x) if full is None else full
            squares = library.einsum("tsf,tsf->ts", full, full)
            self._tallies = library.minimum(self._tallies, squares)
        g = self._source.gradients(self.x, draw, full)
        if self._tallied is Tallied.WEIGHTED_SQUARES:
            self._tallies += weight * library.einsum("tsf,tsf->ts", g, g)
        return g

    def _x(self, trials: list[int]) -> Array:
        return self.x[trials]

    def _v(self, trials: list[int]) -> Array:
        return self.v[trials]
