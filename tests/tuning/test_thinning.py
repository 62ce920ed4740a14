"""The few points that MLflow gets of a run must draw the chart that all of them would."""

import math
from collections import defaultdict

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.losses.logistic import Logistic
from nnag.convex.pack import run_pack
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.theory.verdicts import verify
from tuning.core.result import Result
from tuning.tracking import records
from tuning.tracking.thinning import MOST_STEPS, steps_to_draw


def by_name(points):
    curves = defaultdict(dict)
    for name, step, value in points:
        curves[name][step] = value
    return curves


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "more"), [("nnag", {"noise": 1.0}), ("nnag+sgd", {"batch": 1}), ("nnag", {"noise": 0})]
)
def test_a_runs_lines_stay_close_to_its_whole_curves_with_a_fraction_of_the_points(name, more):
    task = LinearModel(Logistic(), *synthetic_data(Logistic(), 200, 5, seed=0))
    setting = {"c": 0.2, "alpha": 0.75, "beta": 5.0} | more
    [trace] = run_pack(task, METHODS[name], [setting], Budget("epochs", 100), range(30))
    found = verify(trace)
    result = Result.of(trace)
    points = [*records.curve_points(result), *records.bound_points(result, found)]
    whole, drawn = by_name(points), by_name(records.thinned(points, found))
    assert whole.keys() == drawn.keys() >= {"gap", "printed_bound", "repaired_bound"}
    assert sum(map(len, drawn.values())) < len(points) / 4
    assert found.printed.worst_k in drawn["gap"]
    for curve, values in whole.items():
        assert drawn[curve].items() <= values.items()
        assert (min(drawn[curve]), max(drawn[curve])) == (min(values), max(values))
        heights, line = np.log(list(values.values())), np.log(list(drawn[curve].values()))
        errors = np.interp(list(values), list(drawn[curve]), line) - heights
        assert abs(errors).max() < 0.03 * np.ptp(heights)


def test_a_spike_is_drawn_and_a_straight_line_needs_only_its_ends():
    line = {step: 0.9**step for step in range(1, 101)}
    assert steps_to_draw({"gap": line}, set()) == {1, 100}
    assert {56, 57, 58} <= steps_to_draw({"gap": line | {57: 1.0}}, set())


VALUES = st.floats(1e-300, 1e300) | st.sampled_from([0.0, -1.0, math.inf, math.nan])


@pytest.mark.slow
@given(
    st.dictionaries(st.text(max_size=1), st.dictionaries(st.integers(1, 200), VALUES), max_size=4)
)
def test_any_curves_get_few_steps_and_keep_their_last_value(curves):
    steps = steps_to_draw(curves, set())
    assert len(steps) <= MOST_STEPS
    for curve in curves.values():
        finite = [step for step, value in curve.items() if math.isfinite(value)]
        assert not finite or max(finite) in steps
