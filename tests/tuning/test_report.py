"""What the report, the summary run and the tables say, on results that are built by hand."""

import html
from dataclasses import replace

import pytest

from benchmarks.serverless import ServerlessSweep
from tests.tuning.by_hand import CONVEX, NETWORK, finished_sweep
from tuning.report.page import render_report
from tuning.report.summary import summary_note
from tuning.results.comparison import compare
from tuning.results.export import trial_rows, trials_frame


def described(facts=CONVEX):
    """A sweep with only the keys that every release has stored."""
    results = finished_sweep({"a": [1e-6, 1e-7]}, replace(facts, samples=1234))
    results.sweep.update(file={}, versions={})
    results.sweep["definition"].update(task={"kind": "any"}, budget={"passes": 99})
    return results


def page_of(comparison):
    return render_report(comparison.results, comparison).split("<script>")[0]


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


def test_warnings_of_unfairness_follow_the_table():
    comparison = replace(compare(described()), warnings=["<b> lies at an edge."])
    page = page_of(comparison)
    assert page.index('id="ranking"') < page.index("lies at an edge") < page.index('id="theory"')
    assert "|\n\n**Warning:** &#60;b&#62; lies at an edge." in summary_note(comparison)


def test_a_table_has_the_test_scores_of_both_kinds_of_seeds():
    results = described(NETWORK)
    scores = {"test_error": 0.4, "confirmed_test_error": 0.2, "confirmed_test_f1": 0.7}
    results.runs[1].metrics.update(scores)
    rows, frame = trial_rows(results), trials_frame(results)
    assert {name: rows[1][name] for name in scores} == scores == dict(frame.loc[1, list(scores)])
    assert rows[0]["confirmed_test_error"] is None
