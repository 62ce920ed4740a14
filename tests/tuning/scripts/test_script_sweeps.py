"""Whole sweeps of scripts, from the sweep file to the report."""

import json
import shutil
import sys

import psutil
import pytest

from tests.support import ROOT, QuickShell, assert_whole, mlflow_runs, stored_trials, wait_for
from tuning import run_sweep
from tuning.tracking.connection import Tracking

pytestmark = pytest.mark.slow

ARGPARSE = """
import argparse, json, math
parser = argparse.ArgumentParser()
parser.add_argument("--learning_rate", type=float)
parser.add_argument("--layers")
parser.add_argument("--seed", type=int)
given = parser.parse_args()
peak = json.load(open("peak.json"))
for epoch in range(1, 4 + given.seed % 2):
    print(json.dumps({"step": 10 * epoch - 5, "seconds": 1e6, "error": 0.5}))
    miss = math.log(given.learning_rate / peak) ** 2 + len(given.layers) + given.seed / 100
    print(json.dumps({"step": 10 * epoch, "val/acc": 1 - 1 / epoch - miss}))
print(given, file=open("log.txt", "a"))
"""
SWEEP = """
task:
  kind: command
  run: [python, fit.py, "--learning_rate={learning_rate}", --layers, "{noise}", --seed, "{seed}"]
  objective: val/acc
  direction: maximise
  target: -9
methods:
  near: {learning_rate: {low: 0.05, high: 0.2, log: true}, noise: ["1,2", "64,32"]}
  far: {learning_rate: {low: 10, high: 20}, noise: a}
seeds: 2
trials: 3
confirm: 3
search: {sampler: qmc}
"""


def test_an_unchanged_script_gets_all_that_other_tasks_get(in_process, tmp_path):
    nnag = QuickShell(tmp_path)
    for name, text in {
        "fit.py": ARGPARSE,
        "peak.json": "0.1",
        "log.txt": "",
        "s.yaml": SWEEP,
    }.items():
        nnag.write(name, text)
    assert "The highest last `val/acc` wins" in nnag("check", "s.yaml").stdout
    assert nnag.json("check", "s.yaml")["methods"]["far"]["steps"] is None
    comparison = nnag.json("run", "s.yaml")["comparison"]
    assert not [text for text in comparison["warnings"] if "task." in text]
    assert len(list(in_process.outputs("s").glob("trial-*/seed-*/log.txt"))) == 6 * 2 + 2 * 3
    best, other = comparison["ranking"]
    assert (best["method"], other["method"], comparison["confirmed"]) == ("near", "far", True)
    assert (best["params"]["noise"], best["steps_to_target"]) == ("1,2", 10)
    assert (best["seconds"] < 100, best["final_reported_seconds"]) == (True, 1e6)

    rows = nnag.json("export", "s")
    client, runs = mlflow_runs(in_process, "s")
    [run] = (each for each in runs if each.info.run_id == best["run_id"])
    history = client.get_metric_history(run.info.run_id, "val/acc")
    assert [point.step for point in history] == [10, 20, 30, 40]
    assert history[-1].value == rows[best["trial"]]["objective"]
    assert [each.step for each in client.get_metric_history(run.info.run_id, "error")] == [
        5,
        15,
        25,
        35,
    ]
    for name, seed in (("output.txt", 1), ("confirmation_output.txt", 4)):
        assert f"[nnag] seed {seed}: " in Tracking(in_process).download(run.info, name).decode()
    assert len(nnag.json("export", "s", "--curves")) == 6 * 8
    for file in ("rows.csv", "rows.parquet", "studies.db"):
        nnag("export", "s", "-o", file)
    nnag("report", "s")
    page = (tmp_path / "report.html").read_text()
    for words in ("is the command <code>python fit.py", "depends on the script", ": val/acc = "):
        assert words in page
    assert "the steps were not audited" in nnag("verify", "s").stdout

    nnag.write("fit.py", f"# Neither a comment nor the script's own log is an edit.{ARGPARSE}")
    nnag("run", "s.yaml", "--set", "trials=4", "--set", "search.sampler=tpe")
    assert_whole(in_process, "s", 8)
    nnag.write("peak.json", "0.2")
    assert "the content of peak.json has changed" in nnag("run", "s.yaml", code=2).stderr
    nnag.write("peak.json", "0.1")
    nnag.write("fit.py", ARGPARSE.replace("100", "99"))
    assert "the content of fit.py has changed" in nnag("run", "s.yaml", code=2).stderr


def test_a_sweep_whose_trials_have_all_failed_can_be_mended(in_process, tmp_path):
    nnag = QuickShell(tmp_path)
    nnag.write("t.py", "import nnag\nnnag.trial().params.get('lr')\nnnag.report(val_loss=1)")
    task = {"kind": "command", "run": ["python", "t.py"], "objective": "val_los"}
    nnag.write("s.yaml", {"task": task, "methods": {"a": {"rate": [1, 2]}}})
    failed = nnag("run", "s.yaml", code=1)
    assert "Did you mean 'val_loss'?" in failed.stderr
    assert [each for each in ("Theorem", "last lines") if each in failed.stdout] == []
    assert failed.stderr.count("Its last lines") == 2  # once for each trial
    nnag("report", "s")
    ending = nnag.json("run", "s.yaml", "--set", "task.objective=val_loss")
    assert ending["trials"]["complete"] == 2
    assert "not seen to read rate" in ending["comparison"]["warnings"][0]


def test_a_function_of_the_calling_script_is_searched_with_repeats(in_process, monkeypatch):
    scope = {"__name__": "__main__"}
    exec("def bowl(seed, x, kind): return (x - 1) ** 2 + len(kind) + seed / 1e6", scope)
    monkeypatch.setattr(sys.modules["__main__"], "bowl", scope["bowl"], raising=False)
    sweep = {
        "task": {"kind": "function", "function": "__main__:bowl"},
        "methods": {"a": {"x": {"low": -2.0, "high": 3}, "kind": ["", "long"]}},
    }
    frame = run_sweep(sweep | {"trials": 8, "repeats": 2}, workspace=in_process.workspace)
    expected = (frame["x"] - 1) ** 2 + frame["kind"].str.len() + frame["repeat"] * 0.02
    assert frame["objective"].tolist() == pytest.approx(expected.tolist())
    assert ("gp" in set(frame["proposed_by"]), frame.attrs["comparison"]["confirmed"]) == (
        True,
        True,
    )


@pytest.mark.parametrize(
    ("script", "keys"),
    [
        ("lightning_script.py", {"objective": "val_loss"}),
        ("trainer_script.py", {"objective": "loss", "patterns": {"loss": "'eval_loss': '(.+?)'"}}),
    ],
)
def test_a_trainers_script_is_swept_with_nnag(in_process, tmp_path, script, keys):
    shutil.copy(ROOT / "tests/fixtures" / script, tmp_path)
    nnag = QuickShell(tmp_path)
    methods = {"nnag+sgd": {"c": 0.3, "alpha": 0.5, "beta": 1, "warmup": 2}}
    task = {"kind": "command", "run": ["python", script], **keys}
    ending = nnag.json("run", nnag.write("s.yaml", {"task": task, "methods": methods}))
    assert [text for text in ending["comparison"]["warnings"] if "script" in text] == []
    curve = [row[keys["objective"]] for row in nnag.json("export", "s", "--curves")]
    assert (len(curve) >= 3, curve[-1] < 0.98 * curve[0]) == (True, True)


ON_RAY = """
import os, pathlib, subprocess, sys, time, psutil, nnag
level, state = int(sys.argv[1]), pathlib.Path(sys.argv[2], "state")
child = subprocess.Popen(["sleep", "300"], start_new_session=True)
print(os.getpid(), child.pid, file=open("pids", "a"))
first = int(state.read_text()) + 1 if state.exists() else 1
print("from", first)
for step in range(first, 7):
    time.sleep(0.2)
    state.write_text(str(step))
    nnag.report(step=step, loss=level + 1 / step)  # which waits for the checkpoint, however busy
    if (level, first, step) == (1, 1, 5):
        psutil.Process().parents()[2].kill()  # the worker, above the two keepers
    if (level, step) == (9, 4):
        time.sleep(300)
"""


def test_on_ray_a_lost_worker_resumes_and_pruning_leaves_no_process(shared_ray, tmp_path):
    (tmp_path / "t.py").write_text(ON_RAY)
    (tmp_path / "pids").touch()
    run = ["python", "t.py", "{level}", "{checkpoint_dir}"]
    sweep = {
        "task": {"kind": "command", "run": run, "objective": "loss", "shared": "pids"},
        "methods": {"a": {"level": [1, 2, 9]}},
        "search": {"pruner": "median", "parallel": 1, "first": {"a": [{"level": 1}, {"level": 2}]}},
        "resources": {"checkpoint": 0},
    }
    (tmp_path / "s.yaml").write_text(json.dumps(sweep))
    frame = run_sweep(tmp_path / "s.yaml", workspace=shared_ray.workspace)
    assert frame["state"].tolist() == ["complete", "complete", "pruned"]
    client, runs = mlflow_runs(shared_ray, "s")
    [resumed] = (run.info for run in runs if run.data.tags.get("trial") == "0")
    assert ", resumed: " in Tracking(shared_ray).download(resumed, "output.txt").decode()
    history = client.get_metric_history(resumed.run_id, "loss")
    assert [(point.step, point.value) for point in history] == [(n, 1 + 1 / n) for n in range(1, 7)]
    assert len(stored_trials(shared_ray, "s")) == 3
    pids = list(map(int, (tmp_path / "pids").read_text().split()))
    assert len(pids) == 8
    wait_for(lambda: not any(map(psutil.pid_exists, pids)), 20)
