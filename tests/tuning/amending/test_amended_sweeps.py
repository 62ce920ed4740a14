"""Whole sweeps that are amended, as the commands, the exports and MLflow show them."""

import io
import math

import pytest
import torch

from tests.releases.recorded import RELEASES, unpack
from tests.support import QuickShell, finished, mlflow_runs
from tests.tuning.amending.killing import killed_in
from tests.tuning.publishing.test_paper import text_of
from tuning import load_results, run_sweep
from tuning.core.errors import SweepError
from tuning.results.amended import amendment_warnings
from tuning.results.multi_task import read_results
from tuning.running import session
from tuning.running.lazy_publisher import LazyPublisher
from tuning.storage import owners
from tuning.storage import store as store_module
from tuning.storage.store import Store
from tuning.sweepfile.loading import load_sweep
from tuning.tracking.connection import Tracking
from tuning.tracking.experiment import Experiment
from tuning.tracking.writer import RunWriter

pytestmark = pytest.mark.slow

TASK = {"kind": "logistic", "samples": 40, "features": 3}
OLD = {
    "name": "s",
    "task": TASK,
    "budget": {"passes": 6},
    "trials": 2,
    "confirm": 2,
    "methods": {"sgd": {"lr": [0.001, 0.2]}, "svrg": {"lr": 0.1}},
}
NEW = OLD | {"methods": {"sgd": {"lr": [0.001, 0.01]}, "saga": {"lr": 0.1}}}


@pytest.fixture
def nnag(in_process):
    shell = QuickShell(in_process.workspace.parent)
    shell.write("old.yaml", OLD)
    shell.write("new.yaml", NEW)
    return shell


def results_of(name, locations):
    experiment = Experiment.find(Tracking(locations), name)
    return read_results(experiment, experiment.status())


def counting(locations):
    """Each trial that readers of MLflow count, and the methods that they know."""
    results = results_of("s", locations)
    return sorted((run.method, run.params["lr"]) for run in results.runs), list(results.spaces)


def test_retired_trials_stay_readable_and_never_rank(nnag, in_process):
    first = nnag.json("run", "old.yaml", "--amend")["comparison"]["ranking"]
    before = finished(in_process, "s")
    assert "add --amend" in nnag("run", "new.yaml", code=2).stderr
    preview = nnag.json("check", "new.yaml", "--amend")["amendment"]
    assert [preview[key] for key in ("kept", "retired", "to_run")] == [1, 2, 2]
    assert finished(in_process, "s") == before

    done = nnag("run", "new.yaml", "--amend")
    assert "keeps 1 trial, retires 2, and leaves 2 to run" in done.stderr
    assert "sgd has had more attempts than another method" in done.stdout
    assert "sgd 3 (1 retired), saga 1" in done.stdout
    assert "which retired 2 trials: methods.sgd.lr was" in done.stdout
    rows = nnag.json("export", "s")
    retired = {row["trial"] for row in rows if row["retired"]}
    assert retired == {row["trial"] for row in first}
    assert [row["trial"] for row in rows] == [row["trial"] for row in nnag.json("verify", "s")]
    ending = nnag.json("run", "s")
    assert (ending["planned"], ending["trials"]["complete"]) == (3, 3)
    ranking = {row["method"]: row["params"]["lr"] for row in ending["comparison"]["ranking"]}
    assert (ranking, ending["comparison"]["confirmed"]) == ({"saga": 0.1, "sgd": 0.01}, True)
    tagged = [run for run in mlflow_runs(in_process, "s")[1] if "retired" in run.data.tags]
    assert {int(run.data.tags["trial"]) for run in tagged} == retired
    assert all(run.info.run_name.startswith("retired: s") for run in tagged)
    nnag("report", "s", "-o", "report.html")
    assert "more attempts" in (nnag.folder / "report.html").read_text()


def test_a_new_target_gives_the_costs_of_a_sweep_that_always_had_it(in_process):
    costs = ["passes_to_target", "steps_to_target", "passes_to_rounding_target"]

    def run(name, target):
        task = {"kind": "quadratic", "eigenvalues": [1], "start": [1], "target": target}
        sweep = {"name": name, "task": task, "budget": {"steps": 40}}
        sweep["methods"] = {"perturbed-gd": {"lr": [0.05, 1]}}
        frame = run_sweep(sweep, workspace=in_process.workspace, amend=True)
        runs = (run.data for run in mlflow_runs(in_process, name)[1] if run.data.params)
        shown = {
            (run.params["lr"], key, value)
            for run in runs
            for key, value in (*run.metrics.items(), *run.tags.items())
            if key == "target" or (key in costs and not math.isnan(value))
        }
        return frame.sort_values("lr")[costs].fillna(-1).to_numpy().tolist(), shown

    expected = {None: run("s", None), 0.1: run("loose", 0.1), 1e-9: run("tight", 1e-9)}
    before = finished(in_process, "s")
    assert [row[0] > 0 for row in expected[0.1][0] + expected[1e-9][0]] == [True, True, False, True]
    for target in (0.1, 1e-9, None):
        assert run("s", target) == expected[target]
    assert finished(in_process, "s") == before


def test_a_task_that_becomes_one_of_several_keeps_its_runs_and_gets_its_new_keys(in_process):
    run_sweep(OLD, workspace=in_process.workspace)
    content = {key: value for key, value in OLD.items() if key != "task"}
    content["tasks"] = {"new": TASK | {"seed": 1}, "old": TASK}
    content["methods"] = {"sgd": {"lr": [0.001, 0.2], "sampling": ["replacement", "reshuffle"]}}
    session.run(load_sweep(content, in_process), in_process, amend=True)
    results = results_of("s", in_process)
    old = results.tasks["old"]
    assert [(run.number < 3, run.params["sampling"]) for run in old.runs] == [
        (True, "replacement")
    ] * 2
    assert (
        [run.method for run in old.retired] == [run.method for run in results.retired] == ["svrg"]
    )
    runs = [run.data for run in mlflow_runs(in_process, "s")[1] if "sampling" in run.data.params]
    assert sorted(run.tags["task"] for run in runs) == ["new", "new", "old", "old"]


def test_a_sweep_that_another_driver_runs_is_refused_unchanged(nnag, in_process, monkeypatch):
    nnag("run", "old.yaml")
    with Store(in_process) as store:
        store.update("s", {"owner": owners.new_owner()})
        before = store.sweep("s").definition, store.trials("s")
        # The other driver beats while this one watches.
        monkeypatch.setattr("time.sleep", lambda _: store.update("s", {"heartbeat": 1e12}))
        with pytest.raises(SweepError, match="already running"):
            run_sweep(NEW, workspace=in_process.workspace, amend=True)
        assert (store.sweep("s").definition, store.trials("s")) == before


@pytest.mark.parametrize(
    ("owner", "name", "after", "stored", "shown"),
    [
        (
            store_module,
            "_replace",
            False,
            OLD,
            OLD,
        ),  # within the transaction, after both its updates
        (Store, "amend", True, NEW, OLD),
        (Tracking, "upload", True, NEW, NEW),  # of sweep.json
        (RunWriter, "_write_correction", True, NEW, NEW),
    ],
)
def test_a_kill_leaves_the_old_sweep_or_the_new(
    nnag, in_process, owner, name, after, stored, shown
):
    nnag("run", "old.yaml")
    killed_in(lambda: nnag("run", "new.yaml", "--amend"), owner, name, after=after)
    with Store(in_process) as store:
        assert list(store.sweep("s").definition["methods"]) == list(stored["methods"])
        assert bool(store.retired_trials("s")) == (stored is NEW)
    old = [("sgd", 0.001), ("sgd", 0.2), ("svrg", 0.1)]
    new = [("saga", 0.1), ("sgd", 0.001), ("sgd", 0.01)]
    runs, methods = counting(in_process)
    assert methods == list(shown["methods"])
    assert runs == old if shown is OLD else {("sgd", 0.001)} <= set(runs) <= set(new)
    nnag("run", "new.yaml", *["--amend"] * (stored is OLD))
    assert counting(in_process)[0] == new
    assert sum("retired" in run.data.tags for run in mlflow_runs(in_process, "s")[1]) == 2


def test_trials_that_mlflow_lacks_are_logged_as_they_ran(nnag, in_process, monkeypatch):
    monkeypatch.setattr(LazyPublisher, "begin_when_due", lambda *_: None)
    nnag.write("old.yaml", OLD | {"seeds": 3, "task": TASK | {"target": 10}})
    killed_in(lambda: nnag("run", "old.yaml"), LazyPublisher, "publisher", after=False)
    with Store(in_process) as store:
        assert store.status("s").done == 3
    assert not Tracking(in_process).client.get_experiment_by_name("s")
    nnag("run", "new.yaml", "--amend")
    retired = results_of("s", in_process).retired
    assert [(run.metrics["passes_to_target"], run.tags["audit"]) for run in retired] == [
        (0, "passed")
    ] * 3
    assert sum("confirmed_objective" in run.metrics for run in retired) == 2
    runs = (run.data for run in mlflow_runs(in_process, "s")[1] if run.data.params)
    seeds = {("retired" in run.tags, run.params["seeds"]) for run in runs}
    assert seeds == {(True, "3"), (False, "1")}


NETWORK = """
import torch, nnag
from torch.utils.data import DataLoader, TensorDataset
def build():
    x = torch.linspace(-1, 1, 48).reshape(24, 2)
    data = TensorDataset(x, x.sum(1, keepdim=True))
    model, loss = lambda: torch.nn.Linear(2, 1), torch.nn.MSELoss()
    return nnag.Problem(model, loss, DataLoader(data, 8, shuffle=True), data, data)
"""


def test_a_network_that_had_lost_is_trained_again_to_be_tested(nnag, in_process):
    def run(name, methods):
        task = {"kind": "torch", "factory": "amended_net:build"}
        sweep = {"name": name, "task": task, "budget": {"epochs": 1}, "methods": methods}
        nnag("run", nnag.write("net.yaml", sweep | {"trials": 2}), "--amend")
        results = results_of(name, in_process)
        [best] = results.winners("adam")
        weights = torch.load(io.BytesIO(Tracking(in_process).download(best.info, "model.pt")))
        return results, best, (best.metrics["test_error"], weights["weight"].tolist())

    nnag.write("amended_net.py", NETWORK)
    entry = {"batch": 4, "schedule": "constant"}
    results, best, _ = run("s", {"adam": entry | {"lr": [0.001, 0.1]}})
    assert (best.params["lr"], results.facts.known_smoothness) == (0.1, None)
    # The new method needs L, and has the model tried with the loader's own batch size.
    methods = {"adam": entry | {"lr": 0.001}, "sgd": {"lr": "0.1/L"}}
    results, best, tested = run("s", methods)
    assert (best.number < 2, len(results.retired)) == (True, 1)
    assert tested == run("fresh", {"adam": methods["adam"]})[2]


WIDE = """
import json, torch, nnag
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
def model(width: int):
    return nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 2))
def build():
    x = torch.randn(24, 2)
    data = TensorDataset(x, (x.sum(1) > 0).long())
    with open("smoothing.json") as file:
        loss = nn.CrossEntropyLoss(label_smoothing=json.load(file))
    return nnag.Problem(model, loss, DataLoader(data, 8), data)
"""


def wide(nnag, width, name="s", **keys):
    """Write a sweep file for that network."""
    task = {"kind": "torch", "factory": "wide_net:build", "params": {"width": width}}
    sweep = {"name": name, "task": task, "budget": {"epochs": 1}, "trials": 2}
    return nnag.write("wide.yaml", sweep | {"methods": {"sgd": {"lr": "1/L", "batch": 4}}} | keys)


def test_a_problem_is_compared_with_the_stored_model_and_batch_size(nnag, monkeypatch):
    def kept(width, **keys):
        return nnag.json("check", wide(nnag, width, **keys), "--amend")["amendment"]["kept"]

    nnag.write("wide_net.py", WIDE)
    nnag.write("smoothing.json", "0.0")
    nnag("run", wide(nnag, 8))
    own_batch = {"methods": {"sgd": {"lr": "1/L", "batch": 4}, "adam": {"lr": 0.1}}}
    assert (kept([4, 8]), kept(8, **own_batch)) == (1, 1)
    with monkeypatch.context() as patch:
        patch.setattr("tuning.usercode.problem_code.ProblemCode.fingerprint_as", lambda *_: None)
        assert kept([4, 8]) == 0
    nnag.write("smoothing.json", "0.9")
    assert (kept([4, 8]), kept(8, **own_batch)) == (0, 0)


def test_an_estimate_of_l_stays_as_long_as_a_trial_does(nnag, in_process):
    nnag.write("wide_net.py", WIDE)
    nnag.write("smoothing.json", "0.0")
    nnag("run", wide(nnag, 8, training={"clip": "none"}))
    first = results_of("s", in_process).facts.smoothness
    nnag("run", wide(nnag, 8), "--amend")  # the trial keeps a key that the sweep has lost
    assert "clip" not in nnag("export", "s", "--format", "yaml").stdout
    for flags in (["--amend"], []):
        told = nnag("run", wide(nnag, [2, 8]), *flags).stderr
        assert "L stays as it was estimated for `Problem.model(width=8)`" in told
        assert results_of("s", in_process).facts.smoothness == first
    fresh = nnag.json("check", wide(nnag, 256, "fresh"))["task"]["smoothness"]
    told = nnag("run", wide(nnag, 256), "--amend").stderr
    assert ("L is estimated anew" in told, "L stays" in told) == (True, False)
    results = results_of("s", in_process)
    assert results.facts.smoothness == fresh > 2 * first
    assert [run.params["lr"] for run in results.runs] == [pytest.approx(1 / fresh)]
    nnag("run", "wide.yaml")


def test_a_removed_labels_attempts_count_for_the_same_method_under_a_new_one(nnag, in_process):
    def warnings(label, rate):
        nnag.write("edited_rule.py", f"def rule(k, L, h):\n    return 0, {rate} * h, 0\n")
        methods = {"sgd": {"lr": 0.1}, label: {"rule": "edited_rule:rule", "h": 0.1}}
        nnag("run", nnag.write("s.yaml", OLD | {"confirm": 0, "methods": methods}), "--amend")
        return amendment_warnings(results_of("s", in_process))

    assert warnings("mine", 1) == []
    assert "mine-v2 2 (1 retired), sgd 1" in warnings("mine-v2", 0.5)[0]
    assert "mine-v3 3 (2 retired), sgd 1" in warnings("mine-v3", 0.25)[0]


def test_a_retired_runs_fault_is_told_but_does_not_fail_verify(nnag, in_process):
    nnag("run", "old.yaml")
    [run] = results_of("s", in_process).runs_of("svrg")
    [trace] = in_process.artifacts.glob(f"*/{run.info.run_id}/artifacts/trace.*")
    trace.write_bytes(b"damaged")
    nnag("verify", "s", code=1)
    nnag("run", "new.yaml", "--amend")
    assert f"svrg #{run.number} (retired): " in nnag("verify", "s").stdout
    [row] = (row for row in nnag.json("verify", "s") if row["method"] == "svrg")
    assert (row["retired"], row["verdict"]) == (True, "unverifiable")


def test_trials_that_were_steered_for_each_task_are_told_of_once_shared(nnag, in_process):
    sweep = {key: OLD[key] for key in ("name", "budget", "trials")} | {"methods": ["sgd"]}
    nnag.write("m.yaml", sweep | {"tasks": {"a": TASK, "b": TASK | {"seed": 1}}})
    nnag("run", "m.yaml")
    told = nnag("run", "m.yaml", "--amend", "--set", "tuning=shared").stdout
    assert "every task: Some settings of sgd were steered for `tuning: each`" in told
    load_results("s", workspace=in_process.workspace).report(nnag.folder / "s.pdf")
    assert text_of(nnag.folder / "s.pdf").count("The sweep was amended") == 1


@pytest.mark.parametrize("release", RELEASES)
def test_a_released_sweep_keeps_its_ranges_under_a_new_label(in_process, release):
    unpack(release, in_process.workspace.parent)
    nnag = QuickShell(in_process.workspace.parent)
    text = (nnag.folder / "convex.yaml").read_text()
    nnag.write("convex.yaml", text.replace("  sgd:", "  plain: {method: sgd}"))
    found = nnag.json("check", "convex.yaml", "--amend")["amendment"]
    assert found["changes"] == ["methods.sgd is now methods.plain"]
    # The new method has the model tried with the loader's own batch size.
    found = nnag.json("check", "sampled.yaml", "--amend", "--set", "methods.adam={lr: 0.01}")
    assert found["amendment"]["kept"] == (release != "0.1.0")


@pytest.mark.parametrize("release", RELEASES)
def test_a_method_and_a_task_are_added_to_a_sweep_of_each_release(in_process, release):
    unpack(release, in_process.workspace.parent)
    nnag = QuickShell(in_process.workspace.parent)
    before = finished(in_process, "convex")
    nnag("run", "convex.yaml", "--amend", "--set", "methods.svrg={lr: [0.1, 0.2]}")
    assert before.items() <= finished(in_process, "convex").items()
    rows = nnag.json("export", "convex")
    assert [row["method"] for row in rows[len(before) :]] == ["svrg", "svrg"]
    assert not any(row["retired"] for row in rows)
    assert "An earlier release began" in nnag("export", "convex", "-o", "w.yaml").stderr

    # 0.1.0 read this data in a way of its own, which the task keeps under its new label.
    table = {"kind": "logistic", "data": "shops.csv", "standardize": True}
    sweep = {"name": "table", "tasks": {"new": TASK, "shops": table}, "budget": {"passes": 2}}
    sweep |= {"trials": 1, "methods": {"sgd": {"lr": [0.01, 0.02]}}}
    found = nnag.json("check", nnag.write("two.yaml", sweep), "--amend")["amendment"]
    assert [found[key] for key in ("kept", "retired", "to_run")] == [1, 0, 1]
