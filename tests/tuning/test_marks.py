"""Traces with a row at each mark: undefined scores, the target, and steps in place of epochs."""

import json
import math
import re
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from nnag.theory.verdicts import verify
from nnag.trace import Trace
from tests.tuning.by_hand import NETWORK, SETTING, FakeExperiment, nnag_trace, results_from
from tuning.core.result import Result
from tuning.core.target import cost_to_target
from tuning.core.trials import FileKind, Outcome, Stage, Trial, TrialState
from tuning.report.charts.bounds import bounds_charts
from tuning.report.charts.search import winners_chart
from tuning.report.page import render_report
from tuning.results.comparison import compare
from tuning.results.export import curves_frame, trial_rows, trials_frame
from tuning.results.runs import Run
from tuning.results.studies import _distributions, _trial
from tuning.runners.runner import Update
from tuning.tracking import records
from tuning.tracking.experiment import Experiment
from tuning.tracking.writer import Entry, Logged, RunWriter

NAN, INF = math.nan, math.inf
SCORE = replace(NETWORK, metric="f1", maximise=True, samples=100)
GOOD, LATE, UNDEFINED = [0.5, 0.8, 0.7, 0.9], [NAN, 0.2, INF, 0.6], [0.5, 0.95, 0.95, NAN]


def marked(scores, facts=SCORE, **fields):
    """A trace with a mark every 25 of 100 steps. A row may have a score for each seed."""
    rows = np.array([np.broadcast_to(row, 2) for row in scores], float)
    marks = np.arange(1, len(rows) + 1)
    trace = replace(
        nnag_trace(1.0, facts),
        steps=25 * marks + 1,
        passes=marks * (0.5 if facts.samples else NAN),
        gaps=np.full_like(rows, 1e-6),
        energy_steps=np.arange(1, 4),
        energies=np.ones((3, 2)),
        start_distances=np.ones(2),
        curves={facts.objective.curve: rows},
        seconds=3.0 * marks,
        shares=marks / 4,
        by_step=True,
        overflowed=False,
    )
    return Trace.from_bytes(replace(trace, **fields).to_bytes())


class Mlflow(FakeExperiment):
    """Keeps what a writer sends. As in MLflow, a metric's value is its point at the last step."""

    log, show_audit = Experiment.log, Experiment.show_audit

    def __init__(self):
        super().__init__()
        self.client, self.runs = self, {}

    def reporting_faults(self):
        return np.errstate()

    def create_run(self, name, tags, started):
        info = SimpleNamespace(run_id=name, experiment_id="1", status="RUNNING")
        info.start_time = info.end_time = 1000
        self.runs[name] = SimpleNamespace(info=info, tags=dict(tags), params={}, points=[])
        return self.runs[name]

    def get_run(self, run_id):
        return self.runs[run_id]

    def log_batch(self, run_id, metrics, params, tags, synchronous):
        run = self.runs[run_id]
        run.points += metrics
        run.params |= {each.key: each.value for each in params}
        run.tags |= {each.key: each.value for each in tags}

    def get_metric_history(self, run_id, name):
        return [point for point in self.runs[run_id].points if point.key == name]

    def update_run(self, *_):
        pass

    set_terminated = update_run

    def write(self, trial, trace, state=TrialState.COMPLETE, logged=None, target=None):
        update = Update.of(trial, Result.of(trace), state)
        trial = replace(trial, state=update.state, outcome=replace(update.outcome, started=1.0))
        tags = records.sweep_tags(trace.facts.objective, None, target)
        content = update.files[FileKind.TRACE]
        entry = Entry(trial, str(trial.number), logged, tags, 2, content, content, target=target)
        return RunWriter(self).write(entry)

    def read(self):
        for run in self.runs.values():
            run.metrics = {p.key: p.value for p in sorted(run.points, key=lambda p: p.step)}
            yield Run.of(SimpleNamespace(info=run.info, data=run))


def sweep(searches, fresh=None, target=None, facts=SCORE, trace_of=marked):
    """By label, the scores of each repeat's one trial, and those of its confirmation."""
    mlflow = Mlflow()
    for label, repeats in searches.items():
        for repeat, scores in enumerate(repeats):
            trial = Trial(len(mlflow.runs), label, SETTING, repeat=repeat)
            logged = mlflow.write(trial, trace_of(scores, facts), target=target)
            if fresh and (again := fresh[label][repeat]):
                mlflow.write(replace(trial, stage=Stage.CONFIRM), marked(again), logged=logged)
    description = {
        "facts": facts.as_json(),
        "confirm": 2 if fresh else 0,
        "sizes": dict.fromkeys(searches, 1),
        "file": {},
        "versions": {},
        "definition": {
            "seeds": 2,
            "task": {"kind": "torch", "target": target},
            "budget": {"iterations": 100},
            "methods": {label: {"method": "nnag", **SETTING} for label in searches},
        },
    }
    return results_from(description, list(mlflow.read()), mlflow)


def all_words(results):
    """All that a reader is told of a comparison. Its JSON must hold no NaN."""
    comparison = compare(results)
    json.dumps([comparison.as_json(), trial_rows(results)], allow_nan=False)
    page = render_report(comparison).split("<script>")[0]
    assert not re.search(r"\b(nan|inf)\b", re.sub("<script.*?</script>", "", page))
    return " ".join([*comparison.answer, *map(" ".join, comparison.table())])


def costs_in(row):
    return [row[f"{cost}_to_target"] for cost in ("passes", "seconds", "steps")]


@pytest.mark.parametrize("facts", [SCORE, replace(SCORE, maximise=False)])
@pytest.mark.parametrize("bad", [NAN, INF, -INF, (0.5, NAN)])
def test_only_an_overflow_is_a_divergence(facts, bad):
    def ending(trace, state=TrialState.COMPLETE):
        update = Update.of(Trial(0, "a", SETTING), Result.of(trace), state)
        return update.state, update.outcome.objective, bool(update.outcome.error)

    assert ending(marked([bad, 0.5], facts)) == ("complete", 0.5, False)
    assert ending(marked([0.5], facts, gaps=np.full((1, 2), NAN))) == ("complete", 0.5, False)
    assert ending(marked([0.5, bad], facts), TrialState.RUNNING) == ("running", None, False)
    assert ending(marked([0.5, bad], facts)) == ("complete", None, True)
    assert ending(marked([0.5, 0.5], facts, overflowed=True)) == ("diverged", None, False)
    assert ending(marked([bad, 0.5], facts, overflowed=None)) == ("diverged", None, False)


def test_an_undefined_loss_is_not_set_against_a_bound():
    trace = marked(GOOD)
    whole = verify(trace).printed
    trace.gaps[1] = NAN
    found = verify(trace).printed
    assert set(whole.curve) - set(found.curve) == {51}
    assert math.isfinite(found.worst_ratio)


def test_a_trial_without_an_objective_never_wins_and_shows_no_earlier_score():
    results = sweep({"a": [UNDEFINED], "b": [LATE]})
    undefined, late = trial_rows(results)
    assert (undefined["state"], undefined["objective"]) == ("complete", None)
    assert "not a finite number on 2 of its 2 seeds" in undefined["error"]
    assert ("validation_f1" in undefined, late["validation_f1"]) == (False, 0.6)
    assert [run.metrics["best_validation_f1"] for run in results.runs] == [0.95, 0.6]
    assert [method.label for method in compare(results).methods] == ["b"]
    assert "No complete trial of a has an objective" in all_words(results)

    distributions = _distributions(results.spaces["a"], results.runs)
    failed, complete = (
        _trial(results, run, distributions, row | {"winner": False})
        for run, row in zip(results.runs, (undefined, late), strict=True)
    )
    assert (failed.state.name, complete.intermediate_values) == ("FAIL", {50: 0.2, 100: 0.6})


@pytest.mark.parametrize(
    ("searches", "fresh", "said"),
    [
        ({"a": [UNDEFINED]}, None, "No complete trial has an objective, so there is no winner."),
        ({"a": [GOOD]}, {"a": [UNDEFINED]}, "winner had no objective on fresh seeds"),
        ({"a": [GOOD, UNDEFINED], "b": [LATE] * 2}, None, "had no objective in 1 of 2"),
        (
            {"a": [GOOD], "b": [LATE]},
            {"a": [[0.9, 0.9, 0.9, (0.9, NAN)]], "b": [LATE]},
            "b beats a: a had no objective on fresh seeds",
        ),
    ],
)
def test_a_missing_objective_is_never_dropped_and_never_called_a_divergence(searches, fresh, said):
    words = all_words(sweep(searches, fresh, target=0.5))
    assert said in words
    assert "diverge" not in words


@pytest.mark.parametrize(
    ("scores", "target", "expected"),
    [
        (GOOD, 0.8, (1.0, 6.0, 50)),  # the first mark, though it falls back
        (GOOD, 0.0, (0.5, 3.0, 25)),
        (GOOD, 0.91, None),
        (LATE, 0.5, (2.0, 12.0, 100)),  # infinity reaches nothing
        ([(0.9, 0.1), (0.9, NAN), (0.9, 0.8)], 0.8, (1.5, 9.0, 75)),
        ([(0.9, 0.1)], 0.8, None),
        (UNDEFINED, 0.8, None),
    ],
)
def test_the_target_is_reached_at_the_first_mark_where_the_mean_is(scores, target, expected):
    negated = [-np.array(row) for row in scores]
    lowest = Result.of(marked(negated, replace(SCORE, maximise=False)))
    found = cost_to_target(Result.of(marked(scores)), target)
    assert found == cost_to_target(lowest, -target) == (expected or (None, None, None))


def test_the_ranking_has_the_costs_of_the_fresh_seeds_and_no_mean_drops_a_miss():
    fresh = {"a": [[0.9] * 4, [0, 0, 0, 0.9]], "b": [GOOD, LATE]}
    results = sweep({"a": [GOOD] * 2, "b": [GOOD] * 2}, fresh, target=0.8)
    assert [costs_in(row) for row in trial_rows(results)] == [[1, 6, 50]] * 4
    assert set(trials_frame(results)["seconds"]) == {12}
    comparison = compare(results)
    first, second = comparison.as_json()["ranking"]
    assert (costs_in(first), first["seconds"]) == (pytest.approx([1, 6, 50]), 12)
    assert (costs_in(second), second["repeats_passes_to_target"]) == ([None] * 3, [1, None])
    columns = {column[0]: column[1:] for column in zip(*comparison.table(), strict=True)}
    assert columns["passes to target"] == ("1", "missed")
    assert (columns["seconds to target"], columns["seconds"]) == (("6", ""), ("12", "12"))


def test_a_later_confirmation_without_an_objective_hides_the_earlier_one():
    mlflow, trial = Mlflow(), Trial(0, "a", SETTING)
    logged = mlflow.write(trial, marked(GOOD))
    for scores, expected in ((GOOD, 0.9), (UNDEFINED, None), (LATE, 0.6)):
        mlflow.write(replace(trial, stage=Stage.CONFIRM), marked(scores), logged=logged)
        [run] = mlflow.read()
        assert run.metrics.get("confirmed_objective") == expected


def test_a_target_changes_no_ranking_at_rounding_level():
    def falling(gaps, facts):
        return replace(nnag_trace(0.0), gaps=np.array(gaps)[:, None])

    # The last is the first at the target, and the second is the first near rounding level.
    gaps = {"a": [[1, 1, 1e-9, 1e-17]], "b": [[1, 1, 1e-13, 1e-16]], "c": [[1, 1e-3, 1e-3, 1e-3]]}
    keys = {"facts": nnag_trace(0.0).facts, "trace_of": falling}
    plain, aimed = sweep(gaps, **keys), sweep(gaps, target=0.01, **keys)
    assert [run.outcome for run in plain.runs] == [run.outcome for run in aimed.runs]
    before, after = (compare(each).as_json()["ranking"] for each in (plain, aimed))
    assert [row["method"] for row in before] == [row["method"] for row in after] == ["b", "a", "c"]
    ranked_by = [row["passes_to_rounding_target"] for row in after]
    assert [row["passes_to_target"] for row in before] == ranked_by
    assert [row["passes_to_target"] for row in after] == [2, 2, 1]
    assert [row["passes_to_target"] for row in trial_rows(aimed)] == [2, 2, 1]
    assert {row["steps_to_target"] for row in before + trial_rows(plain)} == {None}
    assert {"passes to target", "passes to rounding target"} < set(compare(aimed).table()[0])


def test_an_endless_stream_has_steps_and_no_passes():
    results = sweep({"a": [GOOD], "b": [LATE]}, target=0.8, facts=replace(SCORE, samples=0))
    row = trial_rows(results)[0]
    assert (row["passes"], costs_in(row)) == (None, [None, 6, 50])
    assert curves_frame(results)["passes"].isna().all()
    words = all_words(results)
    assert ("steps to target" in words, "passes" in words) == (True, False)
    chart = winners_chart(results, compare(results).methods)
    assert (chart.x.title, chart.series[0].x.tolist()) == ("step", [25, 50, 75, 100])


@pytest.mark.parametrize(
    ("by_step", "unit", "axis"), [(True, "step", [25, 50, 75, 100]), (False, "epoch", [1, 2, 3, 4])]
)
@pytest.mark.parametrize("resumed", [False, True])
def test_each_defined_point_is_logged_once(by_step, unit, axis, resumed):
    mlflow, trial, logged = Mlflow(), Trial(0, "a", SETTING), None
    scores = [0.5, NAN, NAN, 0.9]
    for rows in (1, 3, 2, 3, 4):  # as when it goes on from a checkpoint
        trace = marked(scores[:rows], by_step=by_step)
        state = TrialState.COMPLETE if rows == 4 else TrialState.RUNNING
        logged = mlflow.write(trial, trace, state, logged)
        logged = Logged(logged.run, None) if resumed else logged
    steps = {
        name: [point.step for point in mlflow.get_metric_history("0", name)]
        for name in ("training_loss", "validation_f1")
    }
    assert steps == {"training_loss": axis, "validation_f1": axis[::3]}
    [run] = mlflow.read()
    assert run.metrics["validation_f1"] == 0.9
    assert f"after {unit} {axis[-1]}" in run.tags["mlflow.note.content"]
    chart = bounds_charts(Result.of(trace), verify(trace))[-1]
    assert (chart.x.title, list(chart.series[0].x)) == (unit, axis)


def test_a_result_without_a_trace_keeps_its_marks():
    result = replace(Result.of(marked([NAN, 0.5])), evidence=None)
    again = Result.from_bytes(result.to_bytes())
    assert (again.seconds.tolist(), again.by_step) == ([3, 6], True)
    assert (Outcome.of(again).objective, Outcome.of(again).shares) == (0.5, [0.25, 0.5])
