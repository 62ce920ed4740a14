"""`load_results`, the rows of several tasks, and the choice of a format."""

import io

import optuna
import pandas as pd
import pytest

from tests.support import QuickShell
from tuning import InputError, load_results, run_sweep


def contents(folder):
    return {file: file.is_file() and file.read_bytes() for file in folder.rglob("*")}


@pytest.mark.slow
def test_loading_gives_what_running_did_and_changes_nothing(nnag, monkeypatch):
    nnag.ran("several")
    monkeypatch.chdir(nnag.folder)
    trials = run_sweep("several.yaml")
    before = contents(nnag.folder)
    results = load_results("several.yaml")
    assert (results.name, results.state) == ("several", "finished")
    assert results.comparison == trials.attrs["comparison"]
    assert list(results.comparison["tasks"]) == ["table", "least squares", "unseen"]
    pd.testing.assert_frame_equal(results.trials, trials)
    assert contents(nnag.folder) == before


@pytest.mark.slow
@pytest.mark.parametrize("place", [{"workspace": "new"}, {"tracking_uri": "sqlite:///typo.db"}])
def test_looking_in_the_wrong_place_creates_nothing(tmp_path, monkeypatch, place):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=r"There (are no results|is no database)"):
        load_results("any", **place)
    assert not contents(tmp_path)


@pytest.mark.slow
def test_every_export_names_the_task_and_the_shared_setting(nnag, tmp_path):
    nnag.ran("several")
    rows = nnag.json("export", "several")
    tasks = {row["trial"]: row["task"] for row in rows}
    assert sorted((r["task"], r["shared_setting"]) for r in rows if r["method"] == "saga") == [
        ("table", 1),
        ("table", 2),
        ("unseen", 1),
        ("unseen", 2),
    ]
    assert {row["trial"]: row["task"] for row in nnag.json("verify", "several")} == tasks
    for flags, last in (([], ["task", "shared_setting", "retired"]), (["--curves"], ["task"])):
        nnag("export", "several", *flags, "-o", tmp_path / "t.parquet")
        printed = pd.read_csv(io.StringIO(nnag("export", "several", *flags).stdout))
        for frame in (printed, pd.read_parquet(tmp_path / "t.parquet")):
            assert list(frame.columns[-len(last) :]) == last
            assert dict(zip(frame["trial"], frame["task"], strict=True)) == tasks
    only = nnag.json("export", "several", "--task", "unseen")
    assert only == [row for row in rows if row["task"] == "unseen"]

    nnag("export", "several", "-o", tmp_path / "s.db")
    storage = optuna.storages.RDBStorage(f"sqlite:///{tmp_path / 's.db'}")
    assert len(optuna.get_all_study_names(storage)) == 5
    trials = optuna.load_study(study_name="unseen: saga", storage=storage).trials
    storage.engine.dispose()
    assert sorted(trial.user_attrs["shared_setting"] for trial in trials) == [1, 2]
    assert {tasks[trial.user_attrs["trial"]] for trial in trials} == {"unseen"}


@pytest.mark.slow
def test_a_sweep_with_one_task_has_none_in_its_rows(nnag):
    nnag.ran("network")
    rows = [*nnag.json("export", "network"), *nnag.json("export", "network", "--curves")]
    assert {row["task"] for row in [*rows, *nnag.json("verify", "network")]} == {None}


def test_a_run_that_needs_a_look_is_named_with_its_task():
    from tuning.cli.printing import verdict_lines

    row = {"method": "sgd", "trial": 7, "task": "heart", "verdict": "violated", "audit": "passed"}
    lines = verdict_lines([row | {"informative": None, "explanation": "Too high."}])
    assert lines[-1] == "sgd on heart #7: Too high."


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["export", "-o", "a.pdf"], "in .tex for a LaTeX table. `nnag report` writes"),
        (["export", "-o", "a"], "End it in .csv, .json or .parquet"),
        (["export", "-o", "a.tex", "--curves"], "no place for --curves"),
        (["export", "-o", "a.csv", "--method", "sgd"], "--method chooses whose weights"),
        (["export", "--format", "pt"], "Add -o FILE"),
        (["export", "--format", "tex", "--json"], "Add -o FILE"),
        (["report", "-o", "a.docx"], "End it in .html or .pdf"),
        (["report", "-o", "."], "is a folder"),
        (["report", "--svg"], "Add --figures DIR"),
    ],
)
def test_what_cannot_be_written_is_refused_before_the_sweep_is_looked_for(tmp_path, words, said):
    assert said in QuickShell(tmp_path)(*words, "unknown", code=2).stderr
    assert not contents(tmp_path)


@pytest.mark.slow
def test_a_report_without_an_ending_is_html_as_it_always_was(nnag, tmp_path):
    nnag.ran("network")
    assert nnag.json("report", "network", "-o", tmp_path / "r") == {"file": str(tmp_path / "r")}
    assert (tmp_path / "r").read_text().startswith("<!doctype html>")
