"""Who gets a GPU, and what a worker does with it, on a real Ray with two logical ones."""

import os
import re
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import psutil
import pytest
import ray
import torch

from nnag.errors import InputError
from tests.fixtures import watched_model
from tests.support import QuickShell, stored_trials, wait_for
from tests.tuning.watched_task import BREAKS_A_RANK, BREAKS_PROCESS, notes_in
from tuning import run_sweep
from tuning.core.trials import Trial
from tuning.runners.runner import Context, Pack, Runner
from tuning.running import gpus
from tuning.running.capacity import ClusterCapacity
from tuning.running.execution import execute
from tuning.running.runtime import environment, ray_runtime
from tuning.sweepfile.schema import ResourcesSpec


@pytest.fixture(scope="module")
def four_cpus_two_gpus():
    with (
        mock.patch.object(ray, "init", partial(ray.init, num_cpus=4, num_gpus=2)),
        environment({gpus.LOGICAL_GPUS: "1"}),
        ray_runtime(None),
    ):
        yield


@pytest.fixture
def sweep(four_cpus_two_gpus, quick_workspace):
    return partial(run_sweep, workspace=quick_workspace.workspace)


def test_trials_that_run_at_once_each_see_their_own_gpu(sweep, watched, tmp_path, capsys):
    sweep(watched("own", [1, 2], together=2, gpus="auto"))
    assert "`gpus: auto` chose a GPU for each trial" in capsys.readouterr().err
    assert sorted(note[1:] for note in notes_in(tmp_path)) == [("0", "0"), ("1", "1")]


def test_fractions_of_a_gpu_set_how_many_trials_share_it(sweep, watched, quick_workspace, tmp_path):
    def look():
        try:
            wait_for(lambda: len(notes_in(tmp_path)) >= 4)
            time.sleep(2)  # for a fifth, if it could start
            return notes_in(tmp_path), stored_trials(quick_workspace, "halves")
        finally:
            (tmp_path / "trial that lets them end").touch()

    with ThreadPoolExecutor() as pool:
        looking = pool.submit(look)
        frame = sweep(watched("halves", [1, 2, 3, 4, 5], together=5, gpus=0.5, cpus=0.5))
    notes, trials = looking.result()
    assert sorted(note.seen for note in notes) == ["0", "0", "1", "1"]  # with CPUs for eight
    assert sorted(trial.state for trial in trials) == ["running"] * 4 + ["waiting"]
    assert set(frame["state"]) == {"complete"}


def test_hopeless_networks_are_pruned_and_every_process_on_a_gpu_ends(sweep, tmp_path):
    shutil.copy(watched_model.__file__, tmp_path / "model.py")
    (tmp_path / "together").write_text("4")
    content = {
        "task": {"kind": "torch", "factory": f"{tmp_path}/model.py:build", "data": tmp_path},
        "methods": {"sgd": {"lr": [1e-8, 2e-8, 0.3, 0.5], "batch": 50}},
        "budget": {"epochs": 30},
        "search": {"pruner": "median"},
        "resources": {"gpus": 0.5},
    }
    frame = sweep(content)
    hopeless = frame[frame["lr"] < 0.1]
    assert (set(hopeless["state"]), hopeless["passes"].max() < 30) == ({"pruned"}, True)
    assert (frame["state"] == "complete").sum() >= 2
    processes = [int(note.process) for note in notes_in(tmp_path)]
    assert len(set(processes)) == 4
    wait_for(lambda: not any(map(psutil.pid_exists, processes)))  # pruned or not


def test_a_process_that_a_trial_broke_is_not_used_again(sweep, watched):
    content = watched("assert", [BREAKS_PROCESS, 1], gpus=1, cpus=4)  # one at a time
    frame = sweep(content | {"search": {"first": {"sgd": [{"lr": BREAKS_PROCESS}]}}})
    assert frame["state"].tolist() == ["failed", "complete"]


def test_a_trial_on_cpus_sees_no_gpu(monkeypatch):
    monkeypatch.setattr(ray, "get_gpu_ids", list)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "0,1")
    assert (gpus.assigned_devices(tries_them=True), os.environ["CUDA_VISIBLE_DEVICES"]) == ((), "")


def test_ranks_start_and_end_together_and_tell_the_cause_of_a_failure(sweep, watched, tmp_path):
    frame = sweep(watched("ranks", [1, BREAKS_A_RANK], together=2, gpus=2)).sort_values("lr")
    assert frame["state"].tolist() == ["complete", "failed"]
    assert "rank 1 of 2 has a fault" in frame["error"].iloc[1]
    notes = notes_in(tmp_path)
    # Each sees its own GPU first, and then its neighbour's.
    assert sorted(note[1:] for note in notes) == [("0", "0,1")] * 2 + [("1", "1,0")] * 2
    wait_for(lambda: not any(psutil.pid_exists(int(note.process)) for note in notes))
    wait_for(lambda: ray.available_resources().get("GPU") == 2)


@pytest.mark.parametrize(
    ("resources", "answer"),
    [
        ({"gpus": 2}, 1),
        ({"ranks": 2}, 2),
        ({"gpus": "auto", "ranks": 3}, 1),  # on CPUs
        ({"gpus": 3}, "3 ranks of 1 CPUs and 1 GPUs each, and the nodes have room for 2"),
        (
            {"ranks": 3, "cpus": 2},
            "3 ranks of 2 CPUs and 0 GPUs each, and the nodes have room for 2",
        ),
        ({"gpus": 3, "ranks": 1}, "the most on one is 4 CPUs and 2 GPUs"),
        ({"gpus": 2, "ranks": 1}, 1),
        ({"gpus": 1, "gpu_type": "A100"}, "Only A100 counts, and the types there are: none"),
    ],
)
def test_a_request_is_counted_or_refused_at_once(four_cpus_two_gpus, resources, answer):
    asked = ResourcesSpec(**resources)
    if isinstance(answer, int):
        assert ClusterCapacity(asked, private=False).slots == answer
    else:
        with pytest.raises(InputError, match=answer):
            ClusterCapacity(asked, private=False)


@pytest.mark.parametrize(
    ("resources", "slots", "labels"),
    [
        ({"gpus": "auto"}, 3, None),
        ({"gpus": 1, "gpu_type": "T4"}, 2, {"ray.io/accelerator-type": "T4"}),
    ],
)
def test_only_gpus_of_the_right_kind_count(
    four_cpus_two_gpus, watched, plan_of, monkeypatch, resources, slots, labels
):
    def node(kind, count):
        resources, labels = {"CPU": 8, "GPU": count}, {"ray.io/accelerator-type": kind}
        return {"Alive": True, "NodeID": kind, "Resources": resources, "Labels": labels}

    plan = plan_of(**watched("kinds", [1], **resources))
    monkeypatch.setattr(ray, "nodes", lambda: [node("M2-Pro", 1), node("T4", 2), node("A100", 1)])
    capacity = ClusterCapacity.of(plan, private=False)
    assert (capacity.slots, capacity.task_options().get("label_selector")) == (slots, labels)
    if not labels:
        monkeypatch.setattr(ray, "nodes", lambda: [node("M2-Pro", 1)])
        assert ClusterCapacity.of(plan, private=False).gpus == 0


def test_auto_takes_cpus_for_small_work_though_there_are_gpus(four_cpus_two_gpus, plan_of, caplog):
    with caplog.at_level("INFO", "nnag"):
        plan = plan_of(methods=["sgd"], resources={"gpus": "auto"})
        assert ClusterCapacity.of(plan, private=True).task_options()["num_gpus"] == 0
    assert "`gpus: auto` chose CPUs, since the work of this task is too small" in caplog.text


def test_a_pack_that_fails_on_a_gpu_is_not_retried_in_the_same_process():
    class Failing(Runner):
        def run(self, *_):
            raise RuntimeError("CUDA error")

    pack = Pack("nag", [Trial(0, "nag", {}), Trial(1, "nag", {})], None, range(1))
    assert [update.state for [update] in execute(Failing(), pack, Context())] == ["failed"] * 2
    with pytest.raises(RuntimeError, match="CUDA error"):
        list(execute(Failing(), pack, Context(devices=("cuda:0",))))


def cuda_error(text, code):
    error = torch.AcceleratorError(text)
    error.error_code = code
    return error


@pytest.mark.parametrize(
    ("error", "cuda", "fix"),
    [
        (AssertionError("Torch not compiled with CUDA enabled"), None, "a build without CUDA"),
        (RuntimeError("The NVIDIA driver on your system is too old. Please"), "13.0", "driver 580"),
        (RuntimeError("Found no NVIDIA driver. Please"), "12.6", "525.*NNAG_LOGICAL_GPUS=1"),
        (cuda_error("CUDA error: no kernel image is available", 209), "13.0", "no kernels"),
        (cuda_error("CUDA error: out of memory", 2), "13.0", "Other processes hold"),
        (cuda_error("CUDA error: devices are busy", 46), "13.0", "Other processes hold"),
        (torch.OutOfMemoryError("CUDA out of memory. Tried"), "13.0", "Other processes hold"),
    ],
)
def test_each_way_that_cuda_fails_gets_its_fix(monkeypatch, error, cuda, fix):
    monkeypatch.setattr(torch, "ones", mock.Mock(side_effect=error))
    monkeypatch.setattr(torch.version, "cuda", cuda)
    assert re.match(f"{re.escape(str(error)[:20])}.*{fix}", gpus.cuda_problem())


def test_a_busy_gpu_is_tried_again_until_nothing_else_runs(four_cpus_two_gpus, plan_of):
    capacity = ClusterCapacity.of(plan_of(methods=["sgd"], resources={"gpus": 0.5}), private=True)
    busy = gpus.UnusableGpu(ray.nodes()[0]["NodeID"], "It is full.", busy=True)
    for others_run in [True] * 50 + [False] * 5:
        capacity.take_fault(busy, others_run=others_run)
    assert (capacity.all_gpus_unusable, capacity.slots) == (None, 4)
    capacity.take_fault(busy, others_run=False)
    assert capacity.all_gpus_unusable == "It is full."


@pytest.mark.gpu
def test_a_gpu_that_works_has_no_problem():
    assert gpus.cuda_problem() is None


WIDE = {"kind": "logistic", "samples": 400, "features": 1001, "l2": 0.1}


@pytest.mark.parametrize(
    ("keys", "slower"),
    [
        ({"methods": ["nnag+sgd", "svrg"], "seeds": 100, "budget": {"passes": 10**4}}, "this task"),
        ({"task": WIDE, "methods": ["nnag"], "seeds": 100, "budget": {"passes": 10}}, "this task"),
        ({"task": WIDE, "methods": ["nnag"], "seeds": 100, "budget": {"passes": 1000}}, None),
        (
            {"task": WIDE, "methods": ["nnag", "sgd"], "seeds": 10, "budget": {"passes": 10**4}},
            "sgd",
        ),
        ({"task": WIDE, "methods": ["sgd"], "seeds": 500, "budget": {"passes": 1000}}, None),
    ],
)
def test_auto_takes_a_gpu_for_convex_work_only_if_it_is_large(plan_of, keys, slower):
    reason = plan_of(**keys).why_cpus_are_quicker()
    assert reason == (slower and f"the work of {slower} is too small to gain from a GPU")


def test_auto_leaves_sparse_minibatches_on_the_cpu(plan_of, tmp_path):
    (tmp_path / "wide.txt").write_text("".join(f"{n % 2} {n + 1}:1 5000:1\n" for n in range(99)))
    task = {"kind": "logistic", "data": tmp_path / "wide.txt"}
    plan = plan_of(task=task, methods=["sgd"], seeds=1000, budget={"passes": 10**4})
    assert plan.why_cpus_are_quicker()


@pytest.mark.parametrize("name", ["quickstart", "logistic", "logistic-noisy", "counterexample"])
def test_the_built_in_convex_sweeps_say_that_they_stay_on_cpus(tmp_path, name):
    assert "`gpus: auto` will choose CPUs" in QuickShell(tmp_path)("check", name).stdout
