"""A model in a stack ends as it would alone, or else it is not stacked."""

import functools
import random

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils import data

from benchmarks.bugs import Edit, planted
from benchmarks.launches import launches_in_a_step
from benchmarks.one_trial import train
from nnag import Problem
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.method import Source, TaskFamily
from nnag.methods.own import CodeKind, own_method
from nnag.methods.reference import Reference
from nnag.networks.checkpoints import final_states
from nnag.networks.packs import StackError, stacking_of, train_together
from nnag.networks.stacking import choosing
from nnag.networks.stacking.choosing import Stacking
from nnag.networks.training import Training
from nnag.optim import stacked
from nnag.theory.audit import audit
from tests.nnag.networks.ordinary_models import KINDS, on_points, points
from tests.nnag.networks.trying import task_for, task_of
from tests.nnag.quick import quick_only
from tests.nnag.settings import example_setting

BUDGET, SEEDS = Budget("epochs", 3), range(1, 3)
NAMES = [name for name, method in METHODS.items() if method.network]
VALUES = {"c": 0.05, "alpha": 0.75, "beta": 2.0, "lr": 0.02, "batch": 16, "noise": 0.0}
OTHER_VALUES = {"c": 0.1, "beta": 30.0, "lr": 0.05, "weight_decay": 0.01, "decay": 0.3}
OTHER_VALUES |= {"schedule": "cosine", "restart": 5, "momentum": 0.5}


def mlp():
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2))


def double_points(count):
    inputs, targets = points(count)
    return inputs.double(), targets


def in_double(model=mlp, train=None):
    """Rounding errors then stay far below any mistake."""
    sets = double_points(75) if train is None else train, double_points(10)
    return task_of(Problem(lambda: model().double(), cross_entropy, *sets), smoothness=1.0)


@pytest.fixture(scope="module")
def task():
    return in_double()


def two_settings(name, **more):
    changes = ({}, OTHER_VALUES)
    return [example_setting(name, TaskFamily.NETWORK, VALUES | each) | more for each in changes]


def found_for(task, method, setting, size=8):
    return stacking_of(task, method, setting, BUDGET, task.recipe.device_data("cpu"), size)


def in_a_pack(task, method, settings, stacking, checkpoints=None, budget=BUDGET, seeds=SEEDS):
    """Each trial's epochs."""
    device_data, found = task.recipe.device_data("cpu"), [[] for _ in settings]
    trials = {
        number: Training(
            task, method, each, budget, seeds, device_data, (checkpoints or {}).get(number)
        )
        for number, each in enumerate(settings)
    }
    for epochs in train_together(trials, lambda _: True, lambda _: stacking):
        for number, epoch in epochs.items():
            found[number].append(epoch)
    return found


def assert_same(ours, theirs, tolerance=1e-9):
    for name in ("gaps", "energies", "start_distances", "passes", "variance"):
        wanted = getattr(theirs.trace, name)
        assert getattr(ours.trace, name) == pytest.approx(wanted, rel=tolerance, abs=tolerance)
    for name, curve in theirs.trace.curves.items():
        assert ours.trace.curves[name] == pytest.approx(curve, rel=tolerance, abs=tolerance)
    assert audit(ours.trace).result == audit(theirs.trace).result != "failed"
    pairs = zip(final_states(ours.checkpoint), final_states(theirs.checkpoint), strict=True)
    for one, other in pairs:
        torch.testing.assert_close(one["model"], other["model"], rtol=tolerance, atol=tolerance)


def assert_as_alone(task, method, settings, by_seed=False, budget=BUDGET, seeds=SEEDS):
    stacking = found_for(task, method, settings[0])
    assert stacking == Stacking(2, 8, by_seed)
    packed = in_a_pack(task, method, settings, stacking, budget=budget, seeds=seeds)
    for setting, epochs in zip(settings, packed, strict=True):
        *_, alone = train(task, method, setting, budget, seeds)
        assert_same(epochs[-1], alone)
        if (windows := alone.trace.windows) is not None:
            for column in ("draw", "seed", "k", "previous_k"):
                assert epochs[-1].trace.windows[column].tolist() == windows[column].tolist()
    return packed


@pytest.mark.parametrize("name", quick_only(NAMES, "nnag+svrg"))
def test_every_method_ends_as_alone_and_a_checkpoint_serves_both_ways(task, name):
    method, settings = METHODS[name], two_settings(name)
    packed = assert_as_alone(task, method, settings)
    *_, left = train(task, method, settings[1], BUDGET, SEEDS, "cpu", packed[1][0].checkpoint)
    assert_same(left, packed[1][-1])
    first, second, *_ = train(task, method, settings[0], BUDGET, SEEDS)
    assert len(packed[0][0].checkpoint) < 1.05 * len(first.checkpoint)  # no one else's weights
    saved = {0: second.checkpoint, 1: packed[1][0].checkpoint}  # at different marks
    joined = in_a_pack(task, method, settings, Stacking(2, 8), saved)
    for ours, theirs in zip(joined, packed, strict=True):
        assert_same(ours[-1], theirs[-1])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nnag+sgd", "nnag+svrg", "adamw"])
def test_a_budget_may_end_inside_an_epoch_that_is_sampled_with_replacement(task, name, monkeypatch):
    monkeypatch.setattr(stacked, "_STEPS_IN_A_TABLE", 2)
    settings = two_settings(name, sampling="replacement")
    # The middle seed is not audited, and some of the others' steps lie between two windows.
    assert_as_alone(task, METHODS[name], settings, budget=Budget("iterations", 27), seeds=range(3))


def heavy(k, smoothness, size):
    return 1 / (1 + k), size / k**0.5, size * np.cumsum(1 / k)


class Signed(torch.optim.Optimizer):
    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    @torch.no_grad()
    def step(self, closure=None):
        for each in self.param_groups[0]["params"]:
            before = self.state[each].get("before", 0)
            self.move(each, self.param_groups[0]["lr"] * (each.grad + before).tanh())
            self.state[each]["before"] = each.grad  # without a copy, which is right alone

    def move(self, parameter, change):
        parameter.sub_(change)


class Replacing(Signed):
    def move(self, parameter, change):
        parameter.data = parameter.data - change


class Shaking(Signed):
    def move(self, parameter, change):
        parameter.sub_(change * torch.rand(()))


class LookingAhead(Signed):
    def step(self, closure):
        for each in self.param_groups[0]["params"]:
            each.detach().sub_(0.1 * self.state[each].get("before", 0))
        closure()
        super().step()


class Swapping(Signed):
    def step(self, closure):
        weights = self.param_groups[0]["params"]
        kept = [each.data for each in weights]
        for each in weights:
            each.data = each.data - 0.1 * self.state[each].get("before", 0)
        closure()
        for each, old in zip(weights, kept, strict=True):
            each.data = old
        super().step()


class Asking(Signed):
    def step(self, closure):
        closure()
        super().step()


def own(code, kind=CodeKind.OPTIMIZER):
    return own_method(kind, Reference.to(code), Source.MINIBATCH)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "key", "more"),
    [
        (own(heavy, CodeKind.RULE), "size", {"restart": 7}),
        (own(Signed), "lr", {"schedule": "cosine"}),
        (own(Asking), "lr", {}),
        (own(torch.optim.RMSprop), "lr", {}),
        (own(torch.optim.Adam), "lr", {"amsgrad": True}),
        (own(torch.optim.SGD), "lr", {"momentum": 0.8}),
        (own(torch.optim.SGD), "lr", {"momentum": 0.8, "dampening": 0.5}),
    ],
)
def test_own_rules_and_optimizers_end_as_alone(task, method, key, more):
    assert_as_alone(task, method, [{key: value, "batch": 16} | more for value in (0.01, 0.03)])


@pytest.mark.parametrize(
    ("code", "reason"),
    [
        (Replacing, "replaces the weights"),
        (Shaking, "random"),
        (LookingAhead, "moves the weights"),
        (Swapping, "moves the weights"),
        (torch.optim.LBFGS, "several"),
    ],
)
def test_an_optimizer_that_needs_its_model_to_itself_gets_that(task, code, reason):
    found = found_for(task, own(code), {"lr": 0.1, "batch": 16})
    assert (found.most, reason in found.reason) == (1, True)


def around(layer):
    return lambda: nn.Sequential(layer(), mlp())


class Coin(nn.Module):
    def forward(self, inputs):
        return inputs * (1 + random.random() / 10)


@pytest.mark.parametrize("name", quick_only(["nnag+sgd", "nnag+svrg"], "nnag+sgd"))
@pytest.mark.parametrize("layer", quick_only([nn.Dropout, Coin], nn.Dropout))
def test_models_that_draw_random_numbers_are_stacked_by_seed(layer, name):
    assert_as_alone(in_double(around(layer)), METHODS[name], two_settings(name), by_seed=True)


@pytest.mark.slow
def test_added_noise_is_each_seeds_own_at_each_trials_level(task):
    settings = [each | {"noise": 0.1 + n} for n, each in enumerate(two_settings("nnag"))]
    assert_as_alone(task, METHODS["nnag"], settings, by_seed=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nnag+sgd", "nnag+svrg"])
def test_batch_norm_and_a_loader_over_tensors(name):
    inputs, targets = points(75)
    loader = data.DataLoader(data.TensorDataset(inputs.double(), targets), 16, shuffle=True)
    task = in_double(around(lambda: nn.BatchNorm1d(inputs.shape[1])), train=loader)
    assert_as_alone(task, METHODS[name], two_settings(name))


class Odd(nn.Module):
    """A layer before the usual model, with one habit."""

    def __init__(self, habit):
        super().__init__()
        self.habit, self.calls = habit, 0
        self.weight, self.spare = nn.Parameter(torch.randn(())), nn.Parameter(torch.ones(()))
        self.register_buffer("mean", torch.zeros(()))
        self.drawn = 1e-9 * torch.randn(()) if habit == "draws a constant" else 0.0
        self.listed = [self.weight]
        if habit == "has a backward hook":
            self.register_full_backward_pre_hook(lambda *_: None)

    def forward(self, inputs):
        self.calls += self.habit == "counts" or (self.habit == "counts later" and self.is_late())
        if self.habit == "replaces a buffer":
            self.mean = self.mean + 1e-9 * inputs.mean().detach()
        if self.habit == "branches on a value" and self.weight > 0:
            inputs = -inputs
        if self.habit == "clips a gradient" and (inputs := inputs * self.weight).requires_grad:
            inputs.register_hook(lambda gradient: gradient.clamp(-1e3, 1e3))
        extra = 1e-9 * self.listed[0] if self.habit == "keeps a list of weights" else self.drawn
        return inputs * self.weight * (1 if self.habit == "spares a weight" else self.spare) + extra

    def is_late(self):
        return self.training and torch.initial_seed() % 1_000_003 == 2  # the second epoch's


@pytest.mark.slow
@pytest.mark.parametrize(
    "habit",
    [
        "counts",
        "replaces a buffer",
        "branches on a value",
        "keeps a list of weights",
        "spares a weight",
        "clips a gradient",
        "has a backward hook",
    ],
)
@pytest.mark.filterwarnings("ignore:Full backward hook")
def test_a_model_that_a_stack_would_change_however_little_is_trained_alone(habit):
    method, [setting, _] = METHODS["sgd"], two_settings("sgd")
    assert found_for(in_double(around(lambda: Odd(habit))), method, setting).most == 1


@pytest.mark.slow
@pytest.mark.parametrize("padding", [0, -1])
def test_a_padding_row_is_trained_in_no_model_of_a_stack(padding):
    def model():
        layers = nn.Embedding(9, 4, padding_idx=padding), nn.Flatten(), nn.Linear(12, 2)
        return nn.Sequential(*layers).double()

    words = torch.randint(9, (75, 3), generator=torch.Generator().manual_seed(0))
    sets = words, words[:, 0] % 2
    task = task_of(Problem(model, cross_entropy, sets, sets), smoothness=1.0)
    assert_as_alone(task, METHODS["adam"], two_settings("adam"))


class Gated(nn.Module):
    """Its dropout sees a transposed tensor, behind a gate that starts shut."""

    def __init__(self):
        super().__init__()
        self.inner, self.gate = nn.Linear(4, 4), nn.Parameter(torch.zeros(()))

    def forward(self, inputs):
        branch = self.inner(inputs).T.contiguous().T
        return inputs + self.gate * nn.functional.dropout(branch, 0.5, self.training)


@pytest.mark.slow
def test_a_difference_behind_a_shut_gate_is_not_missed():
    task, settings = in_double(around(Gated)), two_settings("adam")
    found = found_for(task, METHODS["adam"], settings[0])
    if found.most > 1:  # whether torch draws in the order of memory depends on its build
        assert_as_alone(task, METHODS["adam"], settings, by_seed=True)
    else:
        assert "comes out differently" in found.reason


@pytest.mark.slow
def test_a_forward_hook_is_no_obstacle():
    def layer():
        linear = nn.Linear(4, 4)
        linear.register_forward_hook(lambda _, inputs, outputs: 2 * outputs)
        return linear

    assert_as_alone(in_double(around(layer)), METHODS["sgd"], two_settings("sgd"))


@pytest.mark.slow
def test_seeds_that_differ_outside_their_weights_are_stacked_apart():
    task = in_double(around(lambda: Odd("draws a constant")))
    assert_as_alone(task, METHODS["sgd"], two_settings("sgd"), by_seed=True)


def test_state_that_shows_only_later_stops_the_stack():
    task, settings = in_double(around(lambda: Odd("counts later"))), two_settings("sgd")
    with pytest.raises(StackError, match="keeps state outside"):
        in_a_pack(task, METHODS["sgd"], settings, found_for(task, METHODS["sgd"], settings[0]))


@functools.cache
def ordinary(kind):
    task = task_for(kind)
    settings = two_settings("momentum", batch=task.own_batch or 16)
    return task, settings, found_for(task, METHODS["momentum"], settings[0])


@pytest.mark.parametrize(
    "kind", quick_only(KINDS, "convolutions_with_batch_norm", "augmenting_loader")
)
def test_every_ordinary_model_ends_as_alone_or_says_why_it_is_not_stacked(kind):
    task, settings, stacking = ordinary(kind)
    if stacking.most == 1:
        assert stacking.sentence.startswith("each model is trained by itself, since ")
        assert stacking.reason
        return
    [_, epochs] = in_a_pack(task, METHODS["momentum"], settings, stacking)
    *_, alone = train(task, METHODS["momentum"], settings[1], BUDGET, SEEDS)
    assert_same(epochs[-1], alone, tolerance=1e-3)


@pytest.mark.slow
def test_the_usual_kinds_of_model_are_stacked():
    for kind in ("regression", "convolutions_with_batch_norm", "loss_with_weights"):
        assert ordinary(kind)[2].most == 8, kind


def test_a_model_that_diverges_leaves_the_others_as_they_are(task):
    sound, _ = two_settings("sgd")
    wild = sound | {"lr": 1e200, "weight_decay": 1.0}
    exploded, survivor = in_a_pack(task, METHODS["sgd"], [wild, sound], Stacking(2, 8))
    *_, alone = train(task, METHODS["sgd"], wild, BUDGET, SEEDS)
    assert exploded[-1].trace.diverged_at == alone.trace.diverged_at
    assert (len(exploded), len(survivor)) == (1, 12)
    assert_same(survivor[-1], list(train(task, METHODS["sgd"], sound, BUDGET, SEEDS))[-1])


def test_the_audit_sees_a_stacks_own_steps(task):
    with planted(Edit(stacked._Recurrence._update, "(g, on_x)", "(g, 1.01 * on_x)")):
        [epochs, _] = in_a_pack(task, METHODS["nnag+sgd"], two_settings("nnag+sgd"), Stacking(2, 8))
    assert audit(epochs[-1].trace).failed


@pytest.mark.parametrize(
    ("fixed", "each", "least", "most"),
    [(3.0, 0.02, 4, 64), (2.0, 0.4, 8, 16), (0.5, 1.0, 1, 1)],
    ids=["bound by launches", "in between", "bound by arithmetic"],
)
def test_the_measurement_doubles_a_stack_while_that_pays(
    task, monkeypatch, fixed, each, least, most
):
    def milliseconds(step, _):
        model = getattr(step.func, "__self__", None)
        return (fixed + each * len(model.x) if model else 1.0) / 1000

    monkeypatch.setattr(choosing, "_seconds", milliseconds)
    found = found_for(task, METHODS["sgd"], two_settings("sgd")[0], size=None)
    assert (found.least, found.most) == (least, most)


def test_stacks_are_even_and_too_few_models_stay_alone(task):
    setting, device_data = two_settings("sgd")[0], task.recipe.device_data("cpu")
    learners = Training(task, METHODS["sgd"], setting, BUDGET, range(9), device_data).learners
    assert [len(each) for each in Stacking(2, 8).stacks(learners)] == [5, 4]
    assert [len(each) for each in Stacking(4, 8).stacks(learners[:3])] == [1, 1, 1]
    assert [Stacking(4, 32).trials_at_once(seeds) for seeds in (1, 5, 100)] == [32, 6, 1]
    assert [Stacking(4, 32, True).trials_at_once(seeds) for seeds in (1, 20, 100)] == [32, 12, 1]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nnag+sgd", "nnag+svrg", "adamw"])
def test_a_step_launches_as_much_for_any_number_of_models_and_never_waits(name):
    task, [setting, _] = (
        task_of(on_points(mlp, train=points(500)), smoothness=1.0),
        two_settings(name),
    )
    few, many = (launches_in_a_step(task, METHODS[name], setting, size) for size in (2, 5))
    assert few == many
    assert many.waits == 0
