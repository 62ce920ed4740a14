"""One contract, for every optimizer."""

import copy
import doctest
import io
import itertools
import subprocess
import sys

import numpy as np
import pytest
import torch

import nnag
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.losses.logistic import Logistic
from nnag.convex.pack import run_pack
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.optim import optimizers, svrg
from tests.fixtures.own_methods import nnag_copy
from tests.nnag import literal

OPTIMIZERS = {
    "nnag": (nnag.NNAG, {"c": 0.3, "alpha": 0.8, "beta": 5.0, "smoothness": 4.0}),
    "modified-nnag": (nnag.ModifiedNNAG, {"c": 0.3, "alpha": 0.8, "smoothness": 4.0}),
    "nnag+adam": (nnag.NNAGAdam, {"c": 0.1, "alpha": 0.5, "beta": 1.0, "smoothness": 4.0}),
    "nag": (nnag.NAG, {"lr": 0.1}),
}
CURVATURES = torch.tensor([4.0, 1.0], dtype=torch.float64)


@pytest.fixture(params=OPTIMIZERS)
def name(request):
    return request.param


def build(name, params, **changes):
    kind, setting = OPTIMIZERS[name]
    return kind(params, **setting | changes)


def point(device="cpu"):
    return torch.ones(2, dtype=torch.float64, device=device, requires_grad=True)


def descend(optimizer, points, steps, penalty=0.0):
    for _ in range(steps):
        optimizer.zero_grad()
        sum(((CURVATURES.to(x.device) + penalty) * x**2).sum() / 2 for x in points).backward()
        optimizer.step()


def published(name, steps, **changes):
    setting = OPTIMIZERS[name][1] | changes
    iterates = literal.UPDATES[name](np.ones(2), lambda x: CURVATURES.numpy() * x, setting, 4.0)
    return pytest.approx(next(itertools.islice(iterates, steps, None)), rel=1e-9, abs=1e-14)


@pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def test_it_follows_the_published_update(name, device):
    x = point(device)
    descend(build(name, [x]), [x], 600)
    assert x.tolist() == published(name, 600)


def test_it_agrees_with_the_packed_engine(name):
    task = LinearModel(Logistic(), *synthetic_data(Logistic(), 100, 5, seed=0), smoothness=4.0)
    setting = {key: value for key, value in OPTIMIZERS[name][1].items() if key != "smoothness"}
    [trace] = run_pack(task, METHODS[name], [setting], Budget("iterations", 100), range(1))
    x = torch.tensor(task.starts(np.array([0]))[0], requires_grad=True)
    optimizer, rows, gaps = build(name, [x]), torch.tensor(task.labels[:, None] * task.rows), []
    for _ in range(101):
        optimizer.zero_grad()
        loss = -torch.nn.functional.logsigmoid(rows @ x).mean()
        gaps.append(loss.item() - task.facts.optimum)
        loss.backward()
        optimizer.step()
    assert gaps == pytest.approx(trace.gaps[:, 0], rel=1e-10, abs=1e-14)


def test_a_rule_optimizer_goes_on_past_its_steps_and_can_be_copied():
    x, keywords = point(), {"c": 0.3, "alpha": 0.8, "beta": 5.0}
    optimizer = nnag.RuleOptimizer([x], nnag_copy, keywords, smoothness=4.0, steps=7)
    descend(optimizer, [x], 30)
    optimizer = copy.deepcopy(optimizer)
    [x] = optimizer.param_groups[0]["params"]
    descend(optimizer, [x], 70)
    assert x.tolist() == published("nnag", 100)


def test_a_rule_optimizer_that_version_0_4_pickled_goes_on():
    optimizer = nnag.RuleOptimizer([point()], nnag_copy, {"c": 0.3, "alpha": 0.8, "beta": 5.0}, 4.0)
    del optimizer._table._table_by_k
    optimizer = copy.deepcopy(optimizer)
    [x] = optimizer.param_groups[0]["params"]
    descend(optimizer, [x], 5)
    assert x.tolist() == published("nnag", 5)


def test_groups_have_their_own_settings_and_counters(name):
    first, second, late = point(), point(), point()
    change = {next(iter(OPTIMIZERS[name][1])): 0.05}
    optimizer = build(name, [{"params": [first]}, {"params": [second], **change}])
    descend(optimizer, [first, second], 4)
    optimizer.add_param_group({"params": [late]})
    descend(optimizer, [first, second, late], 3)
    assert first.tolist() == published(name, 7)
    assert second.tolist() == published(name, 7, **change)
    assert late.tolist() == published(name, 3)


def test_a_parameter_without_a_gradient_waits(name):
    busy, idle = point(), point()
    optimizer = build(name, [busy, idle])
    descend(optimizer, [busy], 3)
    assert idle.tolist() == [1, 1]
    descend(optimizer, [busy, idle], 2)
    assert (busy.tolist(), idle.tolist()) == (published(name, 5), published(name, 2))


def test_a_closure_is_called_with_gradients_on_and_its_loss_returned(name):
    x = point()

    def closure():
        loss = (CURVATURES * x**2).sum() / 2
        loss.backward()
        return loss

    with torch.no_grad():
        assert build(name, [x]).step(closure).item() == 2.5
    assert x.tolist() == published(name, 1)


def test_weight_decay_is_a_penalty_and_leaves_the_gradient_alone(name):
    decayed, penalised = point(), point()
    optimizer = build(name, [decayed], weight_decay=0.5)
    descend(optimizer, [decayed], 5)
    descend(build(name, [penalised]), [penalised], 5, penalty=0.5)
    assert decayed.tolist() == pytest.approx(penalised.tolist(), rel=1e-12)
    before = decayed.grad.clone()
    optimizer.step()
    assert torch.equal(decayed.grad, before)


def test_a_resume_is_exact(name):
    x = point()
    optimizer = build(name, [x])
    descend(optimizer, [x], 5)
    optimizer.restart()
    saved = io.BytesIO()
    torch.save(optimizer.state_dict(), saved)
    twin = copy.deepcopy(x)
    resumed = build(name, [twin])
    resumed.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
    descend(optimizer, [x], 5)
    descend(resumed, [twin], 5)
    assert torch.equal(x, twin)


def test_a_gradient_scaler_unscales_and_skips_an_overflow(name):
    x = point()
    optimizer, scaler = build(name, [x]), torch.amp.GradScaler("cpu")
    for factor in (1, float("inf"), 1):
        optimizer.zero_grad()
        scaler.scale(factor * (CURVATURES * x**2).sum() / 2).backward()
        scaler.step(optimizer)
        scaler.update()
    assert x.tolist() == published(name, 2)


def test_a_step_never_reads_from_the_device(name):
    x = point("meta")
    optimizer = build(name, [x], weight_decay=0.1)
    descend(optimizer, [x], 2)
    assert optimizer.state[x]["v"].device.type == "meta"


def test_sparse_gradients_give_the_dense_result(name):
    torch.manual_seed(0)
    dense = torch.nn.Embedding(5, 2)
    sparse = torch.nn.Embedding.from_pretrained(
        dense.weight.detach().clone(), freeze=False, sparse=True
    )
    for table in (dense, sparse):
        optimizer = build(name, table.parameters(), weight_decay=0.1)
        for row in (0, 3, 0):
            optimizer.zero_grad()
            table(torch.tensor([row])).square().sum().backward()
            optimizer.step()
    torch.testing.assert_close(dense.weight, sparse.weight)


@pytest.mark.parametrize("value", [0, -1, float("nan"), float("inf")])
def test_a_meaningless_setting_is_an_error(name, value):
    key = next(iter(OPTIMIZERS[name][1]))
    with pytest.raises(ValueError, match=f"{key} is .* must be a number above 0"):
        build(name, [point()], **{key: value})
    with pytest.raises(ValueError, match=key):
        build(name, [{"params": [point()], key: value}])


def test_restart_keeps_v():
    x = point()
    optimizer = build("nnag", [x])
    for _ in range(3):
        descend(optimizer, [x], 4)
        optimizer.restart()
    assert x.tolist() == published("nnag", 12, restart=4)


def test_the_worked_example_of_the_recurrence():
    x = point()
    optimizer = nnag.NNAG([x], c=0.5, alpha=0.75, beta=2, smoothness=4)
    for steps, expected in (
        (1, (1 / 3, 5 / 6)),
        (1, (0.03507101754517, 0.54012269117353)),
        (98, (-1.2369603833e-6, -0.00451959195775)),
    ):
        descend(optimizer, [x], steps)
        assert x.tolist() == pytest.approx(expected, rel=1e-10)


def test_a_setting_outside_the_theorem_is_allowed():
    x, outside = point(), {"c": 0.6, "alpha": 0.5, "beta": 1.0}
    descend(build("nnag", [x], **outside), [x], 3)
    assert x.tolist() == published("nnag", 3, **outside)


@pytest.mark.parametrize("module", [optimizers, svrg])
def test_the_examples_in_the_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert (failed, attempted > 3) == (0, True)


@pytest.mark.slow
def test_importing_the_optimizers_loads_none_of_the_service():
    heavy = {"ray", "optuna", "mlflow", "numba"}
    code = f"import sys; from nnag import *; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
