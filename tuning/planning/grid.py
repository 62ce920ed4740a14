"""Settings laid out in advance: a grid, or an even spread."""

import bisect
import itertools
import math
import random
from collections.abc import Iterator
from functools import lru_cache

from nnag.methods.parameters import Setting, Value
from tuning.sweepfile.space import Range, SearchSpace

_POINTS_AT_ONCE = 512


class Axis:
    """The different values at evenly spaced points of a range. None is worked out until asked for.

    Where whole numbers lie closer than 1, the points round to every number there, some repeatedly.
    On a log scale that is the start of the range, and on a linear one all of it or none.
    """

    def __init__(self, span: Range, points: int) -> None:
        self._stepped = span if span.step else None
        if span.step:  # its steps are counted as whole numbers
            span = Range(0, round((span.high - span.low) / span.step), whole=True)
        self._span, self._last = span, points - 1
        self._crowded = self._first_wide_step() if span.whole else 0  # points before this one
        self._consecutive = int(self._point(self._crowded) - span.low) if self._crowded else 0

    def __len__(self) -> int:
        return self._consecutive + self._last + 1 - self._crowded

    def __getitem__(self, position: int) -> float:
        if position < self._consecutive:
            value = self._span.low + position
        else:
            value = self._point(self._crowded + position - self._consecutive)
        return self._stepped.at(value / self._span.high) if self._stepped else value

    def _point(self, index: int) -> float:
        return self._span.at(index / self._last)

    def _first_wide_step(self) -> int:
        """The first point that is over 1 from the next, or else the last."""
        low, high = self._span.low, self._span.high
        if not self._span.log:
            return 0 if high - low > self._last else self._last
        growth = math.log(high / low) / self._last
        first = math.ceil(-math.log(low * math.expm1(growth)) / growth)
        return min(max(first, 0), self._last)


def grid_size(space: SearchSpace, trials: int) -> int:
    """The number of settings in the grid for so many trials."""
    return math.prod(map(len, _axes(space, trials)))


def grid_settings(space: SearchSpace, trials: int, seed: int) -> Iterator[Setting]:
    """The whole grid in a seeded order, so that any part of it covers the space."""
    axes = _axes(space, trials)
    size = math.prod(map(len, axes))
    rng, moved = random.Random(seed), dict[int, int]()
    for taken in range(size):  # a Fisher-Yates shuffle that never builds the list
        chosen = rng.randrange(taken, size)
        index, moved[chosen] = moved.get(chosen, chosen), moved.get(taken, taken)
        values = {}
        for name, axis in zip(space.searched, axes, strict=True):
            index, position = divmod(index, len(axis))
            values[name] = axis[position]
        yield space.setting(values)


def spread_settings(space: SearchSpace, count: int) -> Iterator[Setting]:
    """`count` settings at Halton points, which fill the space evenly; or all, if it has fewer."""
    if space.size <= count:
        yield from grid_settings(space, count, 0)
        return
    dimensions = len(space.searched)
    first = _first_halton_points(dimensions)
    later = itertools.islice(_halton_points(dimensions), len(first), None)
    yield from map(space.at, itertools.islice(itertools.chain(first, later), count))


def _halton_points(dimensions: int) -> Iterator[list[float]]:
    from scipy.stats import qmc  # half a second to import, and most sweeps never come here

    halton = qmc.Halton(dimensions, rng=0)
    while True:
        yield from halton.random(_POINTS_AT_ONCE).tolist()


@lru_cache(maxsize=8)
def _first_halton_points(dimensions: int) -> list[list[float]]:
    """Kept, since `check` asks for them once for each method."""
    return list(itertools.islice(_halton_points(dimensions), _POINTS_AT_ONCE))


def _axes(space: SearchSpace, trials: int) -> list[Axis | tuple[Value, ...]]:
    dimensions = space.searched.values()
    ranges = tuple(each for each in dimensions if isinstance(each, Range))
    choices = math.prod(len(each) for each in dimensions if not isinstance(each, Range))
    points = _fewest_points(ranges, choices, min(trials, space.size), 32 * trials)
    return [_axis(each, points) if isinstance(each, Range) else each for each in dimensions]


@lru_cache(maxsize=64)
def _fewest_points(ranges: tuple[Range, ...], choices: int, wanted: float, most: int) -> int:
    """For each range without `points`, so that the grid has the wanted number of settings."""

    def is_enough(points: int) -> bool:
        return choices * math.prod(len(_axis(each, points)) for each in ranges) >= wanted

    low, high = 2, 2
    while not is_enough(high) and high < most:
        low, high = high + 1, 2 * high
    return low + bisect.bisect_left(range(low, high), True, key=is_enough)


def _axis(span: Range, points: int) -> Axis:
    return Axis(span, span.points or points)
