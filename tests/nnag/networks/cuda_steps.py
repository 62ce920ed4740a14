"""On the fake GPU, every method trains as on the host, and a steady step waits for nothing."""

import pytest
import torch
from torch import nn
from torch.nn.functional import conv1d, cross_entropy

import nnag
from nnag.methods.catalogue import METHODS
from nnag.networks.speed import SpeedOptions
from nnag.theory.audit import audit
from tests.fake_cuda.counting import counted
from tests.fake_cuda.generator import generator
from tests.nnag.networks.on_gpu import (
    BATCH,
    STEADY,
    assert_close,
    network,
    on_host,
    run,
    task_with,
)
from tests.nnag.networks.ordinary_models import points
from tests.nnag.networks.trying import assert_resumed_exactly

NAMES = [name for name, method in METHODS.items() if method.network]
AFTER_A_RESUME = STEADY[-2:]  # which opens one more window


@pytest.fixture(scope="module")
def task():
    return task_with()


@pytest.mark.parametrize("name", NAMES)
def test_every_method_alone_and_stacked(task, name):
    wanted = on_host(task, name).weights
    for trials in (1, 2):
        done = run(task, name, trials=trials)
        done.assert_steady()
        assert_close(done.weights, wanted)
        assert not audit(done.marks[-1].trace).failed


@pytest.mark.parametrize("name", ["nnag+svrg", "adam"])
def test_a_stack_whose_seeds_have_rows_of_their_own(task, name):
    done = run(task, name, seeds=2)
    done.assert_steady()
    assert_close(done.weights, on_host(task, name, seeds=2).weights)


@pytest.mark.parametrize(("name", "trials"), [("nnag+svrg", 1), ("nnag+svrg", 2), ("adamw", 1)])
def test_a_resume_is_exact_and_steady_with_dropout_noise_and_a_recipe(name, trials):
    task = task_with(lambda: nn.Sequential(*network(), nn.Dropout(0.2)))
    recipe = {"noise": 0.01, "clip": 0.5, "warmup": 3.0, "schedule": "cosine", "trials": trials}
    whole = run(task, name, **recipe)
    whole.assert_steady()
    resumed = run(task, name, checkpoint=whole.marks[0].checkpoint, **recipe)
    resumed.assert_steady(AFTER_A_RESUME)
    assert_resumed_exactly(resumed.marks[-1].trace, whole.marks[-1].trace)


def test_bfloat16_is_steady():
    run(task_with(autocast=torch.bfloat16), "nnag+sgd").assert_steady()


def test_a_lone_model_looks_for_an_overflow_once_in_64_steps():
    task = task_with(lambda: nn.Sequential(nn.Linear(4, 2)), train=points(70 * BATCH))
    costs = run(task, "adam", steps=70, evaluate_every=70).costs
    assert {step: waits.total() for step, (waits, _) in costs.items() if waits} == {64: 1}


def reads(outputs, targets):
    loss = cross_entropy(outputs, targets)
    return loss if loss < 100 else loss / 2


def uploads(outputs, targets):
    return cross_entropy(outputs, targets, torch.tensor([1.0, 2.0], device=outputs.device))


@pytest.mark.parametrize(("loss", "uploaded"), [(reads, 0), (uploads, 1)])
def test_a_step_that_waits_or_uploads_is_found(loss, uploaded):
    done = run(task_with(loss=loss), "sgd")
    for step in STEADY:
        assert [each.total() for each in done.costs[step]] == [1, uploaded]
    with pytest.raises(AssertionError, match=r"\.py:\d+"):
        done.assert_steady()


def test_a_convolution_in_a_losss_closure_is_moved_once():
    kernel, layer = torch.tensor([[[-1.0, 1.0]]]), nn.Conv1d(1, 1, 1).requires_grad_(False)

    def loss(outputs, targets):
        edges = layer(conv1d(outputs[:, None], kernel))
        return cross_entropy(outputs, targets) + edges.square().mean()

    task = task_with(loss=loss)
    done = run(task, "sgd")
    done.assert_steady()
    assert_close(done.weights, on_host(task, "sgd").weights)


@pytest.mark.parametrize(("name", "kernel"), [("adamw", "_fused_adamw_"), ("sgd", "_fused_sgd_")])
def test_fused_kernels_serve_a_lone_model_also_after_a_stack(task, name, kernel):
    wanted, fused = on_host(task, name).weights, task_with(speed=SpeedOptions(fused=True))
    with counted() as counts:
        stacked = run(fused, name, trials=2)
    assert not counts.launches[kernel]  # the stack's own update serves all its models at once
    with counted() as counts:
        alone = run(fused, name, checkpoint=stacked.marks[0].checkpoint)
    assert counts.launches[kernel] == 10
    for done in (stacked, alone):
        done.assert_steady(AFTER_A_RESUME)
        assert_close(done.weights, wanted)


@pytest.mark.parametrize(("is_recurrent", "waits"), [(True, 2), (False, 0)])
def test_svrg_replays_cudnns_recurrent_dropout_and_only_that_waits(is_recurrent, waits):
    model, batch = nn.Linear(4, 30).cuda(), torch.randn(8, 4).cuda()
    dropout = generator.recurrent_dropout if is_recurrent else nn.Dropout()
    outputs = []

    def loss_of(inputs):
        outputs.append(dropout(model(inputs)))
        return outputs[-1].square().mean()

    svrg = nnag.SVRG(model)
    svrg.snapshot(loss_of, [batch])
    with counted() as counts:
        for _ in range(3):
            svrg.backward(loss_of, batch)
    at_snapshot, at_x = outputs[1::2], outputs[2::2]  # which are the same weights here
    assert all(map(torch.equal, at_snapshot, at_x))
    assert not torch.equal(at_x[0], at_x[1])
    assert counts.waits.total() == 3 * waits
