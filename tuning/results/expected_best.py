"""How good a method's best trial can be expected to be, after each number of trials."""

from dataclasses import astuple
from typing import NamedTuple

import numpy as np

from nnag.arrays import Floats, Integers
from tuning.core.trials import TrialState
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.results.statistics import Scale

_MOST_POINTS = 100
_BAND = (0.1, 0.9)  # the quantiles of one search's best result


class ExpectedBest(NamedTuple):
    """A curve with its band, by the number of trials."""

    trials: Integers
    mean: Floats
    low: Floats
    high: Floats


def expected_best(results: Results, label: str, scale: Scale) -> ExpectedBest | None:
    """Measure the curve over a method's searches, or estimate it from the trials of a lone one.

    Returns None while there are too few results for either.
    """
    sign = -1 if results.objective.maximise else 1  # so that the lower value is the better one
    floor = results.facts.rounding or -np.inf

    def cost(run: Run) -> float:
        if run.state is not TrialState.COMPLETE or run.objective is None:
            return np.inf
        return sign * scale.position(max(run.objective, floor))

    searches = [
        [cost(run) for run in runs if run.state.finished] for runs in results.searches[label]
    ]
    longest = max(map(len, searches))
    searches = [each for each in searches if 2 * len(each) > longest]  # not one that has just begun
    length = min(map(len, searches), default=0)
    costs = np.array([each[:length] for each in searches])
    if not np.isfinite(costs).any() or len(costs) < min(results.repeats, 2):
        return None
    trials = np.unique(np.geomspace(1, length, _MOST_POINTS).round().astype(np.int64))
    if len(costs) == 1:
        drawn = np.minimum(costs[0], costs[np.isfinite(costs)].max())  # no result is the worst
        rows = [[scale.value(sign * each) for each in _best_of(drawn, n)] for n in trials]
    else:
        bests = np.minimum.accumulate(costs, axis=1)
        trials = trials[np.isfinite(bests[:, trials - 1]).all(axis=0)]
        values = [np.array([scale.value(sign * each) for each in bests[:, n - 1]]) for n in trials]
        rows = [list(astuple(scale.interval_over_searches(each))) for each in values]
    if not rows:
        return None
    mean, *ends = np.array(rows).T
    return ExpectedBest(trials, mean, np.minimum(*ends), np.maximum(*ends))


def _best_of(costs: Floats, draws: int) -> list[float]:
    """The mean and the band of the least of so many draws from these (Dodge et al., 2019)."""
    costs = np.sort(costs)
    at_most = 1 - (1 - np.arange(1, len(costs) + 1) / len(costs)) ** draws
    mean = np.diff(at_most, prepend=0) @ costs
    return [float(mean), *costs[np.searchsorted(at_most, _BAND)].tolist()]
