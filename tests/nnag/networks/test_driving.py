"""An optimizer is driven as a plain loop would drive it, and only an overflow is a divergence."""

import math
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import schedulefree
import torch
from torch import nn
from torch.nn.functional import cross_entropy, mse_loss
from torch.optim.optimizer import register_optimizer_step_post_hook
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

from benchmarks.one_trial import train
from nnag import Problem
from nnag.errors import InputError
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.networks.checkpoints import final_states
from nnag.networks.packs import stacking_of
from nnag.networks.rehearsal import rehearse_method
from tests.nnag.networks.ordinary_models import mlp, on_points, points
from tests.nnag.networks.trying import SGD, assert_resumed_exactly, task_of
from tests.nnag.plain_loop import plain_loop, seed_all
from tests.nnag.settings import as_method

EPOCHS = Budget("epochs", 2)


def marks_of(task, code, setting, budget=EPOCHS, checkpoint=None):
    method = METHODS[code] if isinstance(code, str) else as_method(code, kind="optimizer")
    return list(train(task, method, {"batch": 16} | setting, budget, range(1), "cpu", checkpoint))


def weights_of(marks):
    return final_states(marks[-1].checkpoint)[0]["model"]


def weights_in(optimizer):
    return [each for group in optimizer.param_groups for each in group["params"]]


class Clips(torch.optim.SGD):
    def step(self, closure=None):
        nn.utils.clip_grad_norm_(weights_in(self), 0.01)
        return super().step(closure)


class ReplacesGradients(torch.optim.Adam):
    def step(self, *arguments, **keywords):
        for each in weights_in(self):
            each.grad = each.grad.sign()
        return super().step(*arguments, **keywords)


class DecaysFirst(Clips):
    def step(self, closure=None):
        for each in weights_in(self):
            each.data.mul_(0.9)
        return super().step(closure)


class CentresAndCallsItself(torch.optim.SGD):
    def step(self, closure=None):
        for each in weights_in(self):
            each.grad.data -= each.grad.mean()
        loss = closure() if closure else None
        super().step()
        return loss


class ZeroesInPlaceAndCallsItself(torch.optim.SGD):
    def step(self, closure=None):
        if closure:
            for each in weights_in(self):
                each.grad.data.zero_()
            closure()
        super().step()


@pytest.fixture(scope="module")
def task():
    return task_of(without_dropout)


def without_dropout():
    return on_points(lambda: nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2)))


@pytest.mark.parametrize(
    "code",
    [Clips, ReplacesGradients, DecaysFirst, CentresAndCallsItself, ZeroesInPlaceAndCallsItself],
)
def test_what_a_step_does_before_its_optional_closure_stays_done(task, code):
    marks = marks_of(task, code, {"lr": 0.1})
    seed_all(0)
    model, _ = plain_loop(without_dropout(), lambda weights: code(weights, lr=0.1), 0, 2)
    torch.testing.assert_close(weights_of(marks), model.state_dict(), rtol=0, atol=0)
    assert marks[-1].trace.passes[-1] == 2


def test_a_step_that_fails_without_its_closure_gets_a_gradient_where_it_has_moved(task):
    class Required(DecaysFirst):
        def step(self, closure):
            return super().step(closure)

    method = as_method(DecaysFirst, kind="optimizer")
    shown = replace(method.conventions(), fails_without_closure=True)
    method = replace(method, optimizer=replace(method.optimizer, rehearsed=shown))
    marks = list(train(task, method, {"batch": 16, "lr": 0.1}, EPOCHS, range(1)))
    expected = weights_of(marks_of(task, Required, {"lr": 0.1}))
    torch.testing.assert_close(weights_of(marks), expected, rtol=0, atol=0)


def test_a_line_search_sees_the_weight_decay_in_its_loss_too(task):
    options = {"max_iter": 4, "line_search_fn": "strong_wolfe"}
    recipe = {"batch": 1000, "training.weight_decay": 0.5, "training.no_decay": ("bias",)}
    marks = marks_of(task, torch.optim.LBFGS, options | recipe)
    problem = task.replica(0)
    model, [batch] = (
        problem.model,
        problem.feeds["train"].batches(problem.device_data, 1000, shuffle=False),
    )
    optimizer = torch.optim.LBFGS(model.parameters(), **options)

    def closure():
        optimizer.zero_grad()
        squares = model[0].weight.square().sum() + model[2].weight.square().sum()
        loss = problem.loss_of(batch) + 0.25 * squares
        loss.backward()
        return loss

    optimizer.step(closure), optimizer.step(closure)
    torch.testing.assert_close(weights_of(marks), model.state_dict(), rtol=0, atol=1e-4)


def test_a_first_step_that_compiles_is_timed_as_the_second(task, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("nnag.networks.learner.time", SimpleNamespace(perf_counter=lambda: now[0]))

    def hook(*_):
        now[0] += 1 if now[0] else 1000

    with register_optimizer_step_post_hook(hook):
        marks = marks_of(task, "adam", {"lr": 0.1}, Budget("steps", 7))
    assert marks[-1].trace.seconds.tolist() == [1, 2, 3, 4, 5, 6, 7]


class Forwarding(torch.optim.Optimizer):
    """It has `train` and `eval` only through its `__getattr__`."""

    def __init__(self, params, lr):
        self.inner = schedulefree.AdamWScheduleFree(params, lr)

    def __getattr__(self, name):
        return getattr(self.inner, name)

    def step(self):
        self.inner.step()

    def zero_grad(self):
        self.inner.zero_grad()


def from_a_function(params, lr):
    return schedulefree.AdamWScheduleFree(params, lr)


def one_for_each_weight(model, lr):
    return [schedulefree.AdamWScheduleFree([each], lr) for each in model.parameters()]


@pytest.mark.parametrize("code", [Forwarding, from_a_function, one_for_each_weight])
def test_modes_are_set_however_they_are_reached_and_marks_leave_no_trace(task, code):
    once_an_epoch = {"lr": 0.1, "training.evaluate_every": 3.0}
    expected = weights_of(marks_of(task, schedulefree.AdamWScheduleFree, once_an_epoch))
    torch.testing.assert_close(
        weights_of(marks_of(task, code, {"lr": 0.1})), expected, rtol=0, atol=0
    )


def test_an_optimizer_with_modes_resumes_in_the_middle_of_a_pass(task):
    marks = marks_of(task, from_a_function, {"lr": 0.1})
    for saved in marks[:-1]:
        resumed = marks_of(task, from_a_function, {"lr": 0.1}, checkpoint=saved.checkpoint)
        assert_resumed_exactly(resumed[-1].trace, marks[-1].trace)


def test_averaged_weights_are_scored_and_saved_with_their_own_statistics():
    def model():
        frozen = nn.BatchNorm1d(4).eval()
        return nn.Sequential(frozen, nn.Linear(4, 3), nn.BatchNorm1d(3), nn.Linear(3, 2))

    inputs, targets = points(40)
    task = task_of(Problem(model, cross_entropy, (inputs, targets), (inputs, targets)))
    marks = marks_of(task, schedulefree.AdamWScheduleFree, {"lr": 0.3})
    trained = model().eval()
    trained.load_state_dict(weights_of(marks))
    torch.testing.assert_close(trained[2].running_mean, trained[:2](inputs).mean(0))
    assert (trained[0].running_mean == 0).all()
    loss = marks[-1].trace.curves["validation_loss"][-1, 0]
    assert loss == pytest.approx(cross_entropy(trained(inputs), targets).item())


def muon(model, lr):
    others = [each for each in model.parameters() if each is not model[0].weight]
    return torch.optim.Muon([model[0].weight], lr), torch.optim.AdamW(others, lr)


def test_a_function_of_the_model_gets_the_weight_decay_once_and_keeps_its_exceptions(task):
    class ByHand:
        def __init__(self, weights):
            first, bias, second, last_bias = weights
            groups = [{"params": [second]}, {"params": [bias, last_bias], "weight_decay": 0}]
            self.both = [
                torch.optim.Muon([first], 0.1, weight_decay=0.5),
                torch.optim.AdamW(groups, 0.1, weight_decay=0.5),
            ]

        def __getattr__(self, name):
            return lambda: [getattr(each, name)() for each in self.both]

    setting = {"lr": 0.1, "training.weight_decay": 0.5, "training.no_decay": ("bias",)}
    marks = marks_of(task, muon, setting)
    seed_all(0)
    model, _ = plain_loop(without_dropout(), ByHand, 0, 2)
    torch.testing.assert_close(weights_of(marks), model.state_dict(), rtol=0, atol=0)
    resumed = marks_of(task, muon, setting, checkpoint=marks[1].checkpoint)
    assert_resumed_exactly(resumed[-1].trace, marks[-1].trace)


class FirstGroupAlone(torch.optim.SGD):
    def step(self):
        for each in self.param_groups[0]["params"]:
            each.data -= each.grad


class KeepsItsDecay(torch.optim.Optimizer):
    def __init__(self, params, weight_decay):
        super().__init__(params, {})


@pytest.mark.parametrize(
    ("code", "message"),
    [
        (FirstGroupAlone, "moves none of the weights that `no_decay`"),
        (KeepsItsDecay, "keeps `weight_decay` outside its param_groups"),
        (lambda params: None, "it gave a NoneType. Return a torch optimizer"),
        (lambda params: [torch.optim.SGD(params)] * 2, "have the same weight"),
        (lambda p: [torch.optim.LBFGS(p[:1]), torch.optim.SGD(p[1:])], "only some of its groups"),
        (lambda p: [torch.optim.LBFGS([each]) for each in p], "requires a closure"),
    ],
)
def test_an_optimizer_that_the_recipe_cannot_reach_is_refused(task, code, message):
    setting = {"batch": 16, "training.weight_decay": 0.1, "training.no_decay": ("bias",)}
    with pytest.raises(InputError, match=message):
        rehearse_method(task, as_method(code, kind="optimizer"), setting)


class Curved(torch.optim.SGD):
    is_second_order = True

    def step(self):
        weights = weights_in(self)
        rows = torch.autograd.grad(sum(each.grad.sum() for each in weights), weights)
        for each, curvature in zip(weights, rows, strict=True):
            each.grad = each.grad.detach() / (1 + curvature.abs())
        super().step()


@pytest.mark.filterwarnings("error")
def test_a_second_order_method_gets_the_graph_of_its_gradient():
    inputs = torch.randn(8, 1, generator=torch.Generator().manual_seed(0))
    data = inputs, 3 * inputs
    task = task_of(Problem(lambda: nn.Linear(1, 1, bias=False), mse_loss, data, data))
    start, curvature = task.replica(0).model.weight.item(), 2 * inputs.square().mean().item()
    setting = {"lr": 1.0, "batch": 4, "training.accumulate": 2}
    marks = marks_of(task, Curved, setting, Budget("steps", 1))
    expected = start - curvature * (start - 3) / (1 + curvature)
    assert weights_of(marks)["weight"].item() == pytest.approx(expected)
    stacking = stacking_of(
        task, as_method(Curved), setting, EPOCHS, task.recipe.device_data("cpu"), 2
    )
    assert "differentiates the gradient" in stacking.reason


def test_batches_without_labels_are_no_divergence():
    inputs, targets = points(400)
    targets[:384] = -100  # far more steps in a row than lie between two looks at the loss
    loader = DataLoader(TensorDataset(inputs, targets), 4)
    task = task_of(Problem(mlp, cross_entropy, loader, points(10)))
    for every, has_gaps in ((0.5, False), (0.1, True)):
        trace = marks_of(task, "sgd", SGD | {"batch": 4, "evaluate_every": every})[-1].trace
        assert (trace.diverged_at, trace.steps[-1] - 1) == (None, 200)
        assert np.isfinite([*trace.objectives.flat, *trace.gaps[-1]]).all()
        assert np.isnan(trace.gaps).any() == has_gaps


class IgnoresNan(torch.optim.SGD):
    def step(self):
        for each in weights_in(self):
            each.data -= each.grad.nan_to_num(0, 0, 0)


def test_a_gradient_that_is_not_finite_is_a_divergence_though_the_loss_and_weights_are():
    def loss(outputs, targets):
        return cross_entropy(outputs, targets) + (0 * outputs).sqrt().sum()

    [last] = marks_of(task_of(on_points(loss=loss)), IgnoresNan, {})
    assert last.trace.diverged_at == 2
    assert all(each.isfinite().all() for each in weights_of([last]).values())


def test_a_loss_of_nan_leaves_a_metric_of_finite_outputs_alone():
    inputs, targets = points(30)[0], torch.ones(30, 2)
    missing = targets.index_fill(0, torch.tensor([3]), math.nan)
    metrics = {"mae": lambda outputs, targets: (outputs - targets).abs().nanmean()}
    problem = Problem(mlp, mse_loss, (inputs + 1, targets), (inputs, missing), metrics=metrics)
    marks = marks_of(task_of(problem, metric="mae"), "sgd", SGD)
    model = mlp().eval()
    model.load_state_dict(weights_of(marks))
    expected = metrics["mae"](model(inputs), missing).item()
    assert marks[-1].trace.objectives[-1, 0] == pytest.approx(expected)


class Misstated(IterableDataset):
    def __iter__(self):
        return zip(*points(40), strict=True)

    def __len__(self):
        return 20


@pytest.mark.parametrize(("seconds", "samples"), [(60, 40), (0, 20)])
def test_a_streams_length_is_trusted_only_if_it_is_out_of_reach(monkeypatch, seconds, samples):
    monkeypatch.setattr("nnag.networks.feeding.loaders._SECONDS_TO_TRY_COUNTING", 0)
    monkeypatch.setattr("nnag.networks.feeding.loaders._MOST_SECONDS_TO_COUNT", seconds)
    task = task_of(on_points(train=DataLoader(Misstated(), 4)))
    warns = any("its __len__ is trusted" in each for each in task.remarks.warnings)
    assert (task.facts.samples, warns) == (samples, samples == 20)


class Buffered(IterableDataset):
    """Its state rests on all its earlier draws, which lie between those of the model's dropout."""

    def __iter__(self):
        level = 0.0
        while True:
            level += torch.randn(()).item() / 10
            yield torch.full((4,), level), int(level > 0)


def test_a_stream_that_cannot_be_read_again_exactly_makes_its_trial_start_again(
    monkeypatch, caplog
):
    monkeypatch.setattr("nnag.networks.feeding.loaders._SECONDS_TO_TRY_COUNTING", 0)
    task = task_of(on_points(train=DataLoader(Buffered(), 2)), may_be_endless=True)
    arguments = task, "sgd", SGD | {"batch": 2, "evaluate_every": 10.0}, Budget("steps", 40)
    marks = marks_of(*arguments)
    for saved, rows in ((marks[0], 3), (marks[2], 4)):
        resumed = marks_of(*arguments, saved.checkpoint)
        assert_resumed_exactly(resumed[-1].trace, marks[-1].trace)
        assert (len(resumed), "starts again" in caplog.text) == (rows, rows == 4)


@pytest.mark.parametrize(
    ("name", "budget", "rows", "by_step"),
    [
        ("sgd", Budget("epochs", 12), 12, False),
        ("sgd", Budget("epochs", 3), 12, True),
        ("sgd", Budget("epochs", 0.5), 10, True),
        ("sgd", Budget("passes", 30), 30, False),
        ("svrg", Budget("passes", 30), 10, False),
        ("svrg", Budget("passes", 3), 10, True),
        ("sgd", Budget("steps", 100), 20, True),
        ("sgd", Budget("steps", 3), 3, True),
        ("sgd", Budget("samples", 200), 20, True),
    ],
)
def test_marks_lie_evenly_over_the_budget(task, name, budget, rows, by_step):
    batch = 20 if budget.amount in (12, 30) else 2
    trace = marks_of(task, name, SGD | {"batch": batch}, budget)[-1].trace
    assert trace.shares == pytest.approx(np.arange(1, rows + 1) / rows)
    assert trace.by_step == by_step


def test_seconds_leave_out_the_scoring(task, monkeypatch):
    now = [0.0]

    def spend(seconds, result):
        now[0] += seconds
        return result

    monkeypatch.setattr("time.perf_counter", lambda: now[0])
    monkeypatch.setattr(torch.optim.SGD, "step", lambda self: spend(1, None))
    scores = {"loss": math.nan, "error": 0.0}
    monkeypatch.setattr("nnag.networks.learner.score", lambda *_: spend(1000, scores))
    trace = marks_of(task, "sgd", SGD)[-1].trace
    assert trace.seconds.tolist() == (trace.steps - 1).tolist()
