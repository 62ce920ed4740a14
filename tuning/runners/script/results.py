"""Put the scores of a trial's seeds together, though each seed may have steps of its own."""

import math
from collections.abc import Sequence

import numpy as np

from nnag.arrays import Floats, Integers
from nnag.trace import Objective
from tuning.core.metric_names import curve_names
from tuning.core.result import Result, Series
from tuning.core.trials import Outcome
from tuning.runners.script.scores import Curve, Scores

MOST_POINTS = 2000  # of a curve. Each costs MLflow a row in its database.
_GROWTH = 1.02  # from one report that the pruner is shown to the next


def result_of(seeds: Sequence[Scores], objective: Objective, *, have_ended: bool) -> Result:
    """Return the result of these seeds, each of which has reported the objective.

    Between its own steps, and after its last, a seed keeps its latest value. So the last row holds
    each seed's last value.
    """
    names = curve_names((name for scores in seeds for name in scores.curves), objective)
    series = {}
    for reported, name in names.items():
        curves = [scores.curves.get(reported, Curve()) for scores in seeds]
        steps = _thinned(np.unique(np.concatenate([np.array(each.steps) for each in curves])))
        columns = [_at(steps, each, np.array(each.values)) for each in curves]
        series[name] = Series(steps, np.column_stack(columns))
    steps, values = series.pop(objective.curve)
    own = [scores.curves[objective.title] for scores in seeds]
    return Result(
        objective,
        steps,
        {objective.curve: values},
        seconds=np.mean([_at(steps, each, np.array(each.seconds)) for each in own], axis=0),
        by_step=True,
        overflowed=have_ended and not np.isfinite(values[-1]).all(),
        series=series,
    )


def add_progress(outcome: Outcome, seeds: Sequence[Scores]) -> None:
    """Give an outcome the curve that pruning goes by, which runs through one seed after another.

    Each value is the objective if the trial ended there: the mean of the earlier seeds' last values
    and this seed's latest.
    """
    outcome.curve, outcome.marks = [], []
    earlier = 0.0
    for place, scores in enumerate(seeds):
        if curve := scores.objective:
            for row in _ever_sparser(len(curve.steps)):
                mean = (earlier + curve.values[row]) / (place + 1)
                outcome.curve.append(mean if math.isfinite(mean) else math.nan)
                outcome.marks.append((place, curve.steps[row]))
            earlier += curve.values[-1]


def _thinned(steps: Integers) -> Integers:
    """Keep every second step, or every fourth and so on, and always the last."""
    stride = 2 ** math.ceil(math.log2(max(len(steps) / MOST_POINTS, 1)))
    return np.append(steps[stride - 1 : -1 : stride], steps[-1])


def _at(steps: Integers, curve: Curve, values: Floats) -> Floats:
    """Return the latest of a curve's `values` at each step. Before its first, that is NaN."""
    return np.append(np.nan, values)[np.searchsorted(np.array(curve.steps), steps, side="right")]


def _ever_sparser(count: int) -> list[int]:
    """List the first hundred rows or so, then fewer and fewer, and the last."""
    rows, row = [], 0
    while row < count - 1:
        rows.append(row)
        row = max(row + 1, int(row * _GROWTH))
    return [*rows, count - 1]
