"""Whether gaps above a bound on their expectation are more than chance."""

from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np
from scipy.special import stdtrit

from nnag.arrays import Floats, Integers
from nnag.measurements import deviation
from nnag.trace import mean_over_seeds

_ROUNDING = 1e-9
_FALSE_ALARMS = 0.01


class Verdict(StrEnum):
    """What a bound says of a run. docs/theory.md says when each is given."""

    HOLDS = "holds"
    VIOLATED = "violated"
    INCONCLUSIVE = "inconclusive"
    K0_NOT_REACHED = "k0-not-reached"
    OUTSIDE_HYPOTHESES = "outside-hypotheses"
    NOT_APPLICABLE = "not-applicable"
    UNVERIFIABLE = "unverifiable"
    NOTHING_TO_CHECK = "nothing-to-check"


# Those given where a bound does speak of the run.
CLAIMS = (Verdict.HOLDS, Verdict.INCONCLUSIVE, Verdict.VIOLATED)


@dataclass(frozen=True)
class Finding:
    """One bound's verdict on one run, with the bound at the steps where it was tested."""

    verdict: Verdict
    reasons: list[str] = field(default_factory=list)
    worst_ratio: float | None = None  # mean gap over bound; infinite after an overflow
    worst_k: int | None = None
    curve: dict[int, float] = field(default_factory=dict)

    def with_reason(self, reason: str) -> "Finding":
        """The same finding, with one more reason."""
        return replace(self, reasons=[*self.reasons, reason])


def weigh(
    steps: Integers,
    gaps: Floats,
    bounds: Floats,
    *,
    noisy: bool,
    hidden_deviation: Floats | None = None,
    rounding: float = 0.0,
) -> Finding | None:
    """Compare gaps with bounds, both by step and seed. None if no step has a finite bound.

    Where either holds a tally's mean in place of each seed's value, `hidden_deviation` is that
    tally's by step. A mean gap at or below `rounding` is within any bound.
    """
    mean_bound = mean_over_seeds(bounds)
    usable = np.isfinite(mean_bound) & (mean_bound >= 0)
    if not usable.any():
        return None
    steps, gaps = steps[usable], gaps[usable]
    bounds, mean_bound = bounds[usable], mean_bound[usable]
    hidden = np.zeros(len(steps)) if hidden_deviation is None else hidden_deviation[usable]
    mean_gap = mean_over_seeds(gaps)
    with np.errstate(all="ignore"):
        ratios = np.where(mean_gap > 0, mean_gap / np.maximum(mean_bound, rounding), 0.0)
    above = ratios > 1 + _ROUNDING
    if not above.any():
        verdict = Verdict.HOLDS
    elif (
        not noisy
        or ratios.max() > len(steps) / _FALSE_ALARMS  # Markov's inequality, for any seed count
        or _beyond_chance(gaps[above] - bounds[above], hidden[above], tests=len(steps))
    ):
        verdict = Verdict.VIOLATED
    else:
        verdict = Verdict.INCONCLUSIVE
    worst = int(np.argmax(ratios))
    curve = dict(zip(steps.tolist(), mean_bound.tolist(), strict=True))
    return Finding(verdict, [], float(ratios[worst]), int(steps[worst]), curve)


def _beyond_chance(excess: Floats, hidden_deviation: Floats, tests: int) -> bool:
    """A one-sided paired t-test at each step, corrected for the number of steps."""
    seeds = excess.shape[1]
    if seeds < 2:
        return False
    # The deviation of a sum is at most the sum of the deviations.
    error = (deviation(excess) + hidden_deviation) / np.sqrt(seeds)
    # Half of the allowance is held back, for Markov's test and for gaps that are not normal.
    threshold = stdtrit(seeds - 1, 1 - _FALSE_ALARMS / 2 / tests)
    return bool((excess.mean(axis=1) > threshold * error).any())
