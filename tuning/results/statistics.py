"""Intervals for means, and paired tests of one mean against another.

Gaps are compared by ratio and errors by difference. Over seeds a ratio's t-interval is taken on the
logarithm of the mean (the delta method), since the theory speaks of mean gaps. Over searches it is
taken on the mean of the logarithms, so that one poor search does not outweigh the rest.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import bdtr, betaincinv, stdtrit

from nnag.arrays import Floats

LEVEL = 0.05
FEWEST_SEEDS = 3  # for an interval. From two it would reach 12.7 standard errors to each side.
# A score such as an error rate moves in steps, so fewer samples than this may all agree by chance.
_FEWEST_WITHOUT_SPREAD = 5
_FLOAT32_NOISE = 1e-5  # relative, in a difference of two scores


@dataclass(frozen=True)
class Interval:
    """An estimate, and the ends of its confidence interval."""

    value: float
    low: float = -math.inf
    high: float = math.inf

    @property
    def ends(self) -> list[float] | None:
        """The two ends, or None where there were too few samples for an interval."""
        return [self.low, self.high] if math.isfinite(self.low) else None

    def within(self, least: float, most: float) -> "Interval":
        """Cut to the values that the quantity can take, which cannot lose the true one."""
        return (
            Interval(self.value, max(self.low, least), min(self.high, most)) if self.ends else self
        )


@dataclass(frozen=True)
class Scale:
    """How two objectives are compared: by their ratio, or by their difference."""

    is_ratio: bool
    least: float = -math.inf  # that an objective can be
    most: float = math.inf

    def that_holds(self, values: Floats) -> "Scale":
        """The same scale, without any limit that one of these values lies beyond."""
        values = values[np.isfinite(values)]
        least = -math.inf if (values < self.least).any() else self.least
        return Scale(self.is_ratio, least, math.inf if (values > self.most).any() else self.most)

    def position(self, value: float) -> float:
        """Place a value on the scale, so that comparing two values is a subtraction."""
        return math.log(max(value, 1e-300)) if self.is_ratio else value

    def value(self, position: float) -> float:
        """The value that lies at a position, kept finite. It undoes `position`."""
        return math.exp(min(position, 700)) if self.is_ratio else position

    def interval(self, samples: Floats) -> Interval:
        """The mean of one sample for each seed, with its 95% interval."""
        centre, shifts = self._parts(samples)
        if len(samples) < FEWEST_SEEDS:
            return Interval(self.value(centre))
        return self._around(centre, shifts, LEVEL).within(self.least, self.most)

    def contrast(self, worse: Floats, better: Floats, comparisons: int) -> Interval:
        """The ratio or difference of two means whose samples are paired by seed.

        The interval is widened by Bonferroni's correction, so that `comparisons` such intervals
        all hold together at 95%.
        """
        first, first_shifts = self._parts(worse)
        second, second_shifts = self._parts(better)
        if len(worse) < FEWEST_SEEDS:
            return Interval(self.value(first - second))
        return self._lead(first - second, first_shifts - second_shifts, comparisons)

    def interval_over_searches(self, results: Floats) -> Interval:
        """The mean of one result for each search, geometric for a ratio, with its 95% interval."""
        positions = self._positions(results)
        return self._around(float(positions.mean()), positions, LEVEL).within(self.least, self.most)

    def contrast_over_searches(self, worse: Floats, better: Floats, comparisons: int) -> Interval:
        """Do as `contrast` does, for results that are paired by repeat."""
        leads = self._positions(worse) - self._positions(better)
        return self._lead(float(leads.mean()), leads, comparisons)

    def _positions(self, values: Floats) -> Floats:
        return np.array([self.position(value) for value in values.tolist()])

    def _lead(self, centre: float, shifts: Floats, comparisons: int) -> Interval:
        span = self.most - self.least
        return self._around(centre, shifts, LEVEL / comparisons).within(-span, span)

    def _parts(self, samples: Floats) -> tuple[float, Floats]:
        """The mean's position, and how far each seed pulls it."""
        mean = float(samples.mean())
        shifts = samples / max(mean, 1e-300) if self.is_ratio else samples
        return self.position(mean), shifts

    def _around(self, centre: float, shifts: Floats, level: float) -> Interval:
        if (count := len(shifts)) < 2:
            return Interval(self.value(centre))
        spread = shifts.std(ddof=1)
        all_agree = not self.is_ratio and spread <= _FLOAT32_NOISE * abs(centre)
        if all_agree and count < _FEWEST_WITHOUT_SPREAD:
            return Interval(centre)
        reach = float(stdtrit(count - 1, 1 - level / 2) * spread / np.sqrt(count))
        return Interval(self.value(centre), self.value(centre - reach), self.value(centre + reach))


RATIO, DIFFERENCE = Scale(is_ratio=True), Scale(is_ratio=False)


def with_sampling(share: Interval, samples: int) -> Interval:
    """Widen the interval of a mean share of wrong samples, to cover the draw of those samples.

    Clopper and Pearson's binomial interval gives that part. It is too wide if anything, since seeds
    that miss different samples average some of that luck away. The two parts are independent, so on
    each side their reaches add in squares (the method of variance estimates recovery).
    """
    if not share.ends:
        return share
    wrong, right = share.value * samples, (1 - share.value) * samples
    low = float(betaincinv(wrong, right + 1, LEVEL / 2)) if wrong else 0.0
    high = float(betaincinv(wrong + 1, right, 1 - LEVEL / 2)) if right else 1.0
    below = math.hypot(share.value - share.low, share.value - low)
    above = math.hypot(share.high - share.value, high - share.value)
    return Interval(share.value, share.value - below, share.value + above).within(0.0, 1.0)


def no_lower_than(rounding: float, values: ArrayLike) -> Floats:
    """Raise values to the rounding level, if there is one. Below that they are only noise."""
    return np.maximum(values, rounding or -np.inf)


def sign_test(wins: int, losses: int, comparisons: int) -> bool:
    """Whether so many more wins than losses are beyond chance, with Bonferroni's correction."""
    return wins > losses and bool(2 * bdtr(losses, wins + losses, 0.5) < LEVEL / comparisons)
