"""In float16 the backward pass is scaled, and every optimizer still sees true gradients."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import mse_loss

from benchmarks.one_trial import train
from nnag import Problem
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from nnag.networks import loss_scale
from nnag.networks.checkpoints import final_states
from nnag.networks.training import new_learner
from tests.nnag.networks.trying import SGD, assert_resumed_exactly, task_of
from tests.nnag.settings import example_setting
from tuning.runners.network import may_stack

BUDGET = Budget("epochs", 2)


def regression(factor, autocast):
    def build():
        inputs = torch.randn(48, 4)
        data = inputs, inputs.sum(1, keepdim=True)
        layers = lambda: (nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(0.2), nn.Linear(8, 1))  # noqa: E731
        loss = lambda *pair: mse_loss(*pair) * factor  # noqa: E731
        return Problem(lambda: nn.Sequential(*layers()), loss, data, data)

    return task_of(build, autocast=autocast, smoothness=4.0)


@pytest.mark.parametrize("factor", [1e-9, 1e6], ids=["underflow", "overflow"])
@pytest.mark.parametrize("name", ["sgd", "svrg"])
def test_gradients_outside_its_range_give_the_steps_of_float32(name, factor):
    setting = SGD | {"lr": 0.02 / factor, "batch": 16}
    narrow, wide = (
        list(train(regression(factor, autocast), METHODS[name], setting, BUDGET, range(1)))[-1]
        for autocast in (torch.float16, None)
    )
    # Batch norm has counted each batch once, however often its gradient was taken.
    weights = [final_states(each.checkpoint)[0]["model"] for each in (narrow, wide)]
    torch.testing.assert_close(*weights, rtol=0.01, atol=0.003)
    np.testing.assert_array_equal(narrow.trace.passes, wide.trace.passes)
    assert narrow.trace.variance == pytest.approx(wide.trace.variance, rel=0.05, abs=0)


@pytest.mark.parametrize("name", [name for name, method in METHODS.items() if method.network])
def test_every_method_passes_its_audit_and_resumes_exactly(name, monkeypatch):
    monkeypatch.setattr(loss_scale, "_STEPS_TO_GROW", 2)  # so that it overflows again and again
    setting = example_setting(name, TaskFamily.NETWORK, {"batch": 16, "lr": 0.01})
    setting["evaluate_every"] = 2
    task = regression(1, torch.float16)
    whole = list(train(task, METHODS[name], setting, BUDGET, range(1)))
    *_, resumed = train(task, METHODS[name], setting, BUDGET, range(1), "cpu", whole[0].checkpoint)
    assert whole[-1].trace.diverged_at is None
    assert_resumed_exactly(resumed.trace, whole[-1].trace)


def test_the_scale_rises_after_good_steps_and_falls_after_an_overflow(monkeypatch):
    monkeypatch.setattr(loss_scale, "_STEPS_TO_GROW", 3)
    scales = {}
    for factor in (1e-6, 1e3):
        task, setting = regression(factor, torch.float16), SGD | {"lr": 1e-9, "batch": 16}
        learner = new_learner(
            task, METHODS["sgd"], setting, BUDGET, 0, task.recipe.device_data("cpu")
        )
        learner.train_to(10**9)
        scales[factor] = learner.state_dict()["loss_scale"]["scale"]
    assert scales[1e3] < 2**8 < 2**18 == scales[1e-6]


def test_a_run_that_overflows_at_every_scale_has_diverged():
    task, setting = regression(1, torch.float16), SGD | {"lr": 1e6, "batch": 16}
    assert list(train(task, METHODS["sgd"], setting, BUDGET, range(1)))[-1].trace.diverged_at
    assert not may_stack(task, METHODS["sgd"], setting, BUDGET, stack=8)


class Counting(nn.Linear):
    passes = 0

    def forward(self, inputs):
        self.passes += self.training
        return super().forward(inputs)


def with_a_penalty_on_its_gradient(model, batch):
    loss = 100 * mse_loss(model(batch[0]), batch[1])
    if not loss.requires_grad:
        return loss
    [gradient] = torch.autograd.grad(loss, model.weight, create_graph=True)
    return loss + gradient.square().sum() / 100


def test_a_loss_may_take_gradients_itself_and_a_repeated_batch_counts_once():
    def last(autocast):
        def build():
            data = torch.randn(64, 4), torch.randn(64, 1)
            keys = {"batch_loss": with_a_penalty_on_its_gradient, "per_batch": ["loss"]}
            return Problem(lambda: Counting(4, 1), train=data, validation=data, **keys)

        setting = SGD | {"lr": 1e-5, "batch": 16, "accumulate": 2}
        task = task_of(build, autocast=autocast)
        return list(train(task, METHODS["sgd"], setting, BUDGET, range(1)))[-1]

    narrow, wide = last(torch.float16), last(None)
    np.testing.assert_allclose(narrow.trace.gaps, wide.trace.gaps, rtol=0.01)
    assert final_states(narrow.checkpoint)[0]["attributes"] == {"model.passes": 8}
