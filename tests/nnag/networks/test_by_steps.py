"""A trial equals a plain loop, whatever its data, budget, optimizer, recipe and interruption."""

import itertools
import math
import random
from dataclasses import dataclass, replace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils.data import DataLoader, IterableDataset, TensorDataset

import nnag
from benchmarks.one_trial import train
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.networks.checkpoints import final_states
from nnag.networks.packs import stacking_of, train_together
from nnag.networks.rehearsal import rehearse_method
from nnag.networks.training import Training
from nnag.theory.audit import audit
from tests.fixtures import own_methods as own
from tests.nnag.networks.trying import task_of
from tests.nnag.plain_loop import batches_of, seed_all
from tests.nnag.quick import quick_only
from tests.nnag.settings import as_method

NNAG = {"c": 0.05, "alpha": 0.75, "beta": 2.0}
SEED = 1


def points(count, seed=0):
    inputs = torch.randn(count, 3, generator=torch.Generator().manual_seed(seed)).double()
    return inputs, (inputs[:, 0] > inputs[:, 1]).long()


class Finite(IterableDataset):
    def __init__(self, count):
        self.samples = TensorDataset(*points(count))

    def __iter__(self):
        return (self.samples[row] for row in torch.randperm(len(self.samples)).tolist())


class WrongLength(Finite):
    def __len__(self):
        return 2 * len(self.samples)


class Endless(Finite):
    def __iter__(self):
        while True:
            yield from super().__iter__()


class EndlessWithItsOwnGenerator(IterableDataset):
    def __init__(self, count):
        self.draws = np.random.default_rng(count)

    def __iter__(self):
        while True:
            inputs = self.draws.normal(size=3)
            yield inputs, int(inputs[0] > inputs[1])


class UnevenBatches:
    def __init__(self, count):
        self.count = count

    def __iter__(self):
        return (
            rows.tolist() for rows in torch.randperm(self.count).split(random.choice([4, 7, 9]))
        )


FORMS = {
    "tensors": lambda count, batch: points(count),
    "shuffled": lambda count, batch: DataLoader(TensorDataset(*points(count)), batch, True),
    "in order": lambda count, batch: DataLoader(TensorDataset(*points(count)), batch),
    "drop_last": lambda count, batch: DataLoader(
        TensorDataset(*points(count)), batch, True, drop_last=True
    ),
    "stream": lambda count, batch: DataLoader(Finite(count), batch),
    "wrong length": lambda count, batch: DataLoader(WrongLength(count), batch),
    "uneven": lambda count, batch: DataLoader(
        TensorDataset(*points(count)), batch_sampler=UnevenBatches(count)
    ),
    "endless": lambda count, batch: DataLoader(Endless(count), batch),
    "endless and own": lambda count, batch: DataLoader(EndlessWithItsOwnGenerator(count), batch),
}
STACKED_FORMS = ("tensors", "shuffled", "in order", "drop_last")


def several(model, lr):
    matrices = [each for each in model.parameters() if each.ndim == 2]
    others = [each for each in model.parameters() if each.ndim != 2]
    return torch.optim.SGD(matrices, lr), torch.optim.SGD(others, lr)


class Sharp(torch.optim.SGD):
    """It takes a second gradient a little uphill."""

    def step(self, closure):
        weights = [each for group in self.param_groups for each in group["params"]]
        loss, before = closure(), [each.detach().clone() for each in weights]
        for each in weights:
            each.detach().add_(each.grad, alpha=0.05)
        closure()
        for each, old in zip(weights, before, strict=True):
            each.detach().copy_(old)
        super().step()
        return loss


class WithoutDecay(torch.optim.Optimizer):
    def __init__(self, params, lr):
        super().__init__(params, {"lr": lr})

    def step(self, closure=None):
        for group in self.param_groups:
            for each in group["params"]:
                each.detach().sub_(each.grad, alpha=group["lr"])


def sgd(groups):
    return torch.optim.SGD(groups, 0.1)


# Each method with its setting, and its optimizer as a plain loop builds it from groups.
OPTIMIZERS = {
    "sgd": (METHODS["sgd"], {"lr": 0.1, "decay": 0.0}, sgd),
    "svrg": (METHODS["svrg"], {"lr": 0.1, "decay": 0.0}, sgd),
    "nnag+sgd": (METHODS["nnag+sgd"], NNAG, lambda groups: nnag.NNAG(groups, **NNAG)),
    "nnag+svrg": (
        METHODS["nnag+svrg"],
        NNAG | {"restart": "epoch"},
        lambda groups: nnag.NNAG(groups, **NNAG),
    ),
    "own rule": (as_method(own.nnag_copy), NNAG, lambda groups: nnag.NNAG(groups, **NNAG)),
    "adam": (
        METHODS["adam"],
        {"lr": 0.02, "beta2": 0.9},
        lambda groups: torch.optim.Adam(groups, 0.02, (0.9, 0.9)),
    ),
    "adamw": (
        METHODS["adamw"],
        {"lr": 0.02, "betas": (0.5, 0.8), "eps": 0.01},
        lambda groups: torch.optim.AdamW(groups, 0.02, (0.5, 0.8), 0.01),
    ),
    "two gradients": (as_method(Sharp), {"lr": 0.1}, lambda groups: Sharp(groups, 0.1)),
    "without decay": (as_method(WithoutDecay), {"lr": 0.1}, sgd),
    "several": (as_method(several, kind="optimizer"), {"lr": 0.1}, sgd),
}


@dataclass
class Case:
    form: str
    samples: int
    batch: int
    budget: Budget
    name: str
    recipe: dict
    dropout: float
    interruption: float

    @classmethod
    def drawn(cls, number):
        draws = random.Random(number)
        form, name = list(FORMS)[number % len(FORMS)], list(OPTIMIZERS)[number % len(OPTIMIZERS)]
        is_endless = form.startswith("endless")
        name = name.replace("svrg", "sgd") if is_endless else name
        budgets = [("steps", draws.randint(5, 30)), ("samples", draws.randint(90, 250))]
        if not is_endless:
            budgets += [("epochs", draws.choice([0.8, 2, 2.5])), ("passes", draws.choice([4, 5.5]))]
        recipe = {
            "schedule": draws.choice(["cosine", "linear"]),
            "warmup": draws.choice([0.3, 3.0]),
            "weight_decay": 0.1,
            "no_decay": ("BIAS",),
            "clip": 0.3,
            "accumulate": draws.choice([2, 3]),
            "evaluate_every": draws.choice([2.0, 0.3]),
        }
        recipe = {key: value for key, value in recipe.items() if draws.random() < 0.6}
        if form == "uneven":  # no plain loop knows its number of steps beforehand
            recipe = {k: v for k, v in recipe.items() if k not in ("schedule", "warmup")}
        return cls(
            form,
            samples=draws.randint(30, 45),
            batch=9 if form == "uneven" else draws.randint(3, 7),
            budget=Budget(*draws.choice(budgets)),
            name=name,
            recipe=recipe,
            dropout=draws.choice([0.0, 0.2]),
            interruption=draws.random(),
        )

    def problem(self):
        def model(dropout=self.dropout):
            layers = nn.Linear(3, 5), nn.Tanh(), nn.Dropout(dropout), nn.Linear(5, 2)
            return nn.Sequential(*layers).double()

        train = FORMS[self.form](self.samples, self.batch)
        return nnag.Problem(model, cross_entropy, train, points(10, seed=1))


def grouped(batches, size):
    batches = iter(batches)
    while group := list(itertools.islice(batches, size)):
        yield group


def plain_loop(case, total_steps):
    """The final model, the steps and the passes. The schedule is laid over `total_steps`."""
    problem, recipe, (unit, amount) = case.problem(), case.recipe, vars(case.budget).values()
    seed_all(SEED)
    model = problem.model()
    decay, exempt = recipe.get("weight_decay", 0.0), "no_decay" in recipe
    groups = [
        {"params": [weight], "weight_decay": 0.0 if exempt and "bias" in name else decay}
        for name, weight in model.named_parameters()
    ]
    optimizer = OPTIMIZERS[case.name][2](groups)
    lr, warmup = optimizer.param_groups[0]["lr"], recipe.get("warmup", 0)
    warmup *= total_steps if warmup < 1 else 1
    svrg = nnag.SVRG(model) if "svrg" in case.name else None
    gradients = 2 if svrg or case.name == "two gradients" else 1
    length = case.samples - (case.samples % case.batch if case.form == "drop_last" else 0)
    steps = samples = evaluated = 0

    def loss_of(batch):
        return cross_entropy(model(batch[0]), batch[1])

    def closure():
        totals = [0] * len(groups)
        for batch in group:
            model.zero_grad()
            svrg.backward(loss_of, batch) if svrg else loss_of(batch).backward()
            share = len(batch[1]) / size
            totals = [x + share * p.grad for x, p in zip(totals, model.parameters(), strict=True)]
        for parameter, total in zip(model.parameters(), totals, strict=True):
            parameter.grad = total
        if "clip" in recipe:
            nn.utils.clip_grad_norm_(model.parameters(), recipe["clip"])

    for epoch in itertools.count():
        seed_all(SEED * 1_000_003 + epoch + 1)
        batches = batches_of(problem.train, case.batch, shuffle=True)
        snapshot = length if svrg else 0
        if svrg:
            svrg.snapshot(loss_of, batches)
        if case.name == "nnag+svrg":
            optimizer.restart()
        for group in grouped(batches, recipe.get("accumulate", 1)):
            size = sum(len(targets) for _, targets in group)
            cost = evaluated + snapshot + gradients * size
            after = {"steps": steps + 1, "samples": samples + size}
            after |= {"epochs": (samples + size) / length, "passes": cost / length}
            if after[unit] > amount + 1e-9:
                return model, steps, evaluated / length
            steps, samples, evaluated, snapshot = steps + 1, samples + size, cost, 0
            done = max(steps - 1 - warmup, 0) / max(total_steps - warmup, 1e-9)
            factors = {"cosine": (1 + math.cos(math.pi * done)) / 2, "linear": 1 - done}
            factor = steps / warmup if steps <= warmup else factors.get(recipe.get("schedule"), 1)
            for options in optimizer.param_groups:
                options["lr"] = lr * factor
            if case.name == "two gradients":
                optimizer.step(closure)
            else:
                closure()
                optimizer.step()
    raise AssertionError


def in_a_stack(task, method, setting, budget, stacking, checkpoint=None):
    """The marks of the trial, beside one that clips and decays otherwise."""
    other = setting | {"training.clip": 0.01, "training.weight_decay": 0.5}
    device_data, seeds = task.recipe.device_data("cpu"), range(SEED, SEED + 2)
    trials = {
        number: Training(task, method, each, budget, seeds, device_data, checkpoint)
        for number, each in enumerate([other if checkpoint is None else setting, setting])
    }
    return [news[1] for news in train_together(trials, lambda _: True, lambda _: stacking)]


@pytest.mark.parametrize("number", quick_only(range(90), *range(18)))
def test_a_trial_equals_a_plain_loop_alone_in_a_stack_and_after_a_resume(number, monkeypatch):
    case = Case.drawn(number)
    is_endless = case.form.startswith("endless")
    if is_endless:
        monkeypatch.setattr("nnag.networks.feeding.loaders._SECONDS_TO_TRY_COUNTING", 0.0)
    task = task_of(case.problem(), smoothness=1.0, may_be_endless=is_endless)
    method, setting, _ = OPTIMIZERS[case.name]
    setting = setting | {f"training.{key}": value for key, value in case.recipe.items()}
    setting = {"training.weight_decay": 0.0, "batch": case.batch} | setting
    if case.name == "two gradients":
        rehearsed = rehearse_method(task, method, setting).conventions
        method = replace(method, optimizer=replace(method.optimizer, rehearsed=rehearsed))
    _, total_steps, _ = plain_loop(case, total_steps=10**6)
    model, steps, passes = plain_loop(case, total_steps)

    def assert_as_plain(last):
        torch.testing.assert_close(
            final_states(last.checkpoint)[0]["model"], model.state_dict(), rtol=1e-9, atol=1e-11
        )
        assert (last.trace.shares[-1], last.trace.diverged_at) == (1, None)
        assert audit(last.trace).result == ("passed" if method.rule else "absent")

    def interrupted(marks):
        return marks[int(case.interruption * (len(marks) - 1))].checkpoint if marks[1:] else None

    arguments = task, method, setting, case.budget
    marks = list(train(*arguments, range(SEED, SEED + 1)))
    trace = marks[-1].trace
    assert_as_plain(marks[-1])
    assert trace.steps[-1] - 1 == steps > 0
    if is_endless:
        assert np.isnan(trace.passes).all()
    elif case.name == "two gradients" and case.budget.unit == "passes":
        assert passes - 1e-9 <= trace.passes[-1] <= case.budget.amount  # one may be taken back
    else:
        assert trace.passes[-1] == pytest.approx(passes)
    if "evaluate_every" not in case.recipe:
        assert len(trace.steps) >= min(10, steps * 2 // 3)
    *_, resumed = train(*arguments, range(SEED, SEED + 1), "cpu", interrupted(marks))
    assert_as_plain(resumed)
    assert resumed.trace.steps.tolist() == trace.steps.tolist()
    np.testing.assert_array_equal(resumed.trace.objectives, trace.objectives)

    stacking = stacking_of(*arguments, task.recipe.device_data("cpu"), 4)
    assert (stacking.most > 1) == (case.form in STACKED_FORMS and case.name != "two gradients")
    if stacking.most > 1:
        stacked = in_a_stack(*arguments, stacking)
        assert_as_plain(stacked[-1])
        np.testing.assert_allclose(stacked[-1].trace.gaps[:, 0], trace.gaps[:, 0], rtol=1e-9)
        saved = interrupted(stacked)
        assert_as_plain(in_a_stack(*arguments, stacking, saved)[-1])
        *_, alone = train(*arguments, range(SEED, SEED + 2), "cpu", saved)
        assert_as_plain(alone)
