"""The ranking and its contests, on results that are built by hand."""

import json
from dataclasses import dataclass, field, replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from nnag.trace import TaskFacts, Trace
from tests.tuning.by_hand import FakeExperiment, results_from
from tuning.core.trials import TrialState
from tuning.results.comparison import compare
from tuning.results.runs import Run
from tuning.tracking.experiment import CONFIRMATION, TRACE

SEARCH_SEEDS, FRESH_SEEDS, PASSES = 4, 10, 30
CONVEX = TaskFacts(
    samples=100,
    features=5,
    smoothness=1.0,
    true_smoothness=1.0,
    optimum=0.0,
    convex=True,
    rounding=1e-15,
)
NETWORK = TaskFacts(
    samples=100,
    features=5,
    smoothness=1.0,
    true_smoothness=None,
    optimum=None,
    convex=False,
    rounding=0.0,
)
NNAG = {"c": 0.5, "alpha": 0.8, "beta": 3.0}
SETTINGS = {
    "nnag": NNAG,
    "nnag+sgd": NNAG,
    "nnag+svrg": NNAG,
    "sgd": {"lr": 0.1},
    "svrg": {"lr": 0.1},
    "adam": {"lr": 0.1},
}
# What each fresh seed adds to a result: these have the mean 0 and the standard error 1.
SCATTER = np.resize([3.0, -3.0], FRESH_SEEDS)


@dataclass
class Entry:
    """One method's part in a sweep."""

    # Its winner's last value on the fresh seeds: one for all, or one each. None is unconfirmed.
    fresh: float | np.ndarray | None
    # Its trials' objectives in order, with None for one that diverged.
    search: list[float | None] = field(default_factory=lambda: [0.5])
    exhausted: bool = True  # every setting was tried, so its search had no luck
    passes_to_target: float | None = None  # for a method that reaches rounding level
    metrics: dict[str, float] = field(default_factory=dict)


def searched(fresh, search):
    """A method whose search tried only some of its settings."""
    return Entry(fresh, search, exhausted=False)


def at_rounding(gap, passes, *, exhausted=True):
    """A method that crosses the target after `passes`, and ends at a gap below rounding level."""
    return Entry(gap, [gap], exhausted, passes)


def trace_bytes(method, facts, last, seeds, passes_to_target):
    """A trace of four rows. The third, just after the second, is at any target that is reached."""
    middle = 1e4 * facts.rounding if passes_to_target else 1.0
    passes = passes_to_target or PASSES / 2
    rows = np.array([*np.ones((2, seeds)), np.full(seeds, middle), np.broadcast_to(last, seeds)])
    trace = Trace(
        method=method,
        setting=SETTINGS[method],
        facts=facts,
        first_seed=0,
        variance=0.0,
        period=300,
        steps=np.array([1, 99, 100, 300]),
        passes=np.array([0.0, 0.99 * passes, passes, PASSES]),
        gaps=rows if facts is CONVEX else np.ones_like(rows),
        energy_steps=np.zeros(0, int),
        energies=np.zeros((0, seeds)),
        start_distances=np.ones(seeds),
        curves={} if facts is CONVEX else {facts.objective.curve: rows},
    )
    return trace.to_bytes()


def run_of(trial, method, entry, objective):
    metrics = {"passes": PASSES, **entry.metrics}
    if objective is not None:
        metrics["objective"] = objective
    if entry.passes_to_target:
        metrics["passes_to_target"] = entry.passes_to_target
    return Run(
        number=trial,
        method=method,
        state=TrialState.DIVERGED if objective is None else TrialState.COMPLETE,
        params=SETTINGS[method],
        metrics=metrics,
        tags={},
        info=SimpleNamespace(run_id=f"run-{trial}"),
    )


def compared(entries, facts=CONVEX, confirm=FRESH_SEEDS, is_share=True, noise=None):
    """The comparison of a finished sweep, whose files are in a dict in place of MLflow."""
    runs, experiment = [], FakeExperiment()
    files = experiment.files
    for method, entry in entries.items():
        own = [run_of(len(runs) + n, method, entry, value) for n, value in enumerate(entry.search)]
        runs += own
        for run in own if facts.maximise else ():
            run.tags["direction"] = "maximise"
        winner = min(own, key=lambda run: run.outcome.rank_key)
        if winner.objective is not None:
            files[winner.info.run_id, TRACE] = trace_bytes(
                method, facts, winner.objective, SEARCH_SEEDS, entry.passes_to_target
            )
        if entry.fresh is not None:
            winner.tags["confirmed_seeds"] = str(FRESH_SEEDS)
            files[winner.info.run_id, CONFIRMATION] = trace_bytes(
                method, facts, entry.fresh, FRESH_SEEDS, entry.passes_to_target
            )
    sweep = {
        "facts": facts.as_json(),
        "confirm": confirm,
        "is_share": is_share,
        "sizes": {
            method: len(entry.search) if entry.exhausted else 1e300
            for method, entry in entries.items()
        },
        "definition": {
            "seeds": SEARCH_SEEDS,
            "methods": {method: {"method": method, **SETTINGS[method]} for method in entries},
        },
    }
    for method, level in (noise or {}).items():
        sweep["definition"]["methods"][method]["noise"] = level
    return compare(results_from(sweep, runs, experiment))


def ranking(comparison, key="method"):
    return [row[key] for row in comparison.as_json()["ranking"]]


def contests(comparison):
    return {(each["better"], each["worse"]): each for each in comparison.as_json()["contests"]}


def only_contest(comparison):
    (contest,) = contests(comparison).values()
    return contest


def column(comparison, title):
    header, *rows = comparison.table()
    return [row[header.index(title)] for row in rows]


def test_methods_are_ranked_by_fresh_seeds_and_not_by_their_searches():
    comparison = compared(
        {"sgd": Entry(0.04, search=[0.3, 0.001]), "svrg": Entry(0.01, search=[0.02, None, 0.5])}
    )
    assert ranking(comparison) == column(comparison, "method") == ["svrg", "sgd"]
    assert ranking(comparison, "objective") == pytest.approx([0.01, 0.04])
    assert ranking(comparison, "run_id") == ["run-2", "run-1"]
    assert comparison.as_json()["confirmed"]
    assert comparison.answer == [
        "The best is svrg with lr=0.1: a mean final gap of 0.01, on 10 fresh seeds.",
        "svrg beats sgd: sgd's gap is 4 times as large, 95% interval 4 to 4.",
    ]


def test_the_leader_meets_everyone_and_each_nnag_meets_the_baseline_on_its_gradients():
    order = ["svrg", "nnag+svrg", "nnag+sgd", "sgd", "nnag"]
    comparison = compared({method: Entry(10.0 ** (n - 6)) for n, method in enumerate(order)})
    assert set(contests(comparison)) == {
        *(("svrg", other) for other in order[1:]),
        ("nnag+sgd", "sgd"),
    }
    told = [line.split(":")[0] for line in comparison.answer[1:]]
    assert told == ["svrg beats nnag+svrg", "nnag+sgd beats sgd", "svrg beats nnag"]


def test_a_single_method_has_an_interval_and_no_contest():
    comparison = compared({"sgd": Entry(0.1 + 0.01 * SCATTER)})
    reach = np.exp(stats.t.ppf(0.975, FRESH_SEEDS - 1) * 0.1)
    assert ranking(comparison, "interval")[0] == pytest.approx([0.1 / reach, 0.1 * reach])
    assert (contests(comparison), len(comparison.answer)) == ({}, 1)
    assert comparison.table()[0] == ["", "method", "mean final gap", "95% interval", "setting"]


def test_a_lead_within_the_scatter_of_the_seeds_is_not_clear():
    comparison = compared({"svrg": Entry(0.1), "sgd": Entry(0.11 + 0.01 * SCATTER)})
    assert not only_contest(comparison)["clear"]
    assert comparison.answer[1].startswith("There is no clear difference between svrg and sgd")
    assert "luck" not in comparison.answer[1]
    assert column(comparison, "against the best") == ["", "no clear difference"]


def test_luck_that_two_methods_share_on_a_seed_does_not_hide_a_lead():
    gaps = 0.1 + 0.03 * SCATTER
    comparison = compared({"svrg": Entry(gaps), "sgd": Entry(1.1 * gaps)})
    assert column(comparison, "against the best") == ["", "worse"]


def test_identical_runs_tie():
    gaps = 0.1 + 0.03 * SCATTER
    comparison = compared({"svrg": Entry(gaps), "sgd": Entry(gaps * (1 + 1e-13))})
    assert not only_contest(comparison)["clear"]


def test_each_interval_is_widened_for_all_pairs():
    # The lead is 2.5 standard errors: enough for one contest, but not for one of six pairs.
    best, second = np.full(FRESH_SEEDS, 0.1), 0.125 + 0.01 * SCATTER
    two = {"svrg": Entry(best), "adam": Entry(second)}
    four = two | {"nnag+sgd": Entry(0.5), "sgd": Entry(0.6)}
    for entries, held, pairs, clear in [(two, 1, 1, True), (four, 4, 6, False)]:
        found = contests(compared(entries, NETWORK))
        lead = found["svrg", "adam"]["lead"]
        expected = stats.ttest_rel(second, best).confidence_interval(1 - 0.05 / pairs)
        assert len(found) == held
        assert (lead["low"], lead["high"]) == pytest.approx(expected)
        assert found["svrg", "adam"]["clear"] == clear


@pytest.mark.parametrize(
    ("winner", "loser", "margin"),
    [
        pytest.param(Entry(0.01), Entry(0.03), 1, id="none where every setting was tried"),
        pytest.param(Entry(0.01), searched(0.03, [0.03] * 4), 2, id="at least a factor of 2"),
        pytest.param(
            searched(0.01, [0.01, 0.02, 0.05, 0.9]), Entry(0.03), 5, id="the best three's spread"
        ),
        pytest.param(
            Entry(0.01),
            searched(0.03, [0.3, 0.4, 0.5, 0.03, 0.03, 0.03]),
            10,
            id="what a loser gained in its second half",
        ),
        pytest.param(
            searched(0.01, [0.3, 0.4, 0.5, 0.01, 0.01, 0.01]),
            Entry(0.03),
            2,
            id="not what a winner gained there",
        ),
    ],
)
def test_a_lead_must_exceed_the_luck_of_the_searches(winner, loser, margin):
    comparison = compared({"svrg": winner, "sgd": loser})
    contest = only_contest(comparison)
    assert (contest["lead"]["low"], contest["margin"]) == pytest.approx((3, margin))
    assert contest["clear"] == (margin < 3)
    excuse = f"search luck can explain a lead of up to {margin}"
    assert (excuse in comparison.answer[1]) == (margin > 3)


def test_gaps_at_rounding_level_tie_and_the_quicker_method_wins():
    comparison = compared({"sgd": at_rounding(1e-18, 20), "svrg": at_rounding(5e-16, 8)})
    assert ranking(comparison) == ["svrg", "sgd"]
    assert ranking(comparison, "passes_to_target") == pytest.approx([8, 20])
    assert ranking(comparison, "interval") == [None, None]
    assert column(comparison, "passes to target") == ["8", "20"]
    assert only_contest(comparison)["measure"] == "passes ratio"
    assert "which is rounding level" in comparison.answer[0]
    assert comparison.answer[1].startswith("svrg beats sgd: both reach rounding level, sgd in 2.5 ")


def test_a_small_lead_in_passes_can_be_search_luck():
    contest = only_contest(
        compared({"svrg": at_rounding(1e-16, 10), "sgd": at_rounding(1e-16, 12, exhausted=False)})
    )
    assert (contest["lead"]["value"], contest["margin"]) == pytest.approx((1.2, 1.25))
    assert not contest["clear"]


def test_a_gap_below_rounding_level_counts_as_that_level():
    contest = only_contest(compared({"svrg": at_rounding(1e-30, 10), "sgd": Entry(1e-12)}))
    assert (contest["measure"], contest["lead"]["value"]) == ("gap ratio", pytest.approx(1000))


@pytest.mark.parametrize("overflow", [np.inf, np.nan])
def test_a_winner_that_diverges_on_one_fresh_seed_comes_last(overflow):
    gaps = np.append(np.full(FRESH_SEEDS - 1, 1e-6), overflow)
    comparison = compared({"sgd": Entry(gaps, search=[1e-6]), "svrg": Entry(0.1)})
    assert ranking(comparison) == ["svrg", "sgd"]
    assert column(comparison, "mean final gap") == ["0.1", "diverged"]
    assert only_contest(comparison)["measure"] == "divergence"
    assert comparison.answer[1] == "svrg beats sgd: sgd diverged on fresh seeds."
    json.dumps(comparison.as_json(), allow_nan=False)


def test_there_is_no_winner_when_all_diverge_on_fresh_seeds():
    comparison = compared({"sgd": Entry(np.inf), "svrg": Entry(np.inf)})
    assert comparison.answer == [
        "Every method's winner diverged on fresh seeds, so there is no winner."
    ]
    assert contests(comparison) == {}


@pytest.mark.parametrize(
    ("facts", "fresh", "search", "is_told"),
    [
        (NETWORK, 0.6, [0.1, 0.2, 0.3], True),
        (NETWORK, 0.15, [0.1, 0.11, 0.12], False),
        (NETWORK, 0.3, [0.1, 0.5, 0.6], False),
        (CONVEX, 0.3, [0.1, 0.2, 0.3], False),
        (CONVEX, 0.6, [0.1, 0.2, 0.3], True),
    ],
)
def test_a_winner_that_collapses_on_fresh_seeds_gets_a_warning(facts, fresh, search, is_told):
    warnings = compared({"sgd": Entry(fresh, search)}, facts).warnings
    told = f"sgd's winner does far worse on fresh seeds, as {fresh} against 0.1."
    assert any(each.startswith(told) for each in warnings) == is_told


def test_a_method_without_a_complete_trial_is_left_out_with_a_warning():
    hopeless = {"sgd": Entry(None, search=[None, None])}
    assert compared(hopeless).answer == ["No trial has completed, so there is no winner."]
    comparison = compared(hopeless | {"svrg": Entry(0.1)})
    assert (ranking(comparison), comparison.as_json()["confirmed"]) == (["svrg"], True)
    assert "2 of sgd's 2 trials diverged" in comparison.as_json()["warnings"][0]


@pytest.mark.parametrize(
    ("confirm", "fresh", "remedy"),
    [
        pytest.param(0, (None, None), "Set `confirm` to test them.", id="not asked for"),
        pytest.param(FRESH_SEEDS, (0.9, None), "not confirmed yet.", id="one is still to run"),
        pytest.param(FRESH_SEEDS + 1, (0.9, 0.1), "not confirmed yet.", id="more seeds are asked"),
    ],
)
def test_without_confirmation_the_searches_rank_and_nothing_is_claimed(confirm, fresh, remedy):
    entries = {"sgd": Entry(fresh[0], search=[0.01]), "svrg": Entry(fresh[1], search=[0.5])}
    comparison = compared(entries, confirm=confirm)
    assert ranking(comparison, "objective") == pytest.approx([0.01, 0.5])
    assert ranking(comparison, "interval") == [None, None]
    assert (comparison.as_json()["confirmed"], contests(comparison)) == (False, {})
    best, doubt = comparison.answer
    assert best.endswith("on 4 search seeds.")
    assert doubt.startswith("The differences between methods may be chance.")
    assert doubt.endswith(remedy)


def test_errors_on_a_network_are_compared_by_their_difference():
    entries = {
        "sgd": Entry(0.25 + 0.001 * SCATTER, metrics={"test_error": 0.19}),
        "adam": Entry(0.2, metrics={"test_error": 0.21}),
    }
    comparison = compared(entries, NETWORK)
    assert ranking(comparison) == ["adam", "sgd"]  # the test error has no say
    assert column(comparison, "validation error") == ["0.2", "0.25"]
    assert column(comparison, "test error") == ["0.21", "0.19"]
    assert only_contest(comparison)["measure"] == "error difference"
    assert comparison.answer == [
        "The best is adam with lr=0.1: a validation error of 0.2, on 10 fresh seeds.",
        "adam beats sgd: sgd's error is 0.05 higher, 95% interval 0.0477 to 0.0523.",
    ]


@pytest.mark.parametrize(("error", "clear"), [(0.204, False), (0.206, True)])
def test_search_luck_on_a_network_is_at_least_half_a_point(error, clear):
    entries = {"adam": Entry(0.2), "sgd": searched(error, [error] * 3)}
    assert only_contest(compared(entries, NETWORK))["clear"] == clear


@pytest.mark.parametrize("unit", [1e-12, 1e-3, 1, 1e6])
@pytest.mark.parametrize(("loss", "clear"), [(1.005, False), (1.02, True)])
def test_the_verdict_on_a_regression_does_not_depend_on_its_units(unit, loss, clear):
    entries = {"adam": Entry(unit), "sgd": searched(loss * unit, [loss * unit] * 3)}
    assert only_contest(compared(entries, NETWORK, is_share=False))["clear"] == clear


def test_the_answer_says_that_a_lead_from_one_search_may_be_luck():
    entries = {"svrg": Entry(0.01), "sgd": searched(0.3, [0.3] * 4)}
    assert "a lead may be luck" in compared(entries).answer[-1]


@pytest.mark.parametrize("others", [{}, {"svrg": Entry(0.21)}])
def test_the_headline_names_no_best_method_while_any_other_ties_with_it(others):
    entries = {"adam": Entry(0.2), "sgd": Entry(0.22 + 0.02 * SCATTER)} | others
    answer = compared(entries, NETWORK).answer
    assert answer[0].startswith("No method is clearly best. First in the ranking is adam with")
    assert answer[-1].startswith("There is no clear difference between adam and sgd")


@pytest.mark.parametrize(
    ("metric", "is_share", "values", "ends"),
    [
        ("error", True, [0.0] * 9 + [0.5], (0, None)),
        ("error", True, [1.0] * 9 + [0.5], (None, 1)),
        ("f1", False, [1.0] * 9 + [0.5], (None, 1)),
        pytest.param("r2", False, [0.0] * 9 + [0.5], (None, None), id="a score can fall below 0"),
        pytest.param("loss", False, [1.0] * 9 + [0.5], (None, None), id="a loss can pass 1"),
        pytest.param("loss", False, [0.0] * 9 + [0.5], (0, None), id="but not 0"),
        pytest.param("loss", False, [-0.01] * 9 + [0.5], (None, None), id="unless it has"),
    ],
)
def test_an_interval_stays_within_what_its_quantity_can_be(metric, is_share, values, ends):
    facts = replace(NETWORK, metric=metric, maximise=metric in ("f1", "r2"))
    [found] = ranking(
        compared({"sgd": Entry(np.array(values))}, facts, is_share=is_share), "interval"
    )
    uncut = stats.ttest_1samp(values, 0).confidence_interval()
    assert uncut.low < 0 or uncut.high > 1
    assert found == pytest.approx([b if a is None else a for a, b in zip(ends, uncut, strict=True)])


def test_methods_that_face_different_noise_are_ranked_apart():
    entries = {"nnag": Entry(1e-9), "sgd": Entry(0.2), "svrg": Entry(0.1), "adam": Entry(0.05)}
    comparison = compared(entries, noise={"nnag": 1.0, "adam": 0.0})
    assert ranking(comparison) == ["adam", "svrg", "sgd", "nnag"]
    assert ranking(comparison, "noise") == column(comparison, "noise") == ["0", "0", "0", "1"]
    assert column(comparison, "") == ["1", "2", "3", "1"]
    assert set(contests(comparison)) == {("adam", "svrg"), ("adam", "sgd")}
    assert comparison.answer[0].startswith("With noise 0, the best is adam")
    assert comparison.answer[2].startswith("With noise 1, the only method is nnag")


def test_an_error_of_zero_is_not_rounding_level():
    comparison = compared({"adam": Entry(0.0), "sgd": Entry(0.0)}, NETWORK)
    assert ranking(comparison, "passes_to_target") == [None, None]
    assert not only_contest(comparison)["clear"]


def test_a_metric_that_is_maximised_ranks_the_highest_first_and_is_named():
    entries = {
        "sgd": Entry(0.7 + SCATTER / 1000, [0.7, 0.2], metrics={"test_f1": 0.68}),
        "adam": Entry(0.9, [0.1, 0.9], metrics={"test_f1": 0.88}),
    }
    comparison = compared(entries, replace(NETWORK, metric="f1", maximise=True))
    assert (ranking(comparison), ranking(comparison, "trial")) == (["adam", "sgd"], [3, 0])
    assert (ranking(comparison, "test_f1"), column(comparison, "test f1")[0]) == (
        [0.88, 0.68],
        "0.88",
    )
    assert comparison.answer[1].startswith(
        "adam beats sgd: sgd's f1 is 0.2 lower, 95% interval 0.198"
    )
