"""The answer over several tasks, on made-up curves and against a literal computation."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from benchmarks import overall
from benchmarks.overall import falling, made_up
from nnag.trace import GAP, Objective
from tuning.cli.printing import overall_lines
from tuning.core.result import Result
from tuning.core.status import SweepState
from tuning.report.page import render_report
from tuning.results.overall import compare_sweep
from tuning.results.sharing_costs import sharing_of
from tuning.results.standings import bounded_mean


def sweep_of(rows, target=overall.TARGET):
    """Each row has a task's passes to the target, by method, and a list for repeats."""
    curves = {
        f"t{number}": {k: list(map(falling, np.atleast_1d(passes))) for k, passes in row.items()}
        for number, row in enumerate(rows)
    }
    return made_up(curves, target)


def answer_to(results):
    return json.loads(json.dumps(compare_sweep(results).as_json(), allow_nan=False))


def scores(answer):
    return {row["method"]: row["score"] for row in answer["overall"]}


@pytest.mark.parametrize("target", [overall.TARGET, None])
def test_scores_ranks_and_profiles_follow_from_the_tasks_rows(target):
    passes = 35 * np.exp(np.random.default_rng(0).normal(0, 0.9, (7, 4)))
    passes[2, 1] = math.nan
    answer = answer_to(sweep_of([dict(zip("abcd", row, strict=True)) for row in passes], target))
    taus, ranks = {k: [] for k in "abcd"}, {k: [] for k in "abcd"}
    for task in answer["tasks"].values():
        rows = task["ranking"]
        costs = [row["passes_to_target"] or math.inf for row in rows]
        keys = [row["passes_to_target"] or 1e3 + (row["objective"] or 1e3) for row in rows]
        for row, cost, rank in zip(rows, costs, stats.rankdata(keys), strict=True):
            taus[row["method"]].append(cost / min(costs))
            ranks[row["method"]].append(rank)
    assert math.inf in taus["b"]
    for row in answer["overall"]:
        own = taus[row["method"]]
        assert row["score"] == pytest.approx(np.mean([(4 - t) / 3 if t <= 4 else 0 for t in own]))
        assert row["mean_rank"] == pytest.approx(np.mean(ranks[row["method"]]))
        profile = [[t, sum(o <= t for o in own) / 7] for t in sorted(set(own) - {math.inf})]
        assert answer["profiles"]["passes"][row["method"]] == profile
    assert list(scores(answer).values()) == sorted(scores(answer).values(), reverse=True)


@pytest.mark.slow
@pytest.mark.parametrize("methods", [2, 7])
def test_equal_methods_are_seldom_parted_and_half_the_passes_are_found(methods):
    equal = overall.simulated(overall.EQUAL["strong interaction, misses"], methods, 150, pool=30)
    half = overall.simulated(overall.HALF["20% noise"], methods, 50, pool=30)
    assert np.mean(list(map(overall.calls_any_clear, equal))) <= 0.05
    assert np.mean(list(map(overall.finds_the_first, half))) >= 0.9


def test_the_interval_of_hits_and_misses_is_the_binomial_one():
    for hits in (0, 3, 8):
        interval = bounded_mean([1] * hits + [0] * (8 - hits), 0, 1)
        assert interval.ends == pytest.approx(list(stats.binomtest(hits, 8).proportion_ci()))


@pytest.mark.parametrize(("wins", "losses", "clear"), [(5, 0, False), (6, 0, True), (7, 1, False)])
def test_hits_against_misses_need_what_a_sign_test_needs(wins, losses, clear):
    answer = answer_to(sweep_of([{"a": 30, "b": 300}] * wins + [{"a": 300, "b": 30}] * losses))
    assert answer["contests"][0]["clear"] is clear
    assert ("too few tasks" in " ".join(answer["answer"])) == (wins == 5)


def test_the_spacing_of_the_records_makes_no_difference_clear():
    curves = {f"t{n}": {"fine": [falling(26)], "coarse": [falling(26, 4)]} for n in range(12)}
    [contest] = answer_to(made_up(curves))["contests"]
    assert (contest["wins"], contest["clear"]) == (12, False)


def test_every_kind_of_miss_counts():
    rows = [{"a": 30, "b": 30}, {"a": 30}, {"a": [30, 30], "b": [10, 300]}, {"a": 200, "b": 300}]
    answer = answer_to(sweep_of(rows))
    assert scores(answer) == {"a": 0.75, "b": 0.25}
    assert answer["by_task"]["t3"]["methods"]["b"]["rank"] == 2
    assert "On t3: Every method misses" in " ".join(answer["warnings"])
    assert [part["tasks"] for part in answer["parts"]] == [["t0", "t2", "t3"]]


def test_a_target_that_is_met_at_the_start_is_a_tie():
    answer = answer_to(sweep_of([{"a": 10, "b": 90}], target=2.0))
    assert scores(answer) == {"a": 1, "b": 1}
    assert "met at step 0" in answer["warnings"][0]


def test_what_is_unknown_is_no_miss():
    results = sweep_of([{"a": 30, "b": 30}] * 3)
    status, tasks = replace(results.status, state=SweepState.RUNNING), results.tasks
    tasks = {
        "t0": replace(tasks["t0"], status=status),
        "t1": replace(tasks["t1"], status=status, runs=tasks["t1"].runs[:1]),
        "t2": replace(tasks["t2"], status=status, fetch=lambda *_: None),
    }
    answer = answer_to(replace(results, status=status, tasks=tasks))
    assert scores(answer) == {"a": 1, "b": 1}
    assert list(answer["left_out"]) == ["t1", "t2"]
    assert "This rests on 1 of 3 tasks." in answer["answer"]


def test_a_maximised_score_without_passes_gets_a_target_and_counts_steps():
    objective, steps = Objective.named("accuracy", maximise=True), np.arange(1, 21)
    rising = {
        label: [Result(objective, steps, {"accuracy": np.outer(steps * rate, [1, 1, 1])})]
        for label, rate in {"fast": 8.0, "median": 4.0, "slow": 1.0, "stuck": 0.0}.items()
    }
    answer = answer_to(made_up({"t": rising}, None))
    assert answer["targets"]["t"] == {"value": 80, "derived": True}
    assert scores(answer) == {"fast": 1, "median": 2 / 3, "slow": 0, "stuck": 0}
    assert (answer["by_task"]["t"]["unit"], answer["profiles"]["seconds"]) == ("steps", {})


def stalling(level, passes, start=1.0):
    """A gap that falls to a level in so many of 20 passes, and stays there."""
    spent = np.arange(21.0)
    gaps = start * (level / start) ** np.minimum(spent / passes, 1)
    return Result(GAP, np.arange(21), {"gap": np.outer(gaps, [1, 1, 1])}, spent)


@pytest.mark.parametrize(
    ("others", "target"),
    [
        ({"stalls": (0.03, 1)}, 1e-4),
        ({"slow": (0.03, 20)}, 0.03),
        ({"stalls": (0.03, 1), "slow": (0.04, 20), "slower": (0.1, 20)}, 1e-4),
        ({"stalls": (0.03, 1), "near": (1e-3, 20), "slow": (0.1, 20)}, 1e-3),
    ],
)
def test_the_method_that_ends_best_is_first_to_a_derived_target(others, target):
    curves = {label: [stalling(*each)] for label, each in ({"best": (1e-4, 20)} | others).items()}
    answer = answer_to(made_up({"t": curves}, None))
    assert answer["targets"]["t"]["value"] == pytest.approx(target)
    assert (answer["overall"][0]["method"], answer["overall"][0]["score"]) == ("best", 1)


def test_a_derived_target_lies_below_the_start_of_every_repeat():
    poor = [stalling(0.9, 20), stalling(2, 20, start=3)]
    answer = answer_to(made_up({"t": {"good": [stalling(0.1, 20)] * 2, "poor": poor}}, None))
    assert scores(answer) == {"good": 1, "poor": 0}


@pytest.mark.parametrize("target", [None, 0.05])
def test_a_lead_that_the_final_results_deny_is_said_to_be_so(target):
    levels = {"best": (1e-9, 2), "deep": (1e-4, 8), "stalls": (0.03, 1)}
    levels |= {"poor": (0.05, 20), "poorer": (0.1, 20), "poorest": (0.2, 20)}
    curves = {label: [stalling(*each)] for label, each in levels.items()}
    comparison = compare_sweep(made_up({f"t{n}": curves for n in range(20)}, target))
    contest = comparison.scoreboard.whole.contest("stalls", "deep")
    assert (contest.better, contest.ends_worse, contest.clear) == ("stalls", 20, bool(target))


def test_sharing_costs_what_is_lost_at_the_end_however_quick_the_start():
    def ranking(curve):
        return compare_sweep(made_up({"t": {"m": [curve]}}, 0.5)).tasks["t"]

    cost = sharing_of("m", [(ranking(stalling(0.01 * 1.1**9, 1)), ranking(stalling(0.01, 20)))])
    assert (cost.searched.regret.value, cost.searched.keeps_up) == (pytest.approx(9), False)


@pytest.mark.slow
def test_many_tasks_and_methods_fit_a_terminal_and_a_report():
    row = {f"long-method-{n}": 10 + 12 * n for n in range(10)}
    comparison = compare_sweep(sweep_of([row] * 17, None))
    lines = overall_lines(comparison)
    assert len(lines) < 50
    assert max(map(len, lines)) <= 105
    page = render_report(comparison).split("<script>")[0]
    assert page.count('<details class="task">') == 17
    assert page.count('<div class="chart">') == 2 + 17
