"""The short cuts by which `check` stays quick on the largest sweeps, against the long way."""

import itertools
import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nnag.errors import InputError
from tuning.cli.preview import Preview
from tuning.core.errors import redacted
from tuning.planning import own_methods, theorem_region
from tuning.planning.grid import Axis, grid_settings, grid_size
from tuning.planning.theorem_region import meets_theorem, shortfall, theorem_shares
from tuning.sweepfile.document import Document
from tuning.sweepfile.keys import method_name
from tuning.sweepfile.space import Range

GRID = {"trials": 1_000_000, "search": {"sampler": "grid"}}


@given(st.integers(1, 300), st.integers(1, 2000), st.booleans(), st.booleans(), st.integers(2, 400))
def test_an_axis_has_each_value_of_its_points_once(low, width, log, whole, points):
    span = Range(low, low + width, log, whole)
    axis = Axis(span, points)
    literal = dict.fromkeys(span.at(index / (points - 1)) for index in range(points))
    assert [axis[position] for position in range(len(axis))] == list(literal)


@pytest.mark.parametrize(
    ("space", "size"),
    [
        ({"lr": {"low": 0.1, "high": 1}}, 1_000_000),
        ({"lr": {"low": 0.1, "high": 1}, "decay": {"low": 0, "high": 1}, "batch": [1, 2]}, 1002528),
        ({"lr": 1, "batch": {"low": 1, "high": 1_000_000, "log": True}}, 1_000_000),
    ],
)
def test_a_grid_of_a_million(plan_of, space, size):
    [found] = plan_of(methods={"sgd": space}, **GRID).spaces
    assert grid_size(found, 1_000_000) == size
    first = itertools.islice(grid_settings(found, 1_000_000, 0), 100)
    assert len({found.key(each) for each in first}) == 100


@pytest.mark.parametrize("steps", [1, 30, 5000])
def test_the_quick_test_of_the_theorem_agrees_with_the_search_for_k0(plan_of, steps):
    space = {
        "c": {"low": "0.001/sqrt(L)", "high": "2/sqrt(L)", "log": True},
        "alpha": {"low": 0.7, "high": 1},
        "beta": {"low": 1, "high": 1e6, "log": True},
    }
    plan = plan_of(methods={"nnag": space}, budget={"iterations": steps})
    settings = list(plan.sample_of(plan.spaces[0], 200))
    quick = [meets_theorem(plan, plan.spaces[0], each) for each in settings]
    assert quick == [shortfall(plan, plan.spaces[0], each) == 0 for each in settings]
    assert 0 < sum(quick) < 200


def test_check_says_which_shares_come_from_a_sample(plan_of):
    few = {"method": "nnag", "c": 0.1, "alpha": [0.5, 0.75], "beta": 2}
    preview = Preview(plan_of(methods={"few": few, "nnag": None, "nag": None}, **GRID))
    methods = json.loads(json.dumps(preview.as_json()))["methods"]
    assert [each["theorem_sample"] for each in methods.values()] == [None, 512, None]
    rows = {line.split()[0]: line for line in preview.lines() if line}
    assert (" 50% " in rows["few"], " ~" in rows["nnag"], "%" in rows["nag"]) == (True, True, False)
    assert "estimated from a sample of 512 settings" in rows["A"]


def test_many_methods_share_the_sample_and_equal_ones_count_once(plan_of, monkeypatch):
    monkeypatch.setattr(theorem_region, "_SETTINGS_FOR_ALL_SHARES", 100)
    methods = {f"m{n}": {"method": "nnag", "alpha": [0.5, 0.75][n % 2]} for n in range(10)}
    shares = theorem_shares(plan_of(methods=methods))
    assert {each.sample for each in shares.values()} == {50}
    assert [each.share > 0 for each in shares.values()] == [False, True] * 5


def test_check_says_when_it_has_not_tried_every_entry_of_own_code(plan_of, monkeypatch):
    monkeypatch.setattr(own_methods, "_MOST_ENTRIES_TRIED", 1)
    rule = "nnag.methods.builtin.gradient_descent:_gradient_descent"
    methods = {f"m{n}": {"rule": rule, "lr": 1 / n, "decay": 0} for n in (1, 2, 3)}
    plan = plan_of(methods=methods)
    assert [own.space.fixed["lr"] for own in plan.own_methods.values()] == [1, 1 / 2, 1 / 3]
    assert "Of the 3 entries" in plan.remarks.notes[0]
    with pytest.raises(InputError, match=r"m4\.rate: .*no such argument"):
        plan_of(methods=methods | {"m4": {"rule": rule, "rate": 1}})


def test_aliases_of_a_long_text_are_refused_before_they_fill_the_memory():
    with pytest.raises(InputError, match="over 20,000,000 characters"):
        Document.from_yaml(f"a: &a {'x' * 20_000}\nb: [{'*a, ' * 1100}]", "s.yaml")


def test_long_runs_of_one_character_are_read_rightly():
    spaces = " " * 200_000
    assert Document.from_yaml(f"a: b\n# a{spaces}b\n", "s.yaml").tree == {"a": "b"}
    assert method_name(f"NNAG{spaces}+ per{spaces}fe") == "nnag+per-fe"
    assert redacted("://:" * 100_000 + " db://me:se@cret@host").endswith(": db://me:***@host")
