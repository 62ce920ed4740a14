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
    """An estimate, and the ends of its confidence interval."""

    value: float
    low: float
    high: float


@dataclass(frozen=True)
class Scale:
    """How two objectives are compared: by their ratio, or by their difference."""

    is_ratio: bool

    def position(self, value: float) -> float:
        """Where a value lies on the scale, so that comparing two values is a subtraction."""
        return math.log(max(value, 1e-300)) if self.is_ratio else value

    def value(self, position: float) -> float:
        """The value that lies at a position, kept finite. It undoes `position`."""
        return math.exp(min(position, 700)) if self.is_ratio else position

    def interval(self, samples: Floats) -> Interval:
        """The mean of one sample for each seed, with its 95% interval."""
        return self._around(*self._parts(samples), LEVEL)

    def contrast(self, worse: Floats, better: Floats, comparisons: int) -> Interval:
        """The ratio or difference of two means whose samples are paired by seed.

        The interval is widened by Bonferroni's correction, so that `comparisons` such intervals
        all hold together at 95%.
        """
        first, first_shifts = self._parts(worse)
        second, second_shifts = self._parts(better)
        return self._around(first - second, first_shifts - second_shifts, LEVEL / comparisons)

    def _parts(self, samples: Floats) -> tuple[float, Floats]:
        """The mean's position, and how far each seed pulls it."""
        mean = float(samples.mean())
        shifts = samples / max(mean, 1e-300) if self.is_ratio else samples
        return self.position(mean), shifts

    def _around(self, centre: float, shifts: Floats, level: float) -> Interval:
        seeds = len(shifts)
        reach = float(stdtrit(seeds - 1, 1 - level / 2) * shifts.std(ddof=1) / np.sqrt(seeds))
        return Interval(self.value(centre), self.value(centre - reach), self.value(centre + reach))


RATIO, DIFFERENCE = Scale(is_ratio=True), Scale(is_ratio=False)
