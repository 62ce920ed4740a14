"""What `auto` knows before it has a result: where to begin, and how far to look from there."""

import itertools
import math
from collections.abc import Iterator, Mapping

import numpy as np

from nnag.arrays import Floats
from nnag.methods.parameters import Setting
from tuning.core.trials import Proposal, ProposedBy
from tuning.planning.coordinates import MIX, SIZE, Axis, Point
from tuning.planning.plan import Plan
from tuning.planning.theorem_region import requires_theorem, theorem_limits
from tuning.search.fitting import Params
from tuning.search.transfer import Guess, guesses_for
from tuning.sweepfile.space import Range, SearchSpace

_UNIT_OF_A_RANGE = 0.25  # of its span, where nothing has been learned of it
_LEAST_UNIT = 0.04
_SPREAD_OF_THE_SHAPE = 0.7  # around the first guess, in the frame. The size moves by about 1.
_JITTER = 0.1
_TRIED_EARLY = 0.1  # the chance that a choice of words needs, to be among the first settings


class Starts:
    """The first settings of one search, and a frame in which the good ones lie in a round patch.

    The frame's origin is the first guess, and a step of 1 is about as far as such a guess is off.
    A **place** is a position in it, together with the number of each word that is chosen.
    """

    def __init__(self, plan: Plan, space: SearchSpace, seed: int) -> None:
        limits = theorem_limits(plan.facts.smoothness) if requires_theorem(plan, space) else {}
        self.coordinates = plan.coordinates(space, limits)
        self.words = [axis for axis in self.coordinates.axes if not axis.is_ordered]
        # The size and the mix come last, so that the frame slants them and no axis with limits.
        ordered = (axis for axis in self.coordinates.axes if axis.is_ordered)
        self.axes = sorted(ordered, key=lambda axis: {MIX: 1, SIZE: 2}.get(axis.name, 0))
        self._middle = space.at([0.5] * len(space.searched))
        self._guesses = guesses_for(plan, self.coordinates, self._middle)
        self._frames: dict[tuple[float, ...], tuple[Floats, Floats]] = {}
        self._points = self._first_points(np.random.default_rng(seed))
        # A search begins inside the ranges that the user has given, even if it may leave them.
        given = {
            name: (span.low, span.high)
            for name, span in space.searched.items()
            if isinstance(span, Range) and name in plan.file.keys_given(space.label)
        }
        self._first_coordinates = self.coordinates.within(given)

    @property
    def needed(self) -> int:
        """How many are needed, before a model is the better guide."""
        learned = self._learned(next(iter(self._guesses), None))
        return max(3, 2 + len(self.axes) - len(learned))

    def next(self, shorter_by: float = 0) -> Proposal:
        """The next one. `shorter_by` is the logarithm of a factor to divide its step by."""
        point = next(self._points)
        is_guided = any(guess.best or guess.words for guess in self._guesses)
        by = ProposedBy.TRANSFER if is_guided else ProposedBy.SPREAD
        if not (shorter_by and SIZE in point):
            return Proposal(self._first_coordinates.setting(point), by)
        return Proposal(self.coordinates.setting(point | {SIZE: point[SIZE] - shorter_by}), by)

    def place_of(self, setting: Setting) -> Params:
        """Where a setting lies in the frame."""
        point = self.coordinates.point(setting)
        origin, units = self._frame(point)
        position = np.linalg.solve(units, self._vector(point) - origin)
        return point | self._named(position.astype(float))

    def setting_at(self, place: Params) -> Setting:
        """The reverse of `place_of`, as far as the ranges allow."""
        origin, units = self._frame(place)
        return self.coordinates.setting(place | self._named(origin + units @ self._vector(place)))

    def limits(self, words: Mapping[str, float]) -> dict[str, tuple[float, float]]:
        """The least and the largest position in the frame, on each ordered axis."""
        origin, units = self._frame(words)
        return {
            axis.name: ((axis.least - zero) / unit, (axis.most - zero) / unit)
            for axis, zero, unit in zip(self.axes, origin, np.diag(units), strict=True)
        }

    def _first_points(self, rng: np.random.Generator) -> Iterator[Point]:
        """The best guess for each likely word, and then pairs to opposite sides."""
        guess = next(iter(self._guesses), None)
        known = [*guess.words, *guess.best] if guess else []
        first, spread = self._point_of(guess), self._even_spread(rng)
        units = self._frame(first)[1]

        def moved(offset: Floats) -> Point:
            return first | self._named(self._vector(first) + units @ offset)

        yield moved(rng.normal(0, _JITTER, len(units)))  # so that no two searches share a trial
        yield from (self._point_of(g) for g in self._guesses[1:] if g.chance >= _TRIED_EARLY)
        for pair in itertools.count():
            offset = rng.normal(0, _SPREAD_OF_THE_SHAPE, len(units))
            offset[-1:] = rng.choice([-1, 1]) * rng.uniform(0.8, 1.2 + pair / 4)
            for near in (moved(offset), moved(-offset)):
                rest = next(spread) if len(known) < len(first) else {}
                yield rest | {name: near[name] for name in known}

    def _even_spread(self, rng: np.random.Generator) -> Iterator[Point]:
        """For the axes of which nothing has been learned."""
        from scipy.stats import qmc  # half a second to import

        halton = qmc.Halton(len(self.coordinates.axes), rng=rng)
        while True:
            [shares] = halton.random(1)
            for each in (shares, 1 - shares):
                yield self.coordinates.point(self.coordinates.space.at(each.tolist()))

    def _point_of(self, guess: Guess | None) -> Point:
        """The guess on the axes that it speaks of, and the middle of the others."""
        point = self.coordinates.point({**self._middle, **(guess.words if guess else {})})
        for axis in self._learned(guess):
            assert guess
            point[axis.name] = min(max(guess.best[axis.name], axis.least), axis.most)
        return point

    def _learned(self, guess: Guess | None) -> list[Axis]:
        return [axis for axis in self.axes if guess and axis.name in guess.best]

    def _frame(self, words: Mapping[str, float]) -> tuple[Floats, Floats]:
        """Its origin for these words, and a triangle whose columns are its unit steps."""
        key = tuple(words[axis.name] for axis in self.words)
        if key not in self._frames:
            chosen = {axis.name: axis.value(words[axis.name]) for axis in self.words}
            fitting = [each for each in self._guesses if each.words.items() <= chosen.items()]
            guess = next(iter(fitting + self._guesses), None)
            self._frames[key] = self._vector(self._point_of(guess)), self._units(guess)
        return self._frames[key]

    def _units(self, guess: Guess | None) -> Floats:
        units = np.diag([_UNIT_OF_A_RANGE * axis.span for axis in self.axes])
        if not (guess and (learned := self._learned(guess))):
            return units
        misses = np.column_stack([guess.misses[axis.name] for axis in learned])
        least = np.array([_LEAST_UNIT * axis.span for axis in learned])
        covariance = misses.T @ misses / len(misses) + np.diag(least**2)
        triangle = np.linalg.cholesky(covariance)
        has_limits = [math.isfinite(axis.least) for axis in learned]
        triangle[has_limits] = np.diag(np.sqrt(np.diag(covariance)))[has_limits]
        places = [self.axes.index(axis) for axis in learned]
        units[np.ix_(places, places)] = triangle
        return units

    def _vector(self, point: Mapping[str, float]) -> Floats:
        return np.array([point[axis.name] for axis in self.axes], dtype=float)

    def _named(self, vector: Floats) -> Point:
        return {axis.name: x for axis, x in zip(self.axes, vector.tolist(), strict=True)}
