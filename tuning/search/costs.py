"""Results as a model should see them: the lower the better, on a scale where they vary smoothly."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from nnag.arrays import Floats
from nnag.methods.parameters import Setting
from nnag.trace import Objective
from tuning.planning.plan import Plan
from tuning.search.curves import SAME_SHARE
from tuning.search.sampling import Observation
from tuning.sweepfile.space import SearchSpace

_SHARE_UNCUT = 0.75
# At rounding level, e times fewer passes count as a gap that is e^30 times as small.
_WEIGHT_OF_PASSES = 30


class _Curve(NamedTuple):
    """A trial's costs where its objective is defined, by the share of its budget."""

    shares: list[float]
    costs: list[float]


@dataclass(frozen=True)
class Costs:
    """Puts one search's results on that scale."""

    objective: Objective
    rounding: float  # the level at which a gap is lost in rounding
    passes_of: Callable[[Setting], float]  # what a whole trial costs

    @classmethod
    def for_search(cls, plan: Plan, space: SearchSpace) -> "Costs":
        """Make the scale for a search of this space."""

        def passes_of(setting: Setting) -> float:
            step_plan = plan.step_plan(space, setting)
            return float(step_plan.passes(step_plan.steps))

        return cls(plan.workload.objective, plan.facts.rounding, passes_of)

    def of(self, observations: Sequence[Observation]) -> Floats:
        """A cost for each, which is NaN where there is no result."""
        if self.objective.log_scale:
            return np.array([self._of_a_gap(each) for each in observations])
        # A loss spans decades as a gap does. A score that may be 0 or less has no logarithm.
        values = [each.outcome.objective for each in observations]
        values += [value for each in observations for value in each.outcome.curve]
        is_positive = all(value is None or math.isnan(value) or value > 0 for value in values)
        scale = math.log if is_positive and not self.objective.maximise else float
        curves = [_curve(each, scale) for each in observations]
        pairs = list(zip(observations, curves, strict=True))
        complete = [curve for each, curve in pairs if curve.costs and not each.pruned]
        return np.array(
            [_final(curve, complete) if each.pruned else _last(curve) for each, curve in pairs]
        )

    def _of_a_gap(self, observation: Observation) -> float:
        outcome = observation.outcome
        if outcome.objective is None:
            return math.nan
        cost = math.log(max(outcome.objective, self.rounding, 1e-300))
        if outcome.passes_to_target is not None:
            share = (1 + outcome.passes_to_target) / (1 + self.passes_of(observation.setting))
            cost += _WEIGHT_OF_PASSES * math.log(share)
        return cost


def _curve(observation: Observation, scale: Callable[[float], float]) -> _Curve:
    outcome = observation.outcome
    if outcome.objective is None:
        return _Curve([], [])
    costs = outcome.costs or [outcome.rank_key[0]]
    shares = outcome.shares or range(1, len(costs) + 1)
    defined = [row for row, cost in enumerate(costs) if not math.isnan(cost)]
    return _Curve([shares[row] for row in defined], [scale(costs[row]) for row in defined])


def _last(curve: _Curve) -> float:
    return curve.costs[-1] if curve.costs else math.nan


def _final(pruned: _Curve, complete: list[_Curve]) -> float:
    """Where a pruned trial would have ended, had it gained from there on as complete ones did."""
    if not pruned.costs:
        return math.nan
    share = pruned.shares[-1]
    gains = [
        float(np.interp(share, curve.shares, curve.costs)) - _last(curve)
        for curve in complete
        if curve.shares[0] - SAME_SHARE <= share <= curve.shares[-1]
    ]
    if not gains:
        return math.nan
    estimate = _last(pruned) - statistics.median(gains)
    return max(estimate, math.nextafter(min(map(_last, complete)), math.inf))  # since it cannot win


def moderated(costs: Floats) -> Floats:
    """With the worst quarter cut down to the rest, and each NaN a little above those.

    One huge value would take up the whole of the model's range, and flatten the good region.
    """
    best = np.nanmin(costs)
    ceiling = np.nanquantile(costs, _SHARE_UNCUT, method="lower")
    worst = ceiling + ((ceiling - best) / 4 or abs(ceiling) or 1)
    return np.where(np.isnan(costs), worst, np.minimum(costs, ceiling))


def squashed(costs: Floats) -> Floats:
    """From 0 for the best to 1 for a NaN, with the median at a half.

    Small differences near the best stay in proportion, however far off the worst results are.
    """
    excess = costs - np.nanmin(costs)
    typical = np.nanmedian(excess) or np.nanmax(excess) or 1
    return np.nan_to_num(excess / (excess + typical), nan=1)
