"""Each method on a network, against its published update, a plain loop, and its line of Python."""

import itertools
import math

import numpy as np
import pytest
import schedulefree
import torch
from torch import nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import nnag
from benchmarks.one_trial import train
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from nnag.methods.python_line import python_line
from nnag.networks.checkpoints import final_states
from nnag.networks.rehearsal import rehearse_method
from nnag.networks.task import NetworkTask, TaskOptions
from tests.fixtures import own_methods as own
from tests.nnag import literal
from tests.nnag.networks.trying import assert_resumed_exactly
from tests.nnag.settings import as_method, example_setting

NAMES = [name for name, method in METHODS.items() if method.network]
NNAG = {"c": 0.1, "alpha": 0.75, "beta": 3.0}
VALUES = NNAG | {"lr": 0.05, "decay": 0.3, "noise": 0.05, "weight_decay": 0.01}
VALUES |= {"batch": 16, "restart": 4, "schedule": "cosine"}
SAMPLES, EPOCHS, STEPS, SEED = 48, 3, 9, 1


def network():
    return nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 2))


INPUTS = torch.randn(SAMPLES, 4, generator=torch.Generator().manual_seed(0))
DATA = INPUTS, (INPUTS[:, 0] > INPUTS[:, 1]).long()


@pytest.fixture(scope="module")
def task():
    problem = nnag.Problem(network, nn.functional.cross_entropy, DATA, DATA)
    return NetworkTask(problem, TaskOptions(smoothness=2.0))


def trained(task, method, setting, unit="epochs", amount=EPOCHS, **options):
    """The final weights and the trace."""
    *_, last = train(task, method, setting, Budget(unit, amount), range(SEED, SEED + 1), **options)
    [state] = final_states(last.checkpoint)
    return parameters_to_vector(state["model"].values()), last.trace


def batches(size=16):
    """A seed's batches. Each epoch seeds torch anew, which the noise then draws from."""
    for epoch in range(EPOCHS):
        torch.manual_seed(SEED * 1_000_003 + epoch + 1)
        yield from torch.randperm(SAMPLES).split(size)


def loss_on(model, rows):
    inputs, targets = DATA
    return nn.functional.cross_entropy(model(inputs[rows]), targets[rows])


@pytest.mark.parametrize("name", NAMES)
def test_every_method_matches_its_published_update(task, name):
    setting = example_setting(name, TaskFamily.NETWORK, VALUES)
    if "warmup" in METHODS[name].network.optional:
        setting["warmup"] = 3
    model, rows_of_steps, snapshot = task.replica(SEED).model, enumerate(batches()), []

    def gradient(x, rows):
        vector_to_parameters(x, model.parameters())
        return parameters_to_vector(
            torch.autograd.grad(loss_on(model, rows), list(model.parameters()))
        )

    def draw(x):
        step, rows = next(rows_of_steps, (0, slice(None)))  # NNAG's twin draws one ahead
        g = gradient(x, rows)
        if METHODS[name].source == "svrg":
            if step % (STEPS // EPOCHS) == 0:
                snapshot[:] = x, gradient(x, slice(None))
            g = g - gradient(snapshot[0], rows) + snapshot[1]
        if setting.get("noise"):
            g = g + setting["noise"] * parameters_to_vector(
                map(torch.randn_like, model.parameters())
            )
        return g

    start = parameters_to_vector(model.parameters()).detach()
    iterates = literal.UPDATES[name](start, draw, setting | {"steps": STEPS}, 2.0)
    expected = next(itertools.islice(iterates, STEPS, None))
    assert (expected - start).abs().max() > 0.01
    torch.testing.assert_close(trained(task, METHODS[name], setting)[0], expected)


@pytest.mark.parametrize(
    ("name", "keys"),
    [("nnag", {"noise": 0.05}), ("nnag+sgd", {}), ("nnag+svrg", {"restart": "epoch"})],
)
def test_a_copy_of_nnags_rule_matches_it(task, name, keys):
    setting = NNAG | {"batch": 16, "weight_decay": 0.01} | keys
    theirs, _ = trained(task, as_method(own.nnag_copy, METHODS[name].source), setting)
    torch.testing.assert_close(theirs, trained(task, METHODS[name], setting)[0])


@pytest.mark.parametrize("name", ["sgd", "svrg"])
@pytest.mark.parametrize(
    "optimizer", [own.PlainSGD, own.CallsClosure, own.IgnoresClosure, own.NeedsClosure]
)
def test_a_copy_of_sgd_matches_it_and_costs_the_same(task, optimizer, name):
    method = as_method(optimizer, METHODS[name].source)
    theirs, their_trace = trained(task, method, {"step": 0.1, "batch": 16}, "passes", 6)
    ours, our_trace = trained(task, METHODS[name], {"lr": 0.1, "batch": 16}, "passes", 6)
    torch.testing.assert_close(theirs, ours)
    assert their_trace.passes == pytest.approx(our_trace.passes)


@pytest.mark.parametrize(
    ("code", "setting"),
    [
        (torch.optim.LBFGS, {"max_iter": 3, "line_search_fn": "strong_wolfe"}),
        (schedulefree.AdamWScheduleFree, {"lr": 0.05, "betas": (0.8, 0.99), "noise": 0.05}),
        (torch.optim.AdamW, {"lr": 0.05, "weight_decay": 0, "schedule": "cosine", "warmup": 0.3}),
        (torch.optim.RMSprop, {"lr": 0.01, "centered": True, "schedule": "cosine"}),
        (own.linear_decay, {"size": 0.5, "weight_decay": 0.1, "noise": 0.05}),
        ("nnag", NNAG | {"noise": 0.05, "weight_decay": 0.01}),
        ("sgd", {"lr": 0.1, "decay": 0.5}),
        ("momentum", {"lr": 0.1, "momentum": 0.9999996, "warmup": 4.0}),
    ],
)
def test_the_line_of_python_in_a_plain_loop_gives_what_the_trial_gave(task, code, setting):
    method = METHODS[code] if isinstance(code, str) else as_method(code)
    setting = setting | {"batch": 16}
    line = python_line(method, setting, 2.0, STEPS, method.conventions())
    model, calls = task.replica(SEED).model, []
    script = {"nnag": nnag, "torch": torch, "model": model, "total_steps": STEPS}
    exec(line, script)
    # The hooks draw their noise in the order of the backward pass, so here it is drawn anew.
    assert len(script.get("hooks", [])) == (4 if "noise" in setting else 0)
    assert ("noise=0.05" in line) == ("noise" in setting)
    for hook in script.get("hooks", []):
        hook.remove()
    for rows in batches():

        def closure(rows=rows):
            script["optimizer"].zero_grad()
            loss = loss_on(model, rows)
            loss.backward()
            for parameter in model.parameters() if "noise" in setting else ():
                parameter.grad += 0.05 * torch.randn_like(parameter)
            calls.append(1)
            return loss.detach()

        script["optimizer"].step(closure)
        if "scheduler" in script:
            script["scheduler"].step()
    if "optimizer.eval()" in line:
        script["optimizer"].eval()
    weights, trace = trained(task, method, setting)
    torch.testing.assert_close(weights, parameters_to_vector(model.parameters()))
    assert trace.passes[-1] == pytest.approx(len(calls) * 16 / SAMPLES)


def test_the_lines_hooks_add_the_noise():
    model = nn.Linear(10_000, 1, bias=False)
    line = python_line(
        METHODS["nnag"], NNAG | {"noise": 0.3}, 2.0, 1, METHODS["nnag"].conventions()
    )
    exec(line, {"nnag": nnag, "torch": torch, "model": model})
    (0 * model.weight).sum().backward()
    assert float(model.weight.grad.std()) == pytest.approx(0.3, rel=0.05)


@pytest.mark.parametrize("batch", [16, SAMPLES])
def test_a_budget_of_passes_holds_for_an_optimizer_that_calls_its_closure_often(task, batch):
    setting = {"max_iter": 4, "lr": 0.3, "batch": batch}
    _, trace = trained(task, as_method(torch.optim.LBFGS), setting, "passes", 10)
    assert trace.passes[-1] == pytest.approx(10)
    assert (np.diff(trace.passes) > 0).all()
    assert trace.steps[-1] - 1 == 10 * SAMPLES // batch // 4  # not the one that was taken back
    assert math.isfinite(trace.objectives[-1, 0])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("code", "setting", "evaluations", "resumable"),
    [
        (torch.optim.LBFGS, {"max_iter": 4, "lr": 0.3}, 4, True),
        (schedulefree.SGDScheduleFree, {"lr": 0.1}, 1, True),
        (own.nnag_copy, NNAG, 1, True),
        (own.SharpnessAware, {"step": 0.1}, 2, True),
        (own.CountsOutsideItsState, {"step": 0.1}, 1, False),
        (own.Lookahead, {"step": 0.1}, 1, False),
        (torch.optim.NAdam, {}, 1, True),
        (torch.optim.Adagrad, {}, 1, True),
        (torch.optim.ASGD, {}, 1, True),
        (own.KeepsObjects, {"step": 0.1}, 1, False),
    ],
)
def test_a_rehearsal_tells_the_cost_and_whether_a_resume_is_exact(
    task, code, setting, evaluations, resumable
):
    method, setting, budget = as_method(code), setting | {"batch": 16}, Budget("passes", 8)
    found = rehearse_method(task, method, setting)
    assert (found.conventions.gradients, found.resumable) == (evaluations, resumable)
    if resumable:
        epochs = list(train(task, method, setting, budget, range(2)))
        *_, resumed = train(task, method, setting, budget, range(2), "cpu", epochs[1].checkpoint)
        assert_resumed_exactly(resumed.trace, epochs[-1].trace)


@pytest.mark.parametrize("name", ["sgd", "svrg"])
def test_a_network_draws_with_replacement_on_request(task, name):
    setting = {"lr": 0.05, "decay": 0.0, "batch": 16, "sampling": "replacement"}
    model = task.replica(SEED).model

    def gradient(x, rows):
        vector_to_parameters(x, model.parameters())
        loss = loss_on(model, rows)
        return parameters_to_vector(torch.autograd.grad(loss, list(model.parameters())))

    x = parameters_to_vector(model.parameters()).detach()
    for epoch in range(EPOCHS):
        torch.manual_seed(SEED * 1_000_003 + epoch + 1)
        torch.randperm(SAMPLES)  # the pass for SVRG's snapshot
        drawn, snapshot = torch.randint(SAMPLES, (SAMPLES,)), x
        for rows in drawn[torch.randperm(SAMPLES)].split(16):
            g = gradient(x, rows)
            if name == "svrg":
                g = g - gradient(snapshot, rows) + gradient(snapshot, slice(None))
            x = x - 0.05 * g
    torch.testing.assert_close(trained(task, METHODS[name], setting)[0], x)
