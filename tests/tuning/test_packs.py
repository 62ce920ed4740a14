"""Packs of trials: each trial is pruned, saved and failed by itself."""

from dataclasses import replace
from functools import partial

import pytest
import ray

from nnag.trace import Trace
from tests.support import assert_whole, stored_trials
from tuning import InputError, run_sweep
from tuning.runners.runner import Context, Pack
from tuning.storage.store import Store

MODEL = """
import pathlib, time, torch, nnag
from torch._C._functorch import is_batchedtensor

class Net(torch.nn.Linear):
    def forward(self, inputs):
        if self.training:
            stacked, folder = is_batchedtensor(self.weight), pathlib.Path(FOLDER)
            with open(folder / "steps", "a") as steps:
                steps.write("s" if stacked else "a")
            is_second_epoch = torch.initial_seed() % 1_000_003 == 2
            if stacked and is_second_epoch and (folder / "small").exists():
                raise torch.OutOfMemoryError("the stack is too large")
            time.sleep(0.1 if (folder / "slow").exists() else 0)
        return super().forward(inputs)

def build():
    inputs = torch.randn(200, 4, dtype=torch.float64)
    data = inputs, (inputs[:, 0] > 0).long()
    return nnag.Problem(lambda: Net(4, 2).double(), torch.nn.functional.cross_entropy, data, data)
"""
CONVEX = {"task": {"kind": "logistic", "samples": 100, "features": 4}, "budget": {"passes": 12}}
RATES = [0.3, 0.2, 0.1, 0.05, 0.03, 0.02, 0.01, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7]


def sweeps_in(locations, tmp_path):
    (tmp_path / "model.py").write_text(f"FOLDER = {str(tmp_path)!r}" + MODEL)

    def run(name, stack=16, rates=RATES, **keys):
        content = {
            "name": name,
            "task": {"kind": "torch", "factory": f"{tmp_path}/model.py:build", "objective": "loss"},
            "budget": {"epochs": 9},
            "methods": {"sgd": {"lr": rates, "batch": 20}},
            "search": {"sampler": "grid"},
            "resources": {"stack": stack, "checkpoint": 0, "cpus": 2},
            "confirm": 0,
        }
        return run_sweep(content | keys, workspace=locations.workspace).set_index("lr").sort_index()

    return run


@pytest.fixture
def sweep(in_process, tmp_path):
    return sweeps_in(in_process, tmp_path)


def largest_pack(locations, name):
    began = [trial.outcome.started for trial in stored_trials(locations, name)]
    return max(map(began.count, began))


@pytest.mark.slow
def test_packs_give_what_lone_trials_give_also_across_a_pause(sweep, in_process, tmp_path, capsys):
    sweep = partial(sweep, budget={"epochs": 4})
    alone = sweep("alone", stack=1, seeds=2)
    assert "s" not in (tmp_path / "steps").read_text()
    packed = sweep("packed", seeds=2)
    assert "sgd: up to 16 models are trained as one." in capsys.readouterr().err
    assert (largest_pack(in_process, "alone"), largest_pack(in_process, "packed")) == (1, 8)
    assert packed["objective"].tolist() == pytest.approx(alone["objective"].tolist(), rel=1e-9)

    (tmp_path / "slow").touch()  # a trial now takes longer than this limit
    assert sweep("paused", seeds=2, limits={"time": 2}).attrs["state"] == "stopped"
    epochs = [len(each.outcome.curve) for each in stored_trials(in_process, "paused")]
    assert (len(set(epochs[:8])), epochs[0] < 4) == (1, True)
    (tmp_path / "slow").unlink()
    resumed = sweep("paused", seeds=2)
    assert resumed["objective"].tolist() == pytest.approx(alone["objective"].tolist(), rel=1e-9)
    assert_whole(in_process, "paused", 12)


def test_a_new_process_takes_over_what_another_has_measured(plan_of, tmp_path, monkeypatch):
    (tmp_path / "model.py").write_text(f"FOLDER = {str(tmp_path)!r}" + MODEL)
    task = {"kind": "torch", "factory": f"{tmp_path}/model.py:build"}
    plan = plan_of(task=task, methods=["sgd"], resources={"stack": 4})
    first, second = (plan.workload.runner({"sgd": plan.spaces[0].method}) for _ in range(2))
    setting, pack = plan.spaces[0].corners()[0], Pack("sgd", [], plan.budget, range(1), stack=4)
    advice = first.measure(pack, setting, Context())
    monkeypatch.setattr("tuning.runners.network.stacking_of", None)
    assert second.measure(replace(pack, findings=advice.findings), setting, Context()) == advice
    assert advice.size == 4


def test_a_pruned_trial_leaves_its_pack_and_the_rest_go_on(shared_ray, tmp_path):
    sweep = sweeps_in(shared_ray, tmp_path)
    frame = sweep("pruned", search={"sampler": "grid", "pruner": "median"})
    assert largest_pack(shared_ray, "pruned") == 12
    assert (frame["state"][0.3], (frame["state"] == "pruned").sum() >= 4) == ("complete", True)
    assert frame[frame["state"] == "pruned"]["passes"].max() < 9
    assert_whole(shared_ray, "pruned", 12)


@pytest.mark.slow
def test_a_stack_that_runs_out_of_memory_costs_no_trial(sweep, in_process, tmp_path, capsys):
    (tmp_path / "small").touch()
    frame = sweep("tight", seeds=2, rates=RATES[:5], budget={"epochs": 3})
    assert set(frame["state"]) == {"complete"}
    assert "A pack has failed (StackError: the stack is too large)" in capsys.readouterr().err
    alone = sweep("roomy", stack=1, seeds=2, rates=RATES[:5], budget={"epochs": 3})
    assert frame["objective"].tolist() == pytest.approx(alone["objective"].tolist(), rel=1e-9)
    assert_whole(in_process, "tight", 5)


@pytest.mark.parametrize("value", [0, 1.5, "many", True, 5000])
def test_a_stack_size_without_a_meaning_is_refused(plan_of, value):
    with pytest.raises(InputError, match=r"resources\.stack.*auto, or a whole number"):
        plan_of(methods=["sgd"], resources={"stack": value})


@pytest.mark.slow
def test_epochs_that_a_resume_rounds_differently_are_not_drawn_twice(sweep, in_process):
    sweep("twice", rates=[0.1], budget={"epochs": 3})
    with Store(in_process) as store:  # as if it had been run again after MLflow got its epochs
        trial = next(each for each in store.trials("twice") if each.stage == "search")
        trace = Trace.from_bytes(store.file("twice", trial, "trace"))
        again = {trial.key: {"trace": replace(trace, gaps=trace.gaps * (1 + 1e-9)).to_bytes()}}
        store.save("twice", None, [trial], again)
    sweep("twice", rates=[0.1], budget={"epochs": 3})
    assert_whole(in_process, "twice", 1)


def test_workers_that_outlive_an_edit_run_the_new_code(shared_ray, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "by_size.py").write_text("import sizes\ndef rule(k, L, n): return 0, sizes.SIZE, 0")
    for size in (0.01, 0.02):
        (tmp_path / "sizes.py").write_text(f"SIZE = {size}")
        methods = {"rule": {"rule": "by_size:rule", "n": list(range(8))}, "sgd": {"lr": size}}
        sweep = CONVEX | {"name": f"size {size}", "methods": methods}
        gaps = run_sweep(sweep, workspace=shared_ray.workspace)["objective"]
        assert gaps.max() == pytest.approx(gaps.min(), rel=1e-9)
    assert ray.is_initialized()  # it was the caller's, so it is left running


def test_a_request_that_no_node_can_meet_is_explained(shared_ray):
    sweep = CONVEX | {"name": "greedy", "methods": ["sgd"], "resources": {"cpus": 4000}}
    with pytest.raises(InputError, match="No node has the 4000 CPUs"):
        run_sweep(sweep, workspace=shared_ray.workspace)
