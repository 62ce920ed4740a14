"""Intervals for means over seeds, and a paired test of one mean against another.

Gaps are compared by ratio and errors by difference. For a ratio the t-interval is taken on the
logarithm of the mean (the delta method), so that it stays positive.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from nnag.arrays import Floats

LEVEL = 0.05


@dataclass(frozen=True)
class Interval:
    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Scale:
    is_ratio: bool

    def position(self, value: float) -> float:
        return math.log(max(value, 1e-300)) if self.is_ratio else value

    def value(self, position: float) -> float:
        return math.exp(min(position, 700)) if self.is_ratio else position

    def interval(self, samples: Floats) -> Interval:
        """95%, for the mean."""
        return self._around(*self._parts(samples), LEVEL)

    def contrast(self, worse: Floats, better: Floats, comparisons: int) -> Interval:
        """The paired ratio or difference of means. All `comparisons` hold together at 95%."""
        (first, first_shifts), (second, second_shifts) = self._parts(worse), self._parts(better)
        return self._around(first - second, first_shifts - second_shifts, LEVEL / comparisons)

    def _parts(self, samples: Floats) -> tuple[float, Floats]:
        """The mean's position, and how far each seed pulls it."""
        mean = float(samples.mean())
        return self.position(mean), samples / max(mean, 1e-300) if self.is_ratio else samples

    def _around(self, centre: float, shifts: Floats, level: float) -> Interval:
        seeds = len(shifts)
        reach = float(stdtrit(seeds - 1, 1 - level / 2) * shifts.std(ddof=1) / np.sqrt(seeds))
        return Interval(self.value(centre), self.value(centre - reach), self.value(centre + reach))


RATIO, DIFFERENCE = Scale(is_ratio=True), Scale(is_ratio=False)
