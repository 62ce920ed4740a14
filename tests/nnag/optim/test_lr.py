"""The `lr` of the optimizers, and settings that change from step to step."""

import copy
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler, swa_utils

import nnag
from nnag.methods.builtin import nag
from nnag.methods.builtin import nnag as nnag_rules
from nnag.methods.rule import Factors, Rule
from tests.fixtures.own_methods import nnag_copy

CURVATURES = torch.tensor([4.0, 1.0], dtype=torch.float64)
SETTING = {"c": 0.3, "alpha": 0.8, "beta": 5.0}
OPTIMIZERS = {
    "nnag": lambda p, **more: nnag.NNAG(p, 0.3, 0.8, 5.0, 4.0, 0.0, **more),
    "modified-nnag": lambda p, **more: nnag.ModifiedNNAG(p, 0.3, 0.8, 4.0, 0.0, **more),
    "rule": lambda p, **more: nnag.RuleOptimizer(p, nnag_copy, SETTING, 4.0, 8, 0.0, 0.0, **more),
    "nag": lambda p, lr=0.1: nnag.NAG(p, lr, 0.0),
}
SCHEDULERS = {
    "lambda": lambda o: lr_scheduler.LambdaLR(o, lambda step: min(step / 3, 1)),
    "multiplicative": lambda o: lr_scheduler.MultiplicativeLR(o, lambda _: 0.9),
    "step": lambda o: lr_scheduler.StepLR(o, 3),
    "multi-step": lambda o: lr_scheduler.MultiStepLR(o, [2, 5]),
    "constant": lambda o: lr_scheduler.ConstantLR(o),
    "linear": lambda o: lr_scheduler.LinearLR(o),
    "exponential": lambda o: lr_scheduler.ExponentialLR(o, 0.8),
    "polynomial": lambda o: lr_scheduler.PolynomialLR(o, 6),
    "cosine": lambda o: lr_scheduler.CosineAnnealingLR(o, 6),
    "warm-restarts": lambda o: lr_scheduler.CosineAnnealingWarmRestarts(o, 3),
    "cyclic": lambda o: lr_scheduler.CyclicLR(o, 0.0, 0.2, 2, cycle_momentum=False),
    "one-cycle": lambda o: lr_scheduler.OneCycleLR(o, 0.2, 10, cycle_momentum=False),
    "plateau": lambda o: lr_scheduler.ReduceLROnPlateau(o, patience=1),
    "sequential": lambda o: lr_scheduler.SequentialLR(
        o, [lr_scheduler.LinearLR(o), lr_scheduler.ExponentialLR(o, 0.8)], [3]
    ),
    "chained": lambda o: lr_scheduler.ChainedScheduler(
        [lr_scheduler.ConstantLR(o), lr_scheduler.ExponentialLR(o, 0.8)]
    ),
    "swa": lambda o: swa_utils.SWALR(o, 0.05),
}


@pytest.fixture(params=OPTIMIZERS)
def name(request):
    return request.param


def point():
    return torch.ones(2, dtype=torch.float64, requires_grad=True)


def descend(optimizer, steps=1):
    [x] = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        x.grad = CURVATURES * x.detach()
        optimizer.step()
    return x.tolist()


def twin(name, lrs, cs=None):
    x, v, total = np.ones(2), np.ones(2), 0.0
    pending = lrs[0] if name == "nag" else 0.0
    for k, (lr, c) in enumerate(zip(lrs, cs or [0.3] * len(lrs), strict=True), start=1):
        total += k**-0.8
        g, s, t = CURVATURES.numpy() * x, c * k**-0.8, c * total
        if name == "nag":  # its lr is inside w, so reaches v a step later
            r, h, w, lr = 2 / k, lr, lr * (k + 2) / 2, 1
        elif name == "modified-nnag":
            r, h, w = 2 * s / t, s / 2, s * (t + 2 * s) / 2
        else:
            r, h, w = 2 * s / t, 2.5 * s, s * (t + 5) / 2
        v = v - lr * pending * g
        x, pending = (x + r * v - lr * h * g) / (1 + r), w
    return pytest.approx(x, rel=1e-10)


@pytest.mark.parametrize("kind", SCHEDULERS)
def test_every_scheduler_drives_it(name, kind):
    optimizer, lrs = OPTIMIZERS[name]([point()]), []
    scheduler = SCHEDULERS[kind](optimizer)
    for _ in range(9):
        lrs.append(optimizer.param_groups[0]["lr"])
        x = descend(optimizer)
        scheduler.step(*[1.0] * (kind == "plateau"))
    assert len(set(lrs)) > 1
    assert x == twin(name, lrs)


def test_a_tensor_lr_may_be_changed_in_place(name):
    lr = torch.tensor(0.125)
    optimizer = OPTIMIZERS[name]([point()], lr=lr)
    descend(optimizer, 2)
    lr.fill_(0.0625)
    assert descend(optimizer, 2) == twin(name, [0.125, 0.125, 0.0625, 0.0625])


def test_at_lr_0_the_gradient_has_no_effect():
    optimizer = OPTIMIZERS["nnag"]([point()], lr=0)
    assert descend(optimizer, 3) == [1, 1]
    optimizer.param_groups[0]["lr"] = 1
    descend(optimizer, 3)
    optimizer.param_groups[0]["lr"] = 0
    [state] = optimizer.state.values()
    before = state["v"].clone()
    descend(optimizer)
    assert torch.equal(state["v"], before)


@pytest.mark.parametrize("lr", [-1, float("nan"), torch.tensor(float("inf"))])
def test_a_meaningless_lr_is_an_error(name, lr):
    with pytest.raises(ValueError, match=r"lr is .* must be a number"):
        OPTIMIZERS[name]([point()], lr=lr)


@pytest.mark.parametrize("name", ["nnag", "modified-nnag"])
def test_c_may_change_at_every_step_but_not_to_0(name):
    optimizer, cs = OPTIMIZERS[name]([point()]), [0.3 * 0.9**k for k in range(9)]
    for c in cs:
        optimizer.param_groups[0]["c"] = c
        x = descend(optimizer)
    assert x == twin(name, [1] * 9, cs)
    optimizer.param_groups[0]["c"] = 0
    with pytest.raises(ValueError, match=r"c is 0\.0"):
        descend(optimizer)


def test_without_a_schedule_the_iterates_are_the_rules_bit_for_bit(name):
    rule, setting = {
        "nnag": (nnag_rules.RULE, SETTING),
        "modified-nnag": (nnag_rules.MODIFIED_RULE, {"c": 0.3, "alpha": 0.8}),
        "rule": (Rule(nnag_copy), SETTING),
        "nag": (nag.RULE, {"lr": 0.1}),
    }[name]
    mix, step, w = Factors(rule, setting, 4.0).at(np.arange(531)).tolist()
    x, v = point().detach(), point().detach()
    for k in range(1, 531):
        g = CURVATURES * x
        v.add_(g, alpha=-w[k - 1])
        x.lerp_(v, mix[k]).add_(g, alpha=-step[k])
    assert descend(OPTIMIZERS[name]([point()]), 530) == x.tolist()


def test_what_version_0_3_saved_goes_on_as_it_did(name):
    saved = torch.load(Path(__file__).parents[2] / "fixtures/optimizers-v1.pt")[name]
    loaded = OPTIMIZERS[name]([saved["x"].requires_grad_()], lr=0.5)
    loaded.load_state_dict(saved["state"])
    for optimizer in (loaded, pickle.loads(saved["pickle"])):
        assert descend(optimizer, 5) == pytest.approx(saved["later"].tolist(), rel=1e-14)
        copy.deepcopy(optimizer).add_param_group({"params": [point()]})
        assert optimizer.param_groups[0]["lr"] == (0.1 if name == "nag" else 1)
