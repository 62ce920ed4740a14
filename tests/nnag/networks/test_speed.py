"""The task's keys `compile`, `tf32`, `deterministic` and `fused`, and a loader that spawns."""

import multiprocessing
import os
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch._dynamo.backends.debugging import aot_eager
from torch.nn.functional import cross_entropy
from torch.utils import data

from benchmarks.one_trial import train
from nnag import Problem
from nnag.errors import InputError
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from nnag.networks.checkpoints import final_states
from nnag.networks.feeding.starting import FORK, context_for
from nnag.networks.isolation.process import ProcessSettings
from nnag.networks.packs import stacking_of
from nnag.networks.speed import SpeedOptions
from nnag.networks.training import new_learner
from nnag.optim.internals import seconds_compiling
from nnag.theory.audit import audit
from tests.nnag.networks.ordinary_models import points
from tests.nnag.networks.trying import assert_resumed_exactly, task_of
from tests.nnag.settings import as_method, example_setting
from tests.support import need

BUDGET = Budget("epochs", 2)
VALUES = {"c": 0.05, "alpha": 0.75, "beta": 2.0, "lr": 0.02, "batch": 16}
cudnn = torch.backends.cudnn


def network():
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Dropout(0.2), nn.Linear(8, 2))


def task_with(model=network, samples=32, **keys):
    def problem():
        return Problem(model, cross_entropy, points(samples), points(10))

    return task_of(problem, smoothness=1.0, speed=SpeedOptions(**keys))


def setting_for(name):
    return example_setting(name, TaskFamily.NETWORK, VALUES) | {"evaluate_every": 0.25}


def marks_of(task, name, seeds=range(1), checkpoint=None):
    return list(train(task, METHODS[name], setting_for(name), BUDGET, seeds, "cpu", checkpoint))


def weights_of(marks):
    return [state["model"] for state in final_states(marks[-1].checkpoint)]


def test_without_keys_only_cudnn_is_made_deterministic():
    given = ProcessSettings.current({"A": "b"})
    asked = given.as_asked(SpeedOptions())
    assert asked.switches == given.switches | {"torch.backends:cudnn.deterministic": True}
    assert (list(asked.switches), asked.environment) == (list(given.switches), {"A": "b"})


@pytest.mark.parametrize("asked", [True, False])
@pytest.mark.parametrize(
    "factory",
    [
        lambda: None,
        partial(torch.set_float32_matmul_precision, "medium"),
        partial(setattr, cudnn, "allow_tf32", False),
        partial(setattr, torch.backends.cuda.matmul, "fp32_precision", "tf32"),
        partial(setattr, cudnn.conv, "fp32_precision", "ieee"),
    ],
)
def test_tf32_wins_over_a_factory_in_torchs_old_switches_and_its_new_ones(factory, asked):
    before = ProcessSettings.current()
    with before.applied():
        factory()
        settings = ProcessSettings.current().as_asked(SpeedOptions(tf32=asked))
    matmul = torch.backends.cuda.matmul
    with settings.applied():
        assert (matmul.allow_tf32, cudnn.allow_tf32) == (asked, asked)
        new = {each.fp32_precision == "tf32" for each in (matmul, cudnn.conv, cudnn.rnn)}
        assert (new, torch.backends.mkldnn.matmul.fp32_precision) == ({asked}, "ieee")
    assert ProcessSettings.current() == before


@pytest.mark.parametrize("asked", [True, False])
def test_deterministic_reaches_a_trials_code(monkeypatch, asked):
    monkeypatch.delenv("CUBLAS_WORKSPACE_CONFIG", raising=False)
    monkeypatch.setattr(cudnn, "benchmark", asked)
    with task_with(deterministic=asked).replica(0).active():
        assert torch.are_deterministic_algorithms_enabled() == cudnn.deterministic == asked
        assert not torch.is_deterministic_algorithms_warn_only_enabled()
        assert cudnn.benchmark != asked
        assert os.environ.get("CUBLAS_WORKSPACE_CONFIG") == (":4096:8" if asked else None)
    assert not torch.are_deterministic_algorithms_enabled()


@pytest.mark.parametrize(("own", "used"), [(":16:8", ":16:8"), (":0:0", ":4096:8")])
def test_a_factorys_own_workspace_stays_if_it_repeats_too(own, used):
    given = ProcessSettings.current({"CUBLAS_WORKSPACE_CONFIG": own})
    assert [*given.as_asked(SpeedOptions(deterministic=True)).environment.values()] == [used]


def halved(params, lr, fused=False):
    return torch.optim.Adam(params, lr / 2, fused=fused)


@pytest.mark.parametrize(
    ("method", "setting", "fused"),
    [
        *((METHODS[name], setting_for(name), True) for name in ("sgd", "momentum", "adamw")),
        (METHODS["nnag+sgd"], setting_for("nnag+sgd"), None),
        (as_method(torch.optim.Adagrad), {"batch": 16}, True),
        (as_method(torch.optim.RMSprop), {"batch": 16}, None),
        (as_method(halved, kind="optimizer"), {"batch": 16, "lr": 0.1}, True),
        (as_method(torch.optim.Adam), {"batch": 16, "fused": False}, False),
    ],
)
def test_fused_goes_to_each_optimizer_that_takes_it(method, setting, fused):
    task = task_with(fused=True)
    learner = new_learner(task, method, setting, BUDGET, 0, task.recipe.device_data("cpu"))
    assert learner.loop.optimizer.param_groups[0].get("fused") is fused


@pytest.mark.slow
@pytest.mark.parametrize("name", ["svrg", "adamw"])
def test_a_fused_trial_ends_as_a_plain_one_and_resumes_exactly(name):
    task = task_with(fused=True)
    marks = marks_of(task, name)
    torch.testing.assert_close(weights_of(marks), weights_of(marks_of(task_with(), name)))
    resumed = marks_of(task, name, checkpoint=marks[0].checkpoint)
    assert_resumed_exactly(resumed[-1].trace, marks[-1].trace)


@pytest.fixture
def graphs(monkeypatch):
    """Each compiled graph's calls. It is traced as usual, but its kernels are not built."""
    calls, compile_with = [], torch.compile

    def backend(graph, inputs, options):
        number, compiled = len(calls), aot_eager(graph, inputs)
        calls.append(0)

        def run(*arguments):
            calls[number] += 1
            return compiled(*arguments)

        return run

    monkeypatch.setattr(torch, "compile", partial(compile_with, backend=backend))
    return calls


@pytest.mark.slow
def test_each_seed_is_compiled_whatever_came_before_and_its_time_is_left_out(graphs, monkeypatch):
    def model():
        class Own(nn.Sequential):  # a new class for each seed, as from a factory's file
            pass

        return Own(*network())

    for limit in ("recompile_limit", "accumulated_recompile_limit"):
        monkeypatch.setattr(torch.compiler.config, limit, 2)
    task = task_with(model, samples=24, compile=True)
    assert not graphs  # nothing is compiled merely to try the problem
    # Each graph takes an hour.
    monkeypatch.setattr("nnag.networks.learner.seconds_compiling", lambda: 3600 * len(graphs))
    clock = SimpleNamespace(perf_counter=lambda: 3600 * len(graphs))
    monkeypatch.setattr("nnag.networks.learner.time", clock)
    marks = marks_of(task, "nnag+svrg", range(2))
    assert graphs == 4 * [6]  # for each seed and batch size: two snapshots, and two steps
    assert not marks[-1].trace.seconds.any()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")  # as the compiler loads
def test_a_compiled_trial_with_svrg_and_dropout_ends_as_a_plain_one_and_resumes_exactly():
    need("g++")
    task, before = task_with(compile=True), seconds_compiling()
    marks = marks_of(task, "nnag+svrg")
    assert seconds_compiling() > before
    assert audit(marks[-1].trace).result == "passed"
    torch.testing.assert_close(weights_of(marks), weights_of(marks_of(task_with(), "nnag+svrg")))
    resumed = marks_of(task, "nnag+svrg", checkpoint=marks[0].checkpoint)
    assert_resumed_exactly(resumed[-1].trace, marks[-1].trace)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*torch.jit.*:DeprecationWarning")
def test_a_missing_compiler_is_named():
    task = task_with(lambda: nn.Sequential(nn.Linear(4, 2), nn.Softsign()), compile=True)
    with (
        torch._inductor.config.patch({"cpp.cxx": ("no-such-compiler",)}),
        pytest.raises(InputError, match=r"No working C\+\+ compiler.*Install g\+\+ there"),
    ):
        marks_of(task, "sgd")


@pytest.mark.slow
def test_compiling_is_given_as_the_reason_for_no_stack(graphs):
    task = task_with(compile=True)
    device_data = task.recipe.device_data("cpu")
    found = stacking_of(task, METHODS["sgd"], setting_for("sgd"), BUDGET, device_data)
    assert (found.most, "`task.compile` is on" in found.sentence, graphs) == (1, True, [])


@pytest.mark.slow
def test_on_a_gpu_a_loader_that_asks_to_spawn_does_and_gives_the_batches_of_a_fork():
    class Local(data.Dataset):  # which no other process could import
        def __len__(self):
            return 4

        def __getitem__(self, row):
            return row + torch.rand(()), type(multiprocessing.current_process()).__name__

    loader = partial(data.DataLoader, Local(), 4, num_workers=1)
    asking = loader(multiprocessing_context="spawn")
    assert context_for(asking, "cpu") is context_for(loader(), "cuda:0") is FORK
    [forked], [spawned] = (
        loader(multiprocessing_context=context, generator=torch.Generator().manual_seed(0))
        for context in (FORK, context_for(asking, "cuda:0"))
    )
    assert torch.equal(spawned[0], forked[0])
    assert (forked[1][0], spawned[1][0]) == ("ForkProcess", "SpawnProcess")
