"""The user's rules and torch optimizers on convex tasks."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import schedulefree
import torch

from nnag.convex import kernel_stepper
from nnag.convex.catalogue import LOSSES
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.pack import run_pack
from nnag.convex.quadratic import Quadratic
from nnag.convex.randomness import first_orders, sampled_rows
from nnag.errors import InputError
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.method import DefaultSpace, Method, Source, TaskFamily
from nnag.theory.verdicts import verify
from tests.fixtures import own_methods as own
from tests.nnag import literal
from tests.nnag.quick import quick_only
from tests.nnag.settings import as_method

SAMPLES, L2 = 40, 0.01
# The built-in twins, and the keys of each source.
SOURCES = {
    "full": ("nnag", "perturbed-gd", {"noise": 0.2}),
    "minibatch": ("nnag+sgd", "sgd", {"batch": 3}),
    "svrg": ("nnag+svrg", "svrg", {"batch": 3}),
}
NNAG = {"c": 0.1, "alpha": 0.8, "beta": 3.0}


@pytest.fixture(scope="module", params=quick_only(LOSSES, "logistic"))
def kind(request):
    return request.param


@pytest.fixture(scope="module")
def task(kind):
    return LinearModel(LOSSES[kind], *synthetic_data(LOSSES[kind], SAMPLES, 5, seed=1), L2)


def run(task, method, setting, steps=60, unit="iterations", seeds=range(2, 5), device=None):
    return run_pack(task, method, [setting], Budget(unit, steps), seeds, device)[0]


@pytest.mark.parametrize("source", SOURCES)
def test_a_copy_of_nnags_rule_matches_it_past_the_first_block_of_steps(task, source, monkeypatch):
    monkeypatch.setattr(kernel_stepper, "_DRAWS_IN_A_DENSE_BLOCK", 4096)
    name, _, keys = SOURCES[source]
    setting = NNAG | keys | ({"restart": 4500} if source == "svrg" else {})
    theirs = run(task, as_method(own.nnag_copy, source), setting, 5000)
    ours = run(task, METHODS[name], setting, 5000)
    shared = np.isin(ours.steps, theirs.steps)
    assert theirs.gaps == pytest.approx(ours.gaps[shared], rel=1e-8, abs=1e-20)
    assert theirs.passes == pytest.approx(ours.passes[shared])
    assert verify(theirs).printed.verdict == "not-applicable"


def test_a_rule_gets_every_step_at_once():
    trace = run(Quadratic([1], [1]), as_method(own.linear_decay, "full"), {"size": 1e-4}, 9000)
    x = np.prod(1 - 1e-4 * (1 - np.arange(9000) / 9000))
    assert trace.gaps[-1, 0] == pytest.approx(x**2 / 2, rel=1e-10)


@pytest.mark.parametrize("returned", [None, (1, 2), (0, [1, 2], 0), (0, 1j, 0), (0, "a", 0)])
def test_a_rule_that_returns_something_else_is_told_what_to_return(returned):
    with pytest.raises(InputError, match="must return r, h and w"):
        run(Quadratic([1]), as_method(lambda k, L: returned, "full"), {})


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize(
    "optimizer",
    [
        own.PlainSGD,
        own.CallsClosure,
        own.IgnoresClosure,
        own.NeedsClosure,
        own.Stacked,
        own.ClosureComesSecond,
        own.PassesKeywordsOn,
    ],
)
def test_a_copy_of_sgd_matches_it_and_costs_the_same_however_it_is_called(task, optimizer, source):
    _, name, keys = SOURCES[source]
    others = {"decay": 5, "restart": 2}  # its own arguments, which nnag must leave alone
    theirs = run(task, as_method(optimizer, source), {"step": 0.02} | keys | others, 9, "passes")
    ours = run(task, METHODS[name], {"lr": 0.02, "decay": 0} | keys, 9, "passes")
    assert theirs.gaps == pytest.approx(ours.gaps, rel=1e-8)
    assert theirs.passes == pytest.approx(ours.passes)


@pytest.mark.parametrize("device", [None, "cpu"])
def test_noise_can_be_added_to_minibatches(task, kind, device):
    keys = {"batch": 2, "noise": 0.3}
    draw = literal.GradientSource("svrg", task.rows, task.labels, L2, keys, 2, kind)
    iterates = literal.gradient_descent(
        task.starts(np.array([2]))[0], draw, {"lr": 0.02, "decay": 0}, 0
    )
    expected = task.gaps(np.array(list(itertools.islice(iterates, 61))))
    for code, setting in ((own.CallsClosure, {"step": 0.02}), (lambda k, L: (0, 0.02, 0), {})):
        trace = run(task, as_method(code, "svrg"), setting | keys, device=device)
        assert trace.gaps[:, 0] == pytest.approx(expected, rel=1e-9)


def plain_loop(task, kind, optimizer, arguments, batch, steps, seed):
    """The gap after so many steps of an ordinary torch loop, and the gradients that it took."""
    weight = torch.tensor(task.starts(np.array([seed])), requires_grad=True)
    optimizer, calls = optimizer([weight], **arguments), []
    getattr(optimizer, "train", list)()
    for draw in range(steps):
        orders = first_orders(1, SAMPLES, reshuffle=False)
        rows = sampled_rows(np.array([seed]), draw, batch, SAMPLES, orders)[0] if batch else ...
        data = task.rows[rows], task.labels[rows], L2

        def closure(data=data):
            x = weight.detach().numpy()[0]
            weight.grad = torch.tensor(literal.gradient(*data, x, kind))[None]
            calls.append(1)
            return torch.tensor(literal.loss(*data, x, kind))

        if isinstance(optimizer, own.SharpnessAware):
            closure()
        if isinstance(optimizer, own.Normalised):
            closure()
            optimizer.step()
        else:
            optimizer.step(closure)
    getattr(optimizer, "eval", list)()
    return task.gaps(weight.detach().numpy())[0], len(calls)


@pytest.mark.parametrize(
    ("optimizer", "arguments", "batch", "steps"),
    [
        (torch.optim.RMSprop, {"lr": 0.01, "alpha": 0.95}, 4, 40),
        (torch.optim.Adam, {"lr": 0.05, "betas": (0.5, 0.9), "amsgrad": True}, 4, 40),
        (torch.optim.Adafactor, {"lr": 0.05}, 4, 40),
        (torch.optim.LBFGS, {"max_iter": 3, "line_search_fn": "strong_wolfe"}, None, 2),
        (schedulefree.AdamWScheduleFree, {"lr": 0.1}, 4, 40),
        (schedulefree.SGDScheduleFreeClosure, {"lr": 0.05}, 4, 40),
        (own.Normalised, {"step": 0.05}, 4, 40),
        (own.SharpnessAware, {"step": 0.02}, 4, 40),
    ],
)
def test_an_optimizer_gives_each_seed_what_a_plain_loop_would_and_pays_for_each_gradient(
    task, kind, optimizer, arguments, batch, steps
):
    method = as_method(optimizer, "minibatch" if batch else "full")
    trace = run(task, method, arguments | ({"batch": batch} if batch else {}), steps)
    gaps, calls = zip(
        *(plain_loop(task, kind, optimizer, arguments, batch, steps, seed) for seed in range(2, 5)),
        strict=True,
    )
    assert trace.gaps[-1] == pytest.approx(gaps, rel=1e-8)
    assert trace.passes[-1] == pytest.approx(np.mean(calls) * (batch or SAMPLES) / SAMPLES)


@pytest.mark.parametrize(("unit", "amount"), [("iterations", 10), ("passes", 2)])
def test_a_schedule_counts_steps_also_if_each_takes_two_gradients(task, monkeypatch, unit, amount):
    monkeypatch.setattr(own.NotesItsRates, "rates", rates := [])
    setting = {"lr": 1.0, "batch": 4, "schedule": "linear", "warmup": 2}
    run(task, as_method(own.NotesItsRates), setting, amount, unit, range(1))
    assert rates[-10:] == pytest.approx([0.5, 1, *(1 - np.arange(8) / 8)])


def test_a_seed_fixes_the_numbers_that_an_optimizer_draws(task):
    method, setting = as_method(own.DrawsFromNumPy), {"step": 0, "batch": 1}
    first, second = (replace(run(task, method, setting), seconds=None) for _ in range(2))
    assert first.to_bytes() == second.to_bytes()


def test_a_budget_of_passes_stops_lbfgs_at_its_last_whole_step(task):
    method, setting = as_method(torch.optim.LBFGS, "full"), {"max_iter": 4, "lr": 0.1}
    paid = run(task, method, setting, 10, "passes")
    assert (paid.passes[-1], (np.diff(paid.passes) >= 0).all()) == (10, True)
    assert paid.gaps[-1] == pytest.approx(run(task, method, setting, 2).gaps[-1], rel=1e-12)
    searching = {"line_search_fn": "strong_wolfe", "tolerance_change": 0, "tolerance_grad": 0}
    assert run(task, method, searching | {"max_iter": 5}, 100, "passes").gaps[-1].max() < 1e-13


def test_a_torch_optimizer_runs_on_a_quadratic_and_its_overflow_is_a_result():
    adam = METHODS["adam"]
    assert adam.space_on(TaskFamily.CONVEX_FUNCTION).names == ["lr", "schedule", "noise"]
    setting = {"lr": 0.3, "schedule": "cosine", "noise": 0.0}
    assert run(Quadratic([1, 0.1]), adam, setting, 300).gaps[-1].max() < 1e-8
    exploded = run(Quadratic([1], [1]), as_method(own.PlainSGD, "full"), {"step": 1e6}, 100)
    assert exploded.diverged_at == 27


def test_a_method_with_no_way_to_run_is_refused():
    space = DefaultSpace({}, {"batch": 1})
    with pytest.raises(InputError, match="no way to run"):
        Method("new", Source.MINIBATCH, convex=space, network=space)
    with pytest.raises(InputError, match="does not describe gamma"):
        Method("new", Source.FULL, METHODS["nag"].rule, convex=DefaultSpace({"gamma": [1, 2]}))
    with pytest.raises(InputError, match="no way to train a network"):
        Method("new", Source.FULL, METHODS["rate-matching"].rule, network=space)
    with pytest.raises(InputError, match="cannot train a network"):
        METHODS["per-fe-c"].optimizer_call({}, 1.0, 1)
    with pytest.raises(InputError, match="full gradients alone"):
        run(Quadratic([1]), METHODS["sgd"], {"lr": 0.1, "decay": 0, "batch": 1})
