"""Whole sweeps through `run_sweep`, with workers in this process and MLflow in the workspace."""

import csv
import io
import itertools
import math
import random
import shutil
import signal
import sys
from dataclasses import replace
from pathlib import Path
from unittest import mock
from urllib.parse import urlparse

import numpy as np
import optuna
import pandas as pd
import pytest
import torch

import nnag as library
from nnag.methods.rule import Factors
from nnag.trace import Trace
from tests.fixtures import own_methods, watched_model
from tests.support import ROOT, QuickShell, assert_whole, finished, mlflow_runs
from tuning import InputError, run_sweep
from tuning.cli.printing import ending_lines
from tuning.planning.checking import make_plan
from tuning.report.pictures import attaching
from tuning.report.pictures.attaching import attach_pictures
from tuning.runners.convex import ConvexRunner
from tuning.running.session import run_plan
from tuning.running.trial_table import TrialTable
from tuning.sweepfile.loading import load_sweep
from tuning.tracking.connection import Tracking

pytestmark = pytest.mark.slow
SMALL = {
    "task": {"kind": "logistic", "samples": 100, "features": 4},
    "budget": {"passes": 12},
    "seeds": 10,
}


@pytest.fixture
def sweep(in_process):
    return lambda name, **keys: run_sweep(
        SMALL | {"name": name} | keys, workspace=in_process.workspace
    )


@pytest.fixture
def nnag(in_process):
    return QuickShell(in_process.workspace.parent)


@pytest.fixture
def pictures(in_process, monkeypatch):
    """Has them drawn after all."""
    monkeypatch.setattr(attaching, "attach_pictures", attach_pictures)


def artifact(run, name="trace.npz"):
    return Path(urlparse(run.info.artifact_uri).path, name)


def pictured(locations, name):
    """The trials that have a picture."""
    _, runs = mlflow_runs(locations, name)
    return {int(run.data.tags["trial"]) for run in runs if artifact(run, "bounds.png").exists()}


def test_a_sweep_resumes_and_extends_and_refuses_a_change(sweep, in_process):
    methods = ["nnag+sgd", "sgd"]
    first = sweep("grow", trials=5, methods=methods, confirm=4)
    before = finished(in_process, "grow")
    pd.testing.assert_frame_equal(sweep("grow", trials=5, methods=methods, confirm=4), first)
    extended = run_sweep(
        "grow", overrides={"trials": 12, "confirm": 6}, workspace=in_process.workspace
    )
    assert extended["method"].value_counts().to_dict() == {"nnag+sgd": 12, "sgd": 12}
    assert "on 6 fresh seed" in extended.attrs["comparison"]["answer"][0]
    assert_whole(in_process, "grow", 24, before)
    for change, named in (
        ({"budget": {"passes": 13}}, "budget.passes was 12 and is now 13"),
        ({"task": SMALL["task"] | {"l2": 0.1}}, "task.l2 was not set and is now 0.1"),
        ({"methods": {"nnag+sgd": {"alpha": 0.8}, "sgd": None}}, "methods.nnag.sgd.alpha was"),
        ({"methods": ["sgd"]}, "methods.nnag.sgd was removed"),
    ):
        with pytest.raises(InputError, match=named):
            sweep("grow", **{"methods": methods} | change)


@pytest.mark.usefixtures("pictures")
def test_winners_and_violations_have_every_point_and_other_runs_few(sweep, in_process, nnag):
    def points(name):
        client, _ = mlflow_runs(in_process, name)
        found = {}
        for run in assert_whole(in_process, name, len(finished(in_process, name))):
            steps = [each.step for each in client.get_metric_history(run.info.run_id, "gap")]
            whole = Trace.from_bytes(artifact(run).read_bytes()).steps.tolist()
            assert (run.data.tags["curves"] == "full") == (sorted(steps) == whole)
            assert run.data.tags["curves"] == "full" or len(steps) <= 24
            found[int(run.data.tags["trial"])] = run.data.tags["curves"]
        return found

    winners = set()
    for trials in (3, 12):
        frame = sweep("drawn", methods=["nnag+sgd"], trials=trials, confirm=0)
        winners.add(frame.attrs["comparison"]["ranking"][0]["trial"])
        assert {trial for trial, how in points("drawn").items() if how == "full"} == winners
        assert pictured(in_process, "drawn") == winners
    frame = run_sweep("counterexample", workspace=in_process.workspace)
    assert {
        points("counterexample")[n] for n in frame[frame["verdict"] == "violated"]["trial"]
    } == {"full"}

    # The verifier finds a violation later, in a trace that has been changed.
    loser = next(
        each
        for each in assert_whole(in_process, "drawn", 12)
        if each.data.tags["curves"] == "thinned" and each.data.tags["verdict"] == "holds"
    )
    trace = Trace.from_bytes(artifact(loser).read_bytes())
    artifact(loser).write_bytes(replace(trace, gaps=trace.gaps + 1e9).to_bytes())
    nnag("verify", "drawn", code=1)
    assert points("drawn")[int(loser.data.tags["trial"])] == "full"
    run_sweep("drawn", workspace=in_process.workspace)
    assert pictured(in_process, "drawn") == winners | {int(loser.data.tags["trial"])}


@pytest.mark.usefixtures("pictures")
def test_what_a_run_holds(sweep, in_process):
    sweep("held", methods={"nnag+sgd": {"c": 0.2, "alpha": 0.8, "beta": 30}})
    [run] = assert_whole(in_process, "held", 1)
    client, runs = mlflow_runs(in_process, "held")
    assert run.data.params == {
        "c": "0.2",
        "alpha": "0.8",
        "beta": "30.0",
        "batch": "1",
        "seeds": "10",
    }
    assert {
        "objective",
        "final_gap",
        "best_gap",
        "k0",
        "k1",
        "worst_ratio",
        "repaired_worst_ratio",
    } <= run.data.metrics.keys()
    tags = {
        "method": "nnag+sgd",
        "state": "complete",
        "verdict": "holds",
        "repaired_verdict": "holds",
    }
    assert tags.items() <= run.data.tags.items()
    assert run.data.tags["code_version"].startswith(library.__version__)
    for curve, first in (
        ("gap", 1),
        ("printed_bound", run.data.metrics["k0"]),
        ("repaired_bound", run.data.metrics["k1"]),
    ):
        steps = [point.step for point in client.get_metric_history(run.info.run_id, curve)]
        assert (min(steps), max(steps), len(steps) > 80) == (first, 1201, True)
    [summary] = (each for each in runs if each.data.tags["kind"] == "summary")
    assert {each.path for each in client.list_artifacts(summary.info.run_id)} == {
        "comparison.png",
        "ranking.json",
        "report.html",
        "sweep.json",
    }


def test_divergence_is_a_result(sweep, in_process):
    task = {"kind": "quadratic", "eigenvalues": [1]}
    frame = sweep(
        "steep",
        task=task,
        budget={"iterations": 100},
        methods={"perturbed-gd": {"lr": [0.1, 1e3, 1e6]}},
    )
    frame = frame.sort_values("lr")
    assert frame["state"].tolist() == ["complete", "diverged", "diverged"]
    assert frame["diverged_at"].tolist()[1:] == [53, 27]
    assert frame.attrs["comparison"]["ranking"][0]["params"]["lr"] == 0.1
    assert "2 of perturbed-gd's 3 trials diverged" in frame.attrs["comparison"]["warnings"][0]
    for run in assert_whole(in_process, "steep", 3):
        assert all(math.isfinite(value) and value < 1.7e308 for value in run.data.metrics.values())


def test_the_verifier_recomputes_from_traces_and_writes_back(sweep, in_process, nnag, tmp_path):
    sweep("audit", trials=4, methods=["nnag+sgd"], search={"require": "theorem"})
    runs = sorted(assert_whole(in_process, "audit", 4), key=lambda run: run.data.tags["trial"])
    client, _ = mlflow_runs(in_process, "audit")
    client.set_tag(runs[3].info.run_id, "verdict", "violated")
    alone = [
        "--workspace",
        tmp_path / "none",
        "--tracking-uri",
        f"sqlite:///{in_process.workspace}/mlflow.db",
    ]
    assert [row["verdict"] for row in nnag.json("verify", "audit", "--watch", *alone)] == [
        "holds"
    ] * 4

    artifact(runs[0]).write_bytes(artifact(runs[0]).read_bytes()[:-100])
    artifact(runs[1]).unlink()
    shutil.copy(artifact(runs[3]), artifact(runs[2]))
    rows = nnag.json("verify", "audit", code=1)
    assert rows == nnag.json("verify", "audit", code=1)
    expected = ["unverifiable"] * 3 + ["holds"]
    assert [row["verdict"] for row in rows] == expected
    assert [client.get_run(run.info.run_id).data.tags["verdict"] for run in runs] == expected
    assert [
        word in row["reasons"][0]
        for word, row in zip(("damaged", "missing", "another"), rows, strict=False)
    ] == [True] * 3
    assert len(client.get_metric_history(runs[3].info.run_id, "k0")) == 1
    assert not (tmp_path / "none").exists()


def test_a_watching_verifier_takes_up_a_run_again_after_a_fault(sweep, nnag, monkeypatch):
    sweep("flaky", trials=3, methods=["nnag+sgd"])
    download, calls = Tracking.download, itertools.count()

    def flaky(*arguments):
        if next(calls) == 1:
            raise ConnectionError("gone for a moment")
        return download(*arguments)

    monkeypatch.setattr(Tracking, "download", flaky)
    assert [row["trial"] for row in nnag.json("verify", "flaky", "--watch")] == [0, 1, 2]


def test_exports(sweep, nnag):
    label = "=SUM(A1)"
    frame = sweep(
        "tables",
        trials=2,
        methods={label: {"method": "sgd"}, "nnag+svrg": {"restart": [40, "epoch"]}},
    )
    rows = nnag.json("export", "tables")
    assert [(row["trial"], row["objective"]) for row in rows] == list(
        zip(frame["trial"], frame["objective"], strict=True)
    )
    assert {row["method"] for row in rows} == {label, "nnag+svrg"}
    assert {
        row["method"] for row in csv.DictReader(io.StringIO(nnag("export", "tables").stdout))
    } == {f"'{label}", "nnag+svrg"}
    nnag("export", "tables", "-o", "out/trials.parquet")
    pd.testing.assert_frame_equal(
        pd.read_parquet(nnag.folder / "out/trials.parquet"), frame, check_dtype=False
    )
    for _ in range(2):  # an earlier export is written over
        assert nnag.json("export", "tables", "-o", "out/a.db") == {"file": "out/a.db"}
    study = optuna.load_study(study_name=label, storage=f"sqlite:///{nnag.folder}/out/a.db")
    assert [(each.params["lr"], each.value) for each in study.trials] == list(
        frame[frame["method"] == label][["lr", "objective"]].itertuples(index=False, name=None)
    )
    assert "would be lost" in nnag("export", "tables", "-o", ".nnag/mlflow.db", code=2).stderr
    curves = pd.DataFrame(nnag.json("export", "tables", "--curves"))
    assert curves.groupby("trial")["gap"].last().tolist() == frame["objective"].tolist()
    assert curves[curves["method"] != label]["repaired_bound"].notna().any()


def test_repeats_are_stored_logged_exported_and_added_to_a_finished_sweep(sweep, in_process, nnag):
    keys = {"methods": ["nnag+sgd", "saga"], "trials": 3, "confirm": 4}
    first = sweep("repeated", **keys)
    before = finished(in_process, "repeated")
    frame = sweep("repeated", repeats=3, **keys)
    runs = assert_whole(in_process, "repeated", 18, before)
    assert set(frame.groupby(["method", "repeat"]).size()) == {3}
    assert frame["objective"][:6].tolist() == first["objective"].tolist()
    assert {run.data.tags["repeat"] for run in runs} == {"0", "1", "2"}
    for row in frame.attrs["comparison"]["ranking"]:
        winners = frame[frame["method"] == row["method"]].dropna(subset="confirmed_objective")
        assert row["repeats"] == winners.sort_values("repeat")["confirmed_objective"].tolist()
    assert [row["repeat"] for row in nnag.json("export", "repeated")] == frame["repeat"].tolist()


def test_two_copies_of_a_method_tie_and_a_clearly_better_one_wins(sweep):
    methods = {
        "first": {"method": "sgd"},
        "second": {"method": "sgd"},
        "stuck": {"method": "sgd", "lr": {"low": 1e-5, "high": 1e-4}},
    }
    frame = sweep("twins", trials=24, confirm=100, methods=methods)
    assert not set(frame[frame["method"] == "first"]["lr"]) & set(
        frame[frame["method"] == "second"]["lr"]
    )
    comparison = frame.attrs["comparison"]
    assert [(each["worse"] == "stuck", each["clear"]) for each in comparison["contests"]] == [
        (False, False),
        (True, True),
    ]
    assert "no clear difference" in comparison["answer"][1]
    assert any(
        "stuck is not tuned" in text and "a range that goes above 0.0001" in text
        for text in comparison["warnings"]
    )
    best = comparison["ranking"][0]
    assert best["interval"][0] < best["objective"] < best["interval"][1]
    assert best["objective"] != frame["objective"].min()  # the seeds were fresh


def test_gaps_at_rounding_level_tie_and_the_quicker_wins(sweep):
    methods = {
        name: {"method": "perturbed-gd", "lr": lr} for name, lr in (("slow", 0.2), ("quick", 0.6))
    }
    task = {"kind": "quadratic", "eigenvalues": [1]}
    comparison = sweep(
        "floor", task=task, budget={"iterations": 100}, confirm=10, methods=methods
    ).attrs["comparison"]
    [contest] = comparison["contests"]
    assert (contest["better"], contest["measure"], contest["clear"]) == (
        "quick",
        "passes ratio",
        True,
    )
    assert contest["lead"]["value"] == pytest.approx(math.log(0.4) / math.log(0.8))


def test_every_winner_can_be_pasted_into_a_training_script(sweep):
    methods = ["nnag", "nnag+svrg", "modified-nnag", "nag", "sgd", "svrg"]
    comparison = sweep("paste", trials=1, budget={"epochs": 3}, methods=methods).attrs["comparison"]
    assert any("The costs differ" in text for text in comparison["warnings"])
    assert len(comparison["ranking"]) == len(methods)
    for winner in comparison["ranking"]:
        scope = {"nnag": library, "torch": torch, "model": torch.nn.Linear(2, 1)}
        exec(winner["python"], scope)
        group = scope["optimizer"].param_groups[0]
        for name in {"c", "alpha", "beta", "lr"} & winner["params"].keys():
            assert group[name] == pytest.approx(winner["params"][name], rel=1e-5)


OWN = {
    "nnag+sgd": {"c": 0.1, "alpha": 0.8, "beta": 3},
    "rule": {"rule": "mine:nnag_copy", "c": 0.1, "alpha": 0.8, "beta": 3},
    "sgd": {"lr": 0.01},
    "copy": {"optimizer": "mine:CallsClosure", "step": 0.01, "T": [[1, 2], None, "a", True]},
    "free": {"optimizer": "schedulefree:AdamWScheduleFree", "lr": 0.1, "batch": 10},
    "lbfgs": {"optimizer": "torch.optim:LBFGS", "source": "full", "max_iter": 3, "noise": 0.01},
    "adam": {"lr": 0.05, "batch": 10},
}


def test_own_methods_on_least_squares_from_start_to_report(sweep, nnag, tmp_path, monkeypatch):
    shutil.copy(own_methods.__file__, tmp_path / "mine.py")
    monkeypatch.chdir(tmp_path)
    keys = {"task": SMALL["task"] | {"kind": "least-squares"}, "seeds": 3, "methods": OWN}
    frame = sweep("own", confirm=3, **keys)
    gaps = frame.groupby("method")["objective"].max()
    assert (set(frame["state"]), frame["passes"].tolist()) == ({"complete"}, [12] * 10)
    assert gaps[["rule", "copy"]].tolist() == pytest.approx(
        gaps[["nnag+sgd", "sgd"]].tolist(), 1e-8
    )
    assert set(frame["T"].dropna()) == {"(1, 2)", "None", "a", "True"}
    lines = {each["method"]: each["python"] for each in frame.attrs["comparison"]["ranking"]}
    assert "optimizer.train()" in lines["free"]
    assert ("noise=0.01" in lines["lbfgs"], "step(closure)" in lines["lbfgs"]) == (True, True)
    script = {"nnag": library, "torch": torch, "model": torch.nn.Linear(2, 1)}
    for line in lines.values():
        exec(line, script)
    del sys.modules["mine"]

    with (tmp_path / "mine.py").open("a") as file:
        file.write("raise SystemExit  # results must be read without this file\n")
    verdicts = {row["method"]: row["repaired_verdict"] for row in nnag.json("verify", "own")}
    assert verdicts == dict.fromkeys(OWN, "not-applicable") | {"nnag+sgd": "holds"}
    nnag("export", "own", "-o", "own.parquet")
    nnag("report", "own", "-o", "own.html")
    (tmp_path / "mine.py").write_text(Path(own_methods.__file__).read_text() + "# edited")
    with pytest.raises(InputError, match=r"the code of methods\.(rule|copy) has changed"):
        sweep("own", **keys)


def test_a_callers_generators_are_left_as_they_were(sweep):
    def draws(between):
        for seed in (random.seed, np.random.seed, torch.manual_seed):
            seed(5)
        between()
        return random.random(), np.random.random(), torch.rand(1).item()

    task = {"kind": "torch", "factory": f"{watched_model.__file__}:build", "data": ROOT}
    methods = {"own": {"optimizer": "torch.optim:SGD", "misspelt": 1}}

    def refused():
        with pytest.raises(InputError, match="misspelt"):
            sweep("unseeded", task=task, methods=methods)

    def run():
        sweep("unseeded", methods={"own": {"optimizer": "torch.optim:SGD", "batch": 100}})

    assert draws(list) == draws(refused) == draws(run)


def test_the_first_ctrl_c_is_raised_once_the_running_trials_are_stored(
    sweep, in_process, monkeypatch
):
    record, handler = TrialTable.record, signal.getsignal(signal.SIGINT)

    def interrupted(table, *arguments):
        monkeypatch.setattr(TrialTable, "record", record)
        signal.raise_signal(signal.SIGINT)
        record(table, *arguments)

    monkeypatch.setattr(TrialTable, "record", interrupted)
    with pytest.raises(KeyboardInterrupt, match="Stopped on request"):
        sweep("interrupted", trials=60, methods=["sgd"])
    assert 0 < len(finished(in_process, "interrupted")) < 60
    assert signal.getsignal(signal.SIGINT) is handler


def test_a_time_limit_stops_a_sweep_that_can_then_go_on(sweep, in_process):
    keys = {"trials": 12, "methods": ["sgd"]}
    assert sweep("timed", limits={"time": "1e-6s"}, **keys).attrs["state"] == "stopped"
    assert sweep("timed", **keys).attrs["state"] == "finished"
    assert_whole(in_process, "timed", 12)


def test_a_lost_mlflow_is_filled_again_from_the_store(in_process, tmp_path):
    keys = SMALL | {"name": "again", "trials": 3, "methods": ["sgd"], "confirm": 3}
    first = run_sweep(keys, workspace=in_process.workspace)
    (tmp_path / "new").mkdir()
    shutil.copy(in_process.workspace / "sweeps.db", tmp_path / "new")
    second = run_sweep(keys, workspace=tmp_path / "new")
    pd.testing.assert_frame_equal(first.drop(columns="run_id"), second.drop(columns="run_id"))


def test_an_experiment_that_is_deleted_or_anothers_is_explained(sweep, in_process, tmp_path):
    sweep("mine", methods={"sgd": {"lr": 0.1}})
    client, runs = mlflow_runs(in_process, "mine")
    with pytest.raises(InputError, match="from another workspace"):
        run_sweep(
            SMALL | {"name": "mine", "methods": ["sgd"]},
            workspace=tmp_path,
            tracking_uri=client.tracking_uri,
        )
    client.delete_experiment(runs[0].info.experiment_id)
    with pytest.raises(InputError, match="mlflow experiments restore"):
        sweep("mine", methods={"sgd": {"lr": 0.1}})


def run_with_a_bug(sweep, locations, has_bug):
    """On the workers, h is 1% too large in each pack for which `has_bug` is true."""
    run, factors = ConvexRunner.run, Factors.at

    def faulty(runner, pack, context):
        scale = [[1], [1.01 if has_bug(pack) else 1], [1]]
        with mock.patch.object(Factors, "at", lambda *given: factors(*given) * scale):
            return list(run(runner, pack, context))

    with mock.patch.object(ConvexRunner, "run", faulty):
        return run_plan(make_plan(load_sweep(sweep, locations), locations), locations)


@pytest.mark.usefixtures("pictures")
def test_a_run_that_fails_its_audit_stands_out_and_cannot_win(in_process, nnag):
    methods = {
        "in search": {"method": "svrg", "lr": [0.2 + n / 100 for n in range(8)]},
        "on fresh seeds": {"method": "svrg", "lr": [0.2, 0.0001]},
        "sound": {"method": "sgd", "lr": 0.001},
    }
    ending = run_with_a_bug(
        SMALL | {"name": "buggy", "methods": methods, "trials": 8, "confirm": 3},
        in_process,
        lambda pack: (
            (pack.trials[0].label, pack.trials[0].stage)
            in {("in search", "search"), ("on fresh seeds", "confirm")}
        ),
    )
    result = ending.as_json()
    assert (result["state"], result["audits"]) == (
        "finished",
        {"passed": 2, "failed": 9, "absent": 0},
    )
    assert [each["method"] for each in result["comparison"]["ranking"]] == ["sound"]
    assert result["comparison"]["confirmed"]
    assert "on fresh seeds is left out of the ranking" in " ".join(result["comparison"]["warnings"])
    assert "AUDIT FAILED: 9 runs of in search, on fresh seeds" in "".join(ending_lines(ending))
    verified = nnag.json("verify", "buggy", code=1)
    rows = {row["method"]: row for row in verified if row["params"]["lr"] != 0.0001}
    assert [rows[label]["audit"] for label in methods] == ["failed", "failed", "passed"]
    assert rows["on fresh seeds"]["audit_reason"].startswith("on fresh seeds, step 1 breaks x_")
    client, runs = mlflow_runs(in_process, "buggy")
    run = client.get_run(rows["in search"]["run_id"])
    assert (run.info.status, "objective" in run.data.metrics) == ("FAILED", False)
    assert client.get_run(rows["on fresh seeds"]["run_id"]).info.status == "FAILED"
    assert sum("AUDIT FAILED" in each.data.tags["mlflow.note.content"] for each in runs) == 1
    failed = {row["trial"] for row in verified if row["audit"] == "failed"}
    assert failed < pictured(in_process, "buggy")
    nnag("report", "buggy", "-o", "buggy.html")
    assert 'id="failed-audits"' in (nnag.folder / "buggy.html").read_text()


def test_a_winner_whose_trace_claims_another_c_fails_its_audit(sweep, in_process, nnag):
    frame = sweep("forged", trials=3, methods=["nnag+sgd"])
    assert (set(frame["audit"]), frame["informative"].dtype) == ({"passed"}, bool)
    winner = frame.loc[frame["objective"].idxmin()]
    file = artifact(mlflow_runs(in_process, "forged")[0].get_run(winner["run_id"]))
    sound = file.read_bytes()
    trace = Trace.from_bytes(sound)
    file.write_bytes(replace(trace, setting=trace.setting | {"c": 1.02 * winner["c"]}).to_bytes())
    assert (
        f"#{winner['trial']}: The audit FAILED: step 1" in nnag("verify", "forged", code=1).stdout
    )

    def best():
        again = sweep("forged", trials=3, methods=["nnag+sgd"])
        return again.attrs["comparison"]["ranking"][0]["trial"]

    def statuses():
        return {run.info.status for run in mlflow_runs(in_process, "forged")[1]}

    assert (best() != winner["trial"], statuses()) == (True, {"FINISHED", "FAILED"})
    file.write_bytes(sound)
    nnag("verify", "forged")
    assert (best(), statuses()) == (winner["trial"], {"FINISHED"})


def test_a_sweep_on_a9a_keeps_the_repaired_bound(sweep, real_data):
    task = {"kind": "logistic", "data": real_data / "a9a.txt"}
    size = {"budget": {"epochs": 1}, "seeds": 4, "trials": 4, "search": {"require": "theorem"}}
    frame = sweep("a9a", task=task, methods=["nnag+sgd", "nnag+svrg"], **size)
    assert frame["repaired_verdict"].tolist() == ["holds"] * 8
