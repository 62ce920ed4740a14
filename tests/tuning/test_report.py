"""What the report, the summary run and the tables say, on results that are built by hand."""

import html
from dataclasses import asdict, replace
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.serverless import ServerlessSweep
from nnag.theory import catalogue
from nnag.theory.bounds.theorem_5_1 import Repaired
from nnag.theory.verdicts import nothing_to_check
from nnag.trace import Objective
from tests.tuning.by_hand import CONVEX, NETWORK, FakeExperiment, finished_sweep, results_from
from tuning.cli.printing import verdict_lines
from tuning.core.result import Result
from tuning.core.trials import TrialState
from tuning.report.page import render_report
from tuning.report.pictures.attaching import attach_pictures
from tuning.report.summary import summary_note
from tuning.results.comparison import compare
from tuning.results.export import as_csv, curves_frame, trial_rows, trials_frame
from tuning.results.runs import Run
from tuning.results.verdicts import is_alarming
from tuning.tracking import records
from tuning.tracking.experiment import CONFIRMATION, TRACE


def described(facts=CONVEX):
    """A sweep with only the keys that every release has stored."""
    results = finished_sweep({"a": [1e-6, 1e-7]}, replace(facts, samples=1234))
    results.sweep.update(file={}, versions={})
    results.sweep["definition"].update(task={"kind": "any"}, budget={"passes": 99})
    return results


def page_of(comparison):
    return render_report(comparison).split("<script>")[0]


def test_a_sweep_stores_how_its_data_was_read(tmp_path):
    rows = "".join(f"{n % 7},{n % 2}\n" for n in range(30))
    (tmp_path / "a.csv").write_text(f"x,y\n{rows}?,1\n")
    task = {"kind": "logistic", "data": str(tmp_path / "a.csv"), "missing": "drop"}
    sweep = {"task": task, "budget": {"passes": 1}, "seeds": 1, "trials": 1, "methods": ["sgd"]}
    assert "Rows are dropped" in " ".join(ServerlessSweep(sweep).results().sweep["task_notes"])


def test_the_report_has_the_samples_and_any_notes_on_the_task_as_text():
    results = described()
    page = page_of(compare(results))
    assert ("on 1,234 samples" in page, "The task and its data" in page) == (True, False)
    note, warning = "Column <img src=x> is `odd`.", "Column <b> is an id."
    results.sweep.update(task_notes=[note], task_warnings=[warning])
    page = page_of(compare(results))
    assert html.escape(note) in page
    assert html.escape(warning) in page


@pytest.mark.parametrize("facts", [CONVEX, NETWORK])
def test_only_a_convex_run_is_set_against_bounds(facts):
    page = page_of(compare(described(facts)))
    assert ("The best winner with a bound" in page) == facts.convex
    assert ("No run violates a bound" in page) == facts.convex
    assert ("No bound applies to a network" in page) != facts.convex


def scores_only(maximise):
    """A sweep whose results have neither a trace nor passes, as a script's have."""
    objective = Objective.named("reward", maximise=maximise)
    experiment, runs = FakeExperiment(), []
    for label, rewards in {"low": [-3.0, -2.0], "high": [5.0, 7.0]}.items():
        for lr, reward in zip([0.1, 0.2], rewards, strict=True):
            curve = np.array([[0.0] * 4, reward * np.array([0.99, 1.01, 0.98, 1.02])])
            result = Result(objective, np.array([10, 20]), {"reward": curve})
            info = SimpleNamespace(
                run_id=str(len(runs)), experiment_id="1", start_time=1, end_time=2
            )
            tags = records.verdict_tags(nothing_to_check(), result, info)
            tags |= records.sweep_tags(objective, None) | {"confirmed_seeds": "4"}
            params, metrics = {"lr": lr}, {"objective": reward}
            runs.append(Run(len(runs), label, TrialState.COMPLETE, params, metrics, tags, info))
            experiment.tags[info.run_id] = tags
            for name in (TRACE, CONFIRMATION):
                experiment.files[info.run_id, name] = result.to_bytes()
    sweep = described(NETWORK).sweep | {"objective": asdict(objective), "is_share": False}
    sweep |= {"confirm": 4, "sizes": {"low": 2, "high": 2}}
    sweep["definition"]["methods"] = {
        label: {"method": "adam", "lr": [0.1, 0.2]} for label in sweep["sizes"]
    }
    return results_from(sweep, runs, experiment), experiment


@pytest.mark.parametrize(("maximise", "best"), [(True, ("high", 7.0)), (False, ("low", -3.0))])
def test_scores_without_a_trace_are_ranked_confirmed_and_exported(maximise, best):
    results, _ = scores_only(maximise)
    found = compare(results).as_json()
    first = found["ranking"][0]
    assert (first["method"], first["objective"]) == pytest.approx(best)
    assert found["confirmed"]
    assert found["contests"][0]["clear"]
    assert trials_frame(results)["objective"].tolist() == [-3, -2, 5, 7]
    curves = curves_frame(results)
    assert curves["reward"].tolist() == pytest.approx([0, -3, 0, -2, 0, 5, 0, 7])
    assert curves["passes"].isna().all()


def test_scores_without_a_trace_are_shown_with_nothing_to_check(tmp_path):
    results, experiment = scores_only(maximise=True)
    [line] = verdict_lines(results.verdict_rows())
    assert line.startswith("There was nothing to check")
    assert not any(map(is_alarming, results.verdict_rows()))
    page = page_of(compare(results))
    assert line in page
    assert "Runs against the bounds" not in page
    attach_pictures(compare(results), tmp_path, lambda: True, experiment)
    assert experiment.uploads[0] == "summary"


def test_warnings_of_unfairness_follow_the_table():
    comparison = replace(compare(described()), warnings=["<b> lies at an edge."])
    page = page_of(comparison)
    assert page.index('id="ranking"') < page.index("lies at an edge") < page.index('id="theory"')
    assert "|\n\n**Warning:** &#60;b&#62; lies at an edge." in summary_note(comparison)


def headers(results):
    frames = trials_frame(results), curves_frame(results)
    return [as_csv(frame).partition("\n")[0] for frame in frames]


def test_the_tables_keep_their_columns_in_place_and_a_new_bounds_come_last(monkeypatch):
    trials = (
        "trial,run_id,method,state,c,alpha,beta,noise,objective,confirmed_objective,"
        "confirmed_test_error,test_error,passes,passes_to_target,worst_ratio,repaired_worst_ratio,"
        "observed_worst_ratio,own_worst_ratio,gradient_worst_ratio,final_slack,measured_variance,"
        "assumed_variance,diverged_at,k0,k1,verdict,repaired_verdict,observed_verdict,own_verdict,"
        "gradient_verdict,audit,noise_check,informative,error,proposed_by,"
        "seconds,seconds_to_target,steps_to_target,passes_to_rounding_target,"
        "task,shared_setting,retired"
    )
    curves = (
        "trial,run_id,method,k,passes,gap,"
        "printed_bound,repaired_bound,observed_bound,own_bound,gradient_bound,seconds,task"
    )
    assert headers(described()) == [trials, curves]

    class Tight(Repaired):
        key, first_step_name = "tight", "k2"

    monkeypatch.setattr(catalogue, "BOUNDS", [Tight(), *catalogue.BOUNDS])
    results = described()
    added = "tight_verdict,tight_worst_ratio,k2"
    assert headers(results) == [f"{trials},{added}", f"{curves},tight_bound"]
    row = trial_rows(results)[0]
    assert (row["tight_verdict"], row["k2"]) == ("holds", row["k1"])


def test_a_table_has_the_test_scores_of_both_kinds_of_seeds():
    results = described(NETWORK)
    scores = {"test_error": 0.4, "confirmed_test_error": 0.2, "confirmed_test_f1": 0.7}
    results.runs[1].metrics.update(scores)
    rows, frame = trial_rows(results), trials_frame(results)
    assert {name: rows[1][name] for name in scores} == scores == dict(frame.loc[1, list(scores)])
    assert rows[0]["confirmed_test_error"] is None
