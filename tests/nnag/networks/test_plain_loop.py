"""The loop that sweeps run gives what a plain PyTorch loop gives, for each model and data."""

import itertools
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import nnag
from benchmarks.one_trial import train
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.rehearsal import Rehearsal
from nnag.networks.checkpoints import final_states
from nnag.networks.rehearsal import rehearse_trial
from tests.nnag.networks.ordinary_models import (
    KINDS,
    QUICK_KINDS,
    mlp,
    on_points,
    sampler_that_the_loss_steers,
)
from tests.nnag.networks.trying import (
    SGD,
    assert_resumed_exactly,
    epochs_of,
    said,
    task_for,
    task_of,
    trace_of,
)
from tests.nnag.plain_loop import plain_loop, seed_all
from tests.nnag.quick import quick_only, quick_where

EPOCHS, SEEDS = 3, range(1, 3)
NNAG = {"c": 0.05, "alpha": 0.75, "beta": 2.0}
OPTIMIZERS = {
    "momentum": (
        {"lr": 0.05, "momentum": 0.9},
        lambda weights: torch.optim.SGD(weights, 0.05, 0.9, nesterov=True),
    ),
    "nnag+svrg": (NNAG, lambda weights: nnag.NNAG(weights, **NNAG)),
}


def assert_matches(kind, name, autocast=None):
    task, (setting, make_optimizer) = task_for(kind, autocast), OPTIMIZERS[name]
    setting = setting | {"batch": task.own_batch or 16}
    arguments = task, METHODS[name], setting, Budget("epochs", EPOCHS), SEEDS, "cpu"
    first, *later, last = train(*arguments)
    at_epochs = np.isin(np.round(last.trace.shares * EPOCHS, 9), range(1, EPOCHS + 1))
    for column, state in enumerate(final_states(last.checkpoint)):
        seed_all(0)
        options = {"svrg": name == "nnag+svrg", "autocast": bool(autocast)}
        model, curve = plain_loop(KINDS[kind](), make_optimizer, SEEDS[column], EPOCHS, **options)
        torch.testing.assert_close(state["model"], model.state_dict(), rtol=0, atol=0)
        ours = last.trace.curves["validation_loss"][at_epochs, column]
        np.testing.assert_allclose(ours, np.transpose(curve)[1], rtol=1e-12)
    assert len(set(last.trace.gaps.flat)) > EPOCHS  # it has moved, and the seeds differ
    for saved in (first, later[len(later) // 2]):  # within the first epoch, and later
        *_, resumed = train(*arguments, saved.checkpoint)
        assert_resumed_exactly(resumed.trace, last.trace)
    return last


QUICK = set(zip(QUICK_KINDS, itertools.cycle(OPTIMIZERS)))
CASES = quick_where(lambda *case: case in QUICK, KINDS, OPTIMIZERS)
# Each pass forks, which is slow. `augmenting_loader` has SVRG's two passes over the same data.
CASES = [case for case in CASES if case.values != ("loader_with_a_worker", "nnag+svrg")]


@pytest.mark.parametrize(("kind", "name"), CASES)
def test_a_trial_matches_the_plain_loop_and_resumes_exactly(kind, name):
    assert_matches(kind, name)


@pytest.mark.parametrize("kind", quick_only(KINDS, *QUICK_KINDS))
def test_an_ordinary_problem_passes_its_rehearsal_without_a_warning(kind):
    task = task_for(kind)
    setting = SGD | {"batch": task.own_batch or 16}
    found = rehearse_trial(task, METHODS["sgd"], setting)
    assert (found, task.remarks.warnings) == (Rehearsal(True, True), [])


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIMIZERS)
def test_bfloat16_is_autocast_with_the_weights_and_the_state_in_float32(name):
    kind = "transformer_on_padded_batches"
    last, task = assert_matches(kind, name, torch.bfloat16), task_for(kind, torch.bfloat16)
    assert {each.dtype for each in final_states(last.checkpoint)[0]["model"].values()} == {
        torch.float32
    }
    assert trace_of(task).gaps == pytest.approx(trace_of(task_for(kind)).gaps, rel=0.05)
    assert (trace_of(task).gaps != trace_of(task_for(kind)).gaps).all()


def test_a_sampler_that_the_loss_steers_is_obeyed_and_rules_out_checkpoints():
    task = task_of(sampler_that_the_loss_steers)
    seed_all(0)
    _, curve = plain_loop(sampler_that_the_loss_steers(), lambda w: torch.optim.SGD(w, 0.1), 0, 2)
    assert trace_of(task).gaps[:, 0] == pytest.approx(np.transpose(curve)[0], rel=1e-12)
    assert not rehearse_trial(task, METHODS["sgd"], SGD | {"batch": 16}).resumable


def scripted():
    with warnings.catch_warnings(action="ignore"):
        return torch.jit.script(mlp()[:2])


@pytest.mark.slow
@pytest.mark.parametrize(
    "changed",
    [
        scripted,
        lambda: torch.compile(mlp()[:2], backend="eager"),
        lambda: mlp()[:2].eval(),
    ],
    ids=["scripted", "compiled", "in evaluation mode"],
)
def test_another_form_of_a_model_trains_as_the_model_does(changed):
    plain, other = (task_of(lambda m=m: on_points(m())) for m in (lambda: mlp()[:2], changed))
    found = rehearse_trial(other, METHODS["sgd"], SGD | {"batch": 16})
    assert found == Rehearsal(repeatable=True, resumable=True)
    assert trace_of(other).gaps == pytest.approx(trace_of(plain).gaps, rel=1e-6)


def test_a_model_that_was_loaded_in_evaluation_mode_trains_with_its_dropout_and_says_so():
    loaded, fresh = task_of(lambda: on_points(mlp().eval())), task_of(lambda: on_points(mlp()))
    assert (trace_of(loaded).gaps == trace_of(fresh).gaps).all()
    assert "came in evaluation mode" in said(loaded)
    assert "kept in training for 2 layers" in said(task_for("fine_tuned_backbone"))


def test_lazy_layers_get_their_weights_before_the_optimizer_does():
    task = task_of(lambda: on_points(lambda: nn.LazyLinear(2)))
    losses = trace_of(task, epochs=5).gaps[:, 0]
    assert (task.facts.features, losses[-1] < 0.8 * losses[0]) == (10, True)


def test_so_does_a_lazy_layer_that_only_training_uses():
    class WithHelp(nn.Sequential):
        def forward(self, inputs):
            return self[0](inputs) + (self[1](inputs) if self.training else 0)

    task = task_of(lambda: on_points(lambda: WithHelp(nn.Linear(4, 2), nn.LazyLinear(2))))
    assert task.facts.features == 20


def epoch_steps(task, batch):
    return task.clock(Budget("epochs", 1), METHODS["sgd"], {"batch": batch}).plan.steps


def test_a_last_batch_of_one_is_left_out_only_where_batch_norm_cannot_take_it():
    task = task_for("convolutions_with_batch_norm")  # it normalises over pixels too
    assert epoch_steps(task, 16) == 3
    task = task_of(lambda: on_points(lambda: nn.Sequential(nn.BatchNorm1d(4), nn.Linear(4, 2))))
    [state] = final_states(epochs_of(task, batch=13)[-1].checkpoint)
    assert (epoch_steps(task, 13), epoch_steps(task, 19)) == (3, 3)
    assert state["model"]["0.num_batches_tracked"] == 2 * 3


def test_weights_that_nothing_would_train_get_a_warning():
    class Forgetful(nn.Linear):
        def __init__(self):
            super().__init__(4, 2)
            self.more = [nn.Linear(2, 2)]

        def forward(self, inputs):
            return self.more[0](super().forward(inputs))

    assert "depends on 6 weights outside" in said(task_of(lambda: on_points(Forgetful)))


def test_a_loss_that_differentiates_the_model_is_scored_with_gradients():
    def slope_of_one(model, points):
        [slope] = torch.autograd.grad(
            model(points.requires_grad_()).sum(), points, create_graph=True
        )
        return (slope - 1).square().mean()

    problem = nnag.Problem(
        lambda: nn.Linear(1, 1), train=torch.rand(50, 1), batch_loss=slope_of_one
    )
    assert trace_of(task_of(problem), epochs=15).objectives[-1, 0] < 1e-6


@pytest.mark.slow
def test_so_is_one_that_gets_the_inputs_among_the_outputs():
    class Field(nn.Linear):
        def forward(self, points):
            return super().forward(points.requires_grad_()), points

    def slope_error(outputs, slopes):
        options = {"create_graph": True, "materialize_grads": True}
        return (
            (torch.autograd.grad(outputs[0].sum(), outputs[1], **options)[0] - slopes)
            .square()
            .mean()
        )

    problem = nnag.Problem(lambda: Field(1, 1), slope_error, (torch.rand(50, 1), torch.ones(50, 1)))
    assert trace_of(task_of(problem), epochs=15).objectives[-1, 0] < 1e-6
