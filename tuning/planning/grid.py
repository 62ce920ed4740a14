"""Settings laid out in advance: a grid, or an even spread."""

import math
import random
from collections.abc import Iterator

from nnag.methods.parameters import Setting, Value
from tuning.sweepfile.space import Range, SearchSpace

_POINTS_AT_ONCE = 512


def grid_size(space: SearchSpace, trials: int) -> int:
    """The number of settings in the grid for so many trials."""
    return math.prod(map(len, _axes(space, trials)))


def grid_settings(space: SearchSpace, trials: int, seed: int) -> Iterator[Setting]:
    """The whole grid in a seeded order, so that any part of it covers the space."""
    axes, size = _axes(space, trials), grid_size(space, trials)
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
    from scipy.stats import qmc  # half a second to import, and most sweeps never come here

    halton = qmc.Halton(len(space.searched), rng=0)
    for first in range(0, count, _POINTS_AT_ONCE):
        yield from map(space.at, halton.random(min(_POINTS_AT_ONCE, count - first)).tolist())


def _axes(space: SearchSpace, trials: int) -> list[tuple[Value, ...]]:
    """Ranges without `points` get the fewest that give the grid at least `trials` settings."""

    def axes_with(points: int) -> list[tuple[Value, ...]]:
        return [
            _axis(each, each.points or points) if isinstance(each, Range) else each
            for each in space.searched.values()
        ]

    low, high = 2, 2
    while math.prod(map(len, axes_with(high))) < min(trials, space.size) and high < 32 * trials:
        low, high = high + 1, 2 * high
    while low < high:
        middle = (low + high) // 2
        enough = math.prod(map(len, axes_with(middle))) >= min(trials, space.size)
        low, high = (low, middle) if enough else (middle + 1, high)
    return axes_with(high)


def _axis(span: Range, points: int) -> tuple[Value, ...]:
    return tuple(dict.fromkeys(span.at(index / (points - 1)) for index in range(points)))
