"""Sweeps of torch models. They use Ray only where a worker's own process matters."""

import io
import os
import shutil
from collections import OrderedDict
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch

from nnag.data.cifar10 import install
from nnag.networks.cifar10 import network
from tests.fixtures import faulty_model as faults
from tests.support import QuickShell, Shell, assert_whole, mlflow_runs, wait_for
from tuning import InputError, SweepError, run_sweep
from tuning.reproduce.drawing import reproduce_figure
from tuning.running.execution import execute
from tuning.storage.store import Store
from tuning.tracking.connection import Tracking

pytestmark = pytest.mark.slow


class ProcessEnded(BaseException):
    pass


def end_process(code):
    raise ProcessEnded


def as_if_in_another_process(runner, pack, context):
    """Run a pack so that the faulty model takes it for a worker's, which it may end."""
    news = execute(runner, pack, context)
    while True:
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(os, "getpid", lambda: 0)
            patch.setattr(os, "_exit", end_process)
            try:
                item = next(news)
            except (ProcessEnded, StopIteration):
                return
        yield item


def run(locations, factory, data, name, space, **keys):
    content = {
        "name": name,
        "task": {"kind": "torch", "factory": factory, "data": data},
        "budget": {"epochs": 4},
        "methods": {"sgd": {"lr": 0.1} | space},
    }
    return run_sweep(content | keys, workspace=locations.workspace)


@pytest.fixture
def sweep(in_process, tmp_path, monkeypatch):
    monkeypatch.setattr("tests.in_process.execute", as_if_in_another_process)
    shutil.copy(faults.__file__, tmp_path / "model.py")
    return partial(run, in_process, f"{tmp_path}/model.py:build", tmp_path)


@pytest.fixture(scope="module")
def code_folder(tmp_path_factory):
    return tmp_path_factory.mktemp("code")


@pytest.fixture
def sweep_on_ray(shared_ray, code_folder, tmp_path, monkeypatch):
    """Its code lies in one place, so that the tests share workers."""
    monkeypatch.chdir(code_folder)
    shutil.copy(faults.__file__, "model.py")
    return partial(run, shared_ray, "model:build", tmp_path)


def test_a_pruned_sweep_on_cifar10_learns(in_process, real_data):
    overrides = {
        "task.data": real_data / "cifar10-6k.npz",
        "budget.epochs": 5,
        "trials": 4,
        "confirm": 0,
        "search.pruner": "median",
        "search.sampler": "qmc",
        "training": {},  # four blind trials cannot search a weight decay too
        "methods": ["nnag+sgd", "adam"],
    }
    frame = run_sweep("cifar10", overrides=overrides, workspace=in_process.workspace)
    runs = assert_whole(in_process, "cifar10", 8)
    assert {"complete", "pruned"} <= set(frame["state"])
    assert frame[frame["state"] == "pruned"]["passes"].max() < 5
    winners = frame.dropna(subset="test_error")
    assert sorted(winners["trial"]) == sorted(
        each["trial"] for each in frame.attrs["comparison"]["ranking"]
    )
    assert (len(winners), winners["test_error"].max() < 0.75) == (2, True)  # chance is 0.9
    judged = frame[(frame["method"] == "nnag+sgd") & (frame["state"] == "complete")]
    assert set(judged["verdict"]) == {"outside-hypotheses"}
    assert judged[["k0", "k1", "worst_ratio"]].notna().all(axis=None)
    [best] = (run for run in runs if run.info.run_id == winners["run_id"].iloc[0])
    weights = torch.load(
        f"{best.info.artifact_uri.removeprefix('file://')}/model.pt", weights_only=True
    )
    network().load_state_dict(weights)


def test_figure3_and_the_warning_of_twin_methods(in_process, tmp_path):
    images, labels = (
        np.random.default_rng(0).integers(256, size=(128, 32, 32, 3), dtype=np.uint8),
        np.arange(128) % 10,
    )
    np.savez(tmp_path / "tiny.npz", x_train=images, y_train=labels, x_test=images, y_test=labels)
    install(in_process.cifar10, tmp_path / "tiny.npz")
    _, table, findings = reproduce_figure("figure3", tmp_path, in_process, epochs=2, seeds=2)
    assert (len(findings), pd.read_csv(table)["series"].nunique()) == (5, 9)
    preview = QuickShell(in_process.workspace.parent).json(
        "check", "cifar10", "--set", "methods.nnag="
    )
    assert (preview["task"]["features"], preview["task"]["optimum"]) == (62_006, None)
    assert "nnag without noise is the same method as nnag+sgd" in " ".join(preview["warnings"])


def test_each_kind_of_failure_stays_with_its_own_trial(sweep, in_process):
    frame = sweep(
        "faults", {"batch": [10, faults.CRASHES, faults.RAISES, faults.EXHAUSTS_MEMORY]}
    ).set_index("batch")
    assert_whole(in_process, "faults", 4)
    assert frame["state"].sort_index().tolist() == ["complete", "failed", "failed", "failed"]
    assert "lost its worker 3 times" in frame["error"][faults.CRASHES]
    assert frame["error"][faults.RAISES].startswith("ValueError: a planted fault (model.py, line")
    assert "Out of memory. Lower `batch`" in frame["error"][faults.EXHAUSTS_MEMORY]
    assert frame["verdict"][faults.RAISES] == "unverifiable"


def test_a_retried_trial_goes_on_from_its_checkpoint_to_the_same_result(
    sweep_on_ray, shared_ray, tmp_path
):
    sweep_on_ray("retried", {"batch": faults.CRASHES_ONCE}, resources={"checkpoint": 0})
    assert (tmp_path / "crashed").exists()
    assert len((tmp_path / "steps").read_text()) == 4 * 15 + 5  # only those since its last mark
    sweep_on_ray("undisturbed", {"batch": faults.CRASHES_ONCE})
    [retried], [undisturbed] = (
        assert_whole(shared_ray, name, 1) for name in ("retried", "undisturbed")
    )
    assert retried.data.metrics | {"seconds": 0} == undisturbed.data.metrics | {"seconds": 0}


def test_epochs_that_are_only_repeated_do_not_earn_a_trial_more_attempts(sweep):
    frame = sweep("loop", {"batch": [10, faults.CRASHES_LATE]}, resources={"checkpoint": "1h"})
    assert "lost its worker 3 times" in frame.set_index("batch")["error"][faults.CRASHES_LATE]


def test_the_time_limit_pauses_a_network_with_a_checkpoint_however_rare_those_are(
    sweep, in_process
):
    keys = {"budget": {"epochs": 10**6}, "resources": {"checkpoint": "1h"}, "limits": {"time": 2}}
    assert sweep("paused", {"batch": 10}, **keys).attrs["state"] == "stopped"
    with Store(in_process) as store:
        [trial] = store.trials("paused")
        saved = torch.load(io.BytesIO(store.file("paused", trial, "checkpoint")))
    assert trial.state == "waiting"
    assert 0 <= len(trial.outcome.curve) - saved["seeds"][0]["spent"]["epochs"] <= 3  # in one go


def test_a_sweep_of_failures_stops_early_and_runs_again_once_mended(sweep, in_process, tmp_path):
    space = {"batch": faults.RAISES, "lr": {"low": 0.01, "high": 1}}
    with pytest.raises(
        SweepError, match=r"Every one of the first \d trials failed.*a planted fault"
    ):
        sweep("doomed", space, trials=1000)
    (tmp_path / "mended").touch()
    with (tmp_path / "model.py").open("a") as file:
        file.write("# mended\n")
    frame = sweep("doomed", space, trials=12)
    assert (set(frame["state"]), frame["error"].isna().all()) == ({"complete"}, True)
    assert_whole(in_process, "doomed", 12)
    with (tmp_path / "model.py").open("a") as file:
        file.write("# changed\n")
    with pytest.raises(InputError, match=r"the content of task\.factory has changed"):
        sweep("doomed", space)


def test_a_factory_in_a_subfolder_can_use_the_modules_beside_it(sweep, tmp_path):
    (tmp_path / "models").mkdir()
    shutil.copy(faults.__file__, tmp_path / "models/layers_beside.py")
    (tmp_path / "models/net.py").write_text("from layers_beside import build")
    task = {"kind": "torch", "factory": f"{tmp_path}/models/net.py:build", "data": tmp_path}
    assert sweep("nested", {"batch": 10}, task=task)["state"].tolist() == ["complete"]


def test_an_own_optimizer_that_only_failed_can_be_mended_beside_other_results(sweep, tmp_path):
    source = "import torch\nclass Mine(torch.optim.SGD):\n  def step(self):\n    {}super().step()"
    fault = "self.n = getattr(self, 'n', 0) + 1; assert self.n < 9, 'late'; "
    (tmp_path / "late.py").write_text(source.format(fault))
    setting = {"lr": 0.1, "batch": 10}
    methods = {"sgd": setting, "mine": {"optimizer": f"{tmp_path}/late.py:Mine"} | setting}
    assert "late (late.py, line 4)" in sweep("mend", {}, methods=methods)["error"].dropna().item()
    (tmp_path / "late.py").write_text(source.format(""))
    frame = sweep("mend", {}, methods=methods)
    assert (set(frame["state"]), frame["objective"].nunique()) == ({"complete"}, 1)


def test_a_cap_on_failures(sweep):
    with pytest.raises(SweepError, match=r"1 trial failed, which is limits\.failures"):
        sweep("capped", {"batch": [10, faults.RAISES]}, limits={"failures": 1})


def test_curves_and_a_report_are_there_while_a_trial_runs(sweep_on_ray, shared_ray, tmp_path):
    nnag = Shell(tmp_path)

    def look():
        try:
            [waiting] = wait_for(lambda: list(tmp_path.glob("waiting-*")))
            wait_for(lambda: Tracking(shared_ray).client.get_experiment_by_name("live"))
            wait_for(
                lambda: any(
                    "training_loss" in run.data.metrics
                    for run in mlflow_runs(shared_ray, "live")[1]
                )
            )
            nnag("report", "live", "-o", tmp_path / "live.html")
            return wait_for(waiting.read_text), nnag.json("status", "live")
        finally:
            (tmp_path / "go").touch()

    with ThreadPoolExecutor() as pool:
        looking = pool.submit(look)
        sweep_on_ray("live", {"batch": faults.WAITS})
    threads, status = looking.result()
    assert (threads, status["state"], status["trials"]["running"]) == ("1", "running", 1)
    assert "No trial has completed" in (tmp_path / "live.html").read_text()
    assert_whole(shared_ray, "live", 1)


PROJECT = {
    "options.py": "import argparse\nSETTINGS = argparse.ArgumentParser().parse_args()\nSIGN = 0",
    "parts.py": """
import torch, options
BACKBONE = torch.nn.Linear(4, 4)
def network():
    return torch.nn.Sequential(BACKBONE, torch.nn.Linear(4, 2))
def accuracy(outputs, targets):
    return options.SIGN * (outputs.argmax(1) == targets).double().mean()
""",
    "project.py": """
import collections, os, sys, torch, nnag, options, parts
Pair = collections.namedtuple("Pair", "inputs targets")
def collate(samples):
    return Pair(*torch.utils.data.default_collate(samples))
def build():
    options.SIGN = 1
    torch.set_default_dtype(torch.float64)
    parts.BACKBONE.double()
    rows = [(x, int(x[0] > 0)) for x in torch.randn(300, 4)]
    train = torch.utils.data.DataLoader(rows[:200], 20, True, collate_fn=collate, num_workers=1)
    loss, metrics = torch.nn.functional.cross_entropy, {"accuracy": parts.accuracy}
    return nnag.Problem(parts.network, loss, train, rows[200:250], rows[250:], metrics=metrics)
def patched():
    def noisy(layer, inputs, outputs):
        return 5 * outputs if layer.training and type(layer) is torch.nn.Softsign else outputs
    torch.nn.modules.module.register_module_forward_hook(noisy)
    sys.path.append(os.path.dirname(__file__) + "_elsewhere")
    from far_away import squashed
    return nnag.Problem(squashed, torch.nn.L1Loss(), (torch.ones(20, 1), torch.full((20, 1), 3)))
""",
}


def test_a_project_reaches_the_workers_as_its_factory_left_it_and_maximises_its_metric(
    sweep_on_ray, tmp_path
):
    for name, text in PROJECT.items():
        (tmp_path / name).write_text(text)
    task = {"kind": "torch", "factory": f"{tmp_path}/project.py:build"}
    methods = {"sgd": {"lr": [1e-9, 0.3]}, "twin": {"method": "sgd", "lr": 0.3}}
    methods["still"] = {"method": "sgd", "lr": 1e-9}
    highest = task | {"objective": "accuracy", "direction": "maximize"}
    frame = sweep_on_ray(
        "project", {}, task=highest, methods=methods, budget={"epochs": 2}, confirm=3
    )
    assert frame.groupby("lr")["objective"].nunique().tolist() == [1, 1]
    assert (frame["objective"] == frame["validation_accuracy"]).all()
    comparison = frame.attrs["comparison"]
    best, _, worst = comparison["ranking"]
    assert (best["params"]["lr"], best["params"]["batch"], worst["method"]) == (0.3, 20, "still")
    assert 0.85 < best["test_accuracy"] == pytest.approx(1 - best["test_error"])
    assert all(contest["lead"]["value"] >= 0 for contest in comparison["contests"])
    assert "validation accuracy of 0.9" in comparison["answer"][0]
    assert torch.get_default_dtype() is torch.float32


def test_a_worker_catches_up_with_a_patch_and_never_has_stale_code_from_another_folder(
    sweep_on_ray, tmp_path, monkeypatch
):
    elsewhere = tmp_path.with_name(f"{tmp_path.name}_elsewhere")
    elsewhere.mkdir()
    source = (
        "from torch import nn\ndef squashed(): return nn.Sequential(nn.Linear(1, 1), nn.Softsign())"
    )
    (elsewhere / "far_away.py").write_text(source)
    for name, text in PROJECT.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(torch.nn.modules.module, "_global_forward_hooks", OrderedDict())
    task = {"kind": "torch", "factory": f"{tmp_path}/project.py:patched"}
    frame = sweep_on_ray("patched", {"batch": 1, "lr": 0.02}, task=task)
    # With the hook it aims at 3/5, which is 2.4 off in evaluation mode. Without, it would near 1.
    assert frame["objective"].item() == pytest.approx(2.4, abs=0.03)
    (elsewhere / "far_away.py").write_text(source.replace("Softsign", "Hardtanh"))
    frame = sweep_on_ray("edited", {"batch": 1, "lr": 0.02}, task=task)
    assert frame["objective"].item() == pytest.approx(2)
