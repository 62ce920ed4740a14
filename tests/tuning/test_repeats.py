"""Repeated searches, from the scheduler to the comparison, on real trials."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks.serverless import ServerlessSweep
from nnag.trace import Trace
from tuning.core.trials import FileKind, Stage, TrialState
from tuning.report.charts.search import expected_best_chart
from tuning.results.comparison import compare
from tuning.results.expected_best import expected_best
from tuning.results.statistics import RATIO

REPEATS, TRIALS = 6, 4
SWEEP = {
    "task": {"kind": "logistic", "samples": 60, "features": 3},
    "budget": {"iterations": 100},
    "seeds": 3,
    "trials": TRIALS,
    "repeats": REPEATS,
    "search": {"sampler": "random"},
    "methods": {
        "sgd": {"lr": {"low": 0.1, "high": 0.4}},
        "stuck": {"method": "sgd", "lr": {"low": 1e-5, "high": 1e-4}},
    },
}


@pytest.fixture(scope="module")
def sweep():
    return ServerlessSweep(SWEEP | {"methods": SWEEP["methods"] | {"nnag+sgd": None}}, workers=3)


def traces(sweep, stage):
    """By search."""
    found = {}
    for trial in sweep.store.rows.values():
        if trial.stage is stage:
            content = sweep.store.files[trial.key, FileKind.TRACE]
            found.setdefault(trial.search, []).append(Trace.from_bytes(content))
    return found


def seeds_of(trace):
    return tuple(range(trace.first_seed, trace.first_seed + trace.gaps.shape[1]))


def test_methods_share_the_seeds_of_a_repeat_and_no_seed_serves_twice(sweep):
    seeds = {}
    for stage in (Stage.SEARCH, Stage.CONFIRM):
        for search, found in traces(sweep, stage).items():
            assert len(found) == (TRIALS if stage is Stage.SEARCH else 1)
            seeds.setdefault((search.repeat, stage), set()).update(map(seeds_of, found))
    used = [seed for [shared] in seeds.values() for seed in shared]
    assert len(used) == len(set(used)) == 2 * REPEATS * 3  # `confirm` is `seeds` unless it is set


def test_each_search_has_a_sampler_of_its_own_and_they_take_turns(sweep):
    trials = [each for each in sweep.store.rows.values() if each.stage is Stage.SEARCH]
    assert len({json.dumps(each.setting) for each in trials}) == len(trials)
    assert len({each.search for each in trials[: 3 * TRIALS * 2]}) >= 6


def test_every_pair_gets_the_paired_t_interval_of_its_confirmed_winners(sweep):
    found, confirmed = compare(sweep.results()).as_json(), traces(sweep, Stage.CONFIRM)
    gaps = {row["method"]: row["repeats"] for row in found["ranking"]}
    for row in found["ranking"]:
        winners = [confirmed[row["method"], repeat][0] for repeat in range(REPEATS)]
        assert row["repeats"] == pytest.approx([each.gaps[-1].mean() for each in winners])
        assert row["objective"] == pytest.approx(stats.gmean(row["repeats"]))
        ends = stats.ttest_1samp(np.log(row["repeats"]), 0).confidence_interval()
        assert row["interval"] == pytest.approx(np.exp(ends))
    pairs = [(each["better"], each["worse"]) for each in found["contests"]]
    assert pairs == list(itertools.combinations(gaps, 2))
    for contest, (better, worse) in zip(found["contests"], pairs, strict=True):
        test = stats.ttest_rel(np.log(gaps[worse]), np.log(gaps[better]))
        ends = np.exp(test.confidence_interval(1 - 0.05 / 3))
        assert [contest["lead"]["low"], contest["lead"]["high"]] == pytest.approx(ends)
        assert contest["clear"] == (test.pvalue < 0.05 / 3)
    assert {each["clear"] for each in found["contests"]} == {True, False}
    assert "geometric mean of 6 searches" in found["answer"][0]
    assert "may be luck" not in " ".join(found["answer"])


@pytest.mark.slow
def test_more_repeats_and_trials_give_what_asking_for_them_at_once_does():
    small = ServerlessSweep(SWEEP | {"repeats": 1, "trials": 2, "confirm": 3})
    grown = ServerlessSweep(SWEEP | {"repeats": 3}, small.store)
    lowered = ServerlessSweep(SWEEP | {"repeats": 1}, grown.store)  # which drops nothing
    at_once = ServerlessSweep(SWEEP | {"repeats": 3})
    first, second = (compare(each.results()).as_json()["contests"] for each in (lowered, at_once))
    assert first[0]["lead"] == pytest.approx(second[0]["lead"])


def test_searches_of_unequal_size_get_a_warning_until_they_are_evened_out():
    def warnings(done):
        return [each for each in compare(done.results()).warnings if "differ in size" in each]

    methods = SWEEP["methods"] | {"fixed": {"method": "sgd", "lr": 0.1}}  # which has one trial
    two = SWEEP | {"repeats": 2, "methods": methods}
    store = ServerlessSweep(two | {"repeats": 1}).store
    assert not warnings(ServerlessSweep(two | {"repeats": 1, "trials": 2}, store))
    [warning] = warnings(ServerlessSweep(two | {"trials": 2}, store))
    assert "from 2 to 4 trials" in warning
    assert "`trials: 4`" in warning
    assert not warnings(ServerlessSweep(two, store))


def test_an_open_contest_between_few_searches_asks_for_more(sweep):
    twins = {name: {"method": "sgd", "lr": 0.1} for name in ("one", "other")}
    few = compare(ServerlessSweep(SWEEP | {"repeats": 2, "methods": twins}).results())
    assert few.answer[-1] == "2 searches can show only a large difference. Raise `repeats`."
    assert "Raise `repeats`" not in " ".join(compare(sweep.results()).answer)


def test_only_repeats_that_are_confirmed_for_every_method_count(sweep):
    results = sweep.results()
    for run in results.searches["sgd"][2]:
        run.tags.pop("confirmed_seeds", None)
    comparison = compare(results)
    assert {len(row["repeats"]) for row in comparison.as_json()["ranking"]} == {REPEATS - 1}
    assert comparison.answer[-2].startswith("This rests on 5 of 6 repeats.")


def test_repeats_without_confirmation_claim_nothing():
    found = compare(ServerlessSweep(SWEEP | {"repeats": 2, "confirm": 0}).results()).as_json()
    assert (found["confirmed"], found["contests"]) == (False, [])
    assert found["answer"][-1].endswith("Set `confirm` to test them.")


def with_a_diverged_search(results, label):
    runs = [
        replace(run, state=TrialState.DIVERGED) if (run.method, run.repeat) == (label, 1) else run
        for run in results.runs
        if run.method != "nnag+sgd"
    ]
    return replace(results, runs=runs)


@pytest.mark.parametrize(("label", "clear"), [("sgd", False), ("stuck", True)])
def test_a_search_that_diverges_is_not_dropped(sweep, label, clear):
    comparison = compare(with_a_diverged_search(sweep.results(), label))
    found = comparison.as_json()
    last, [contest] = found["ranking"][-1], found["contests"]
    assert (last["method"], last["objective"], last["repeats"][1]) == (label, None, None)
    assert (contest["measure"], contest["clear"]) == ("divergence", clear)
    assert "diverged in 1 of 6" in comparison.table()[-1]
    json.dumps(found, allow_nan=False)


def test_nor_is_it_dropped_before_the_winners_are_confirmed(sweep):
    results = with_a_diverged_search(sweep.results(), "sgd")
    for run in results.runs:
        run.tags.pop("confirmed_seeds", None)
    comparison = compare(results)
    assert comparison.answer[0].startswith("The best is stuck")
    assert "mean of 6 searches" in comparison.answer[0]
    assert "diverged in 1 of 6" in comparison.table()[-1]


def test_an_unconfirmed_sweep_that_is_cut_short_says_how_many_repeats_count(sweep):
    results = sweep.results()
    runs = [replace(run, tags={"repeat": run.repeat}) for run in results.runs if run.repeat < 2]
    assert (
        compare(replace(results, runs=runs)).answer[-1].startswith("This rests on 2 of 6 repeats.")
    )


def test_searches_that_all_end_at_a_hard_limit_are_not_tuned():
    narrow = {"sgd": {"lr": {"low": 1e-5, "high": 1e-4}}}
    keys = {"repeats": 2, "search": {"sampler": "grid"}, "methods": narrow}
    [warning] = compare(ServerlessSweep(SWEEP | keys).results()).warnings
    assert warning.startswith("sgd is not tuned: it may do better with a larger lr, ")
    assert "give `lr` a range that goes above 0.0001 or has `widen: true`" in warning


@pytest.mark.parametrize(
    ("eigenvalues", "steps", "iterations", "winner"),
    [
        ([1, 0.5], (0.95, 1.05), 100, "other"),  # with every step recorded
        ([1, 0.5], (0.95, 1.05), 1000, None),  # the recorded steps hit the dips of the slower one
        ([1, 1], (1, 0.99999999), 100, None),  # both are there after one step
    ],
)
@pytest.mark.slow
def test_a_lead_in_passes_must_exceed_the_spacing_of_the_recorded_steps(
    eigenvalues, steps, iterations, winner
):
    methods = {
        name: {"method": "nag", "lr": lr} for name, lr in zip(("one", "other"), steps, strict=True)
    }
    task = {"kind": "quadratic", "eigenvalues": eigenvalues}
    keys = {"task": task, "budget": {"iterations": iterations}, "methods": methods}
    [contest] = compare(ServerlessSweep(SWEEP | keys).results()).rankings[0].contests
    assert (contest.measure, contest.lead.low > 1) == ("passes ratio", True)
    assert (contest.better if contest.clear else None) == winner
    assert ("the spacing of the recorded steps can explain" in contest.sentence) == (not winner)


def test_methods_at_rounding_level_are_compared_by_their_passes():
    task = {"kind": "quadratic", "eigenvalues": [1, 0.5]}
    methods = {"lbfgs": {"history": 5}, "perturbed-gd": {"lr": {"low": 0.5, "high": 0.9}}}
    done = ServerlessSweep(SWEEP | {"task": task, "methods": methods})
    found = compare(done.results()).as_json()
    quick, slow = (row["repeats_passes_to_target"] for row in found["ranking"])
    [contest] = found["contests"]
    assert (contest["better"], contest["measure"]) == ("lbfgs", "passes ratio")
    assert contest["lead"]["value"] == pytest.approx(stats.gmean(slow) / stats.gmean(quick))


@pytest.mark.slow
def test_one_search_that_just_misses_rounding_level_changes_neither_rank_nor_measure():
    task = {"kind": "quadratic", "eigenvalues": [1]}
    steps = {"quick": 0.9, "middling": 0.5, "slow": 0.2, "exact": 1}
    methods = {name: {"method": "perturbed-gd", "lr": lr} for name, lr in steps.items()}
    done = ServerlessSweep(SWEEP | {"task": task, "methods": methods})
    [key] = (
        k
        for k, each in done.store.rows.items()
        if each.search == ("middling", 3) and k[1] is Stage.CONFIRM
    )
    trace = Trace.from_bytes(done.store.files[key, FileKind.TRACE])
    stalled = replace(trace, gaps=np.maximum(trace.gaps, 3 * trace.facts.rounding))
    done.store.files[key, FileKind.TRACE] = stalled.to_bytes()
    comparison = compare(done.results())
    found = comparison.as_json()
    assert [row["method"] for row in found["ranking"]] == ["exact", "quick", "middling", "slow"]
    assert {(each["measure"], each["clear"]) for each in found["contests"]} == {
        ("passes ratio", True)
    }
    assert "(rounding level in 5 of 6)" in comparison.table()[3][2]
    assert found["ranking"][0]["objective"] == 0


def test_a_budget_that_ends_inside_an_epoch_of_katyusha_gets_a_warning(plan_of):
    [warning] = plan_of(methods=["katyusha"], budget={"passes": 5}).warnings
    assert "33% of its steps count for nothing" in warning
    assert not plan_of(methods=["katyusha"], budget={"passes": 6}).warnings


def objectives(results, label):
    return np.array([[run.objective for run in runs] for runs in results.searches[label]])


def test_the_expected_best_is_measured_over_the_searches(sweep):
    results = sweep.results()
    curve = expected_best(results, "nnag+sgd", RATIO)
    bests = np.minimum.accumulate(objectives(results, "nnag+sgd"), axis=1)
    ends = np.exp(stats.ttest_1samp(np.log(bests), 0).confidence_interval())
    assert curve.trials.tolist() == [1, 2, 3, 4]
    assert np.array(curve[1:]) == pytest.approx(np.array([stats.gmean(bests), *ends]))
    drawn = {series.name: series for series in expected_best_chart(compare(results)).series}
    assert len(drawn) == 3
    assert np.array(drawn["nnag+sgd"].band) == pytest.approx(ends)


def test_a_lone_search_estimates_it_from_every_way_to_draw_its_trials():
    results = ServerlessSweep(SWEEP | {"repeats": 1}).results()
    curve, [values] = expected_best(results, "sgd", RATIO), objectives(results, "sgd")
    for trials, mean, low, high in zip(*curve, strict=True):
        bests = [min(drawn) for drawn in itertools.product(values, repeat=trials)]
        band = np.quantile(bests, [0.1, 0.9], method="inverted_cdf")
        assert [mean, low, high] == pytest.approx([stats.gmean(bests), *band])
