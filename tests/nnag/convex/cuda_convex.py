"""On the fake GPU, a convex trial ends as on the host, and a steady step waits for nothing."""

import itertools

import numpy as np
import pytest
import torch
from scipy import sparse

from nnag.convex import randomness_torch, recording
from nnag.convex.gradients import GradientSource
from nnag.convex.linear_model import LinearModel, synthetic_data
from nnag.convex.linear_model_torch import SparseRows, TorchLinearModel
from nnag.convex.losses.logistic import Logistic
from nnag.convex.pack import run_pack
from nnag.convex.quadratic import Quadratic
from nnag.convex.randomness import HostDraws
from nnag.measurements import window_draws
from nnag.methods.budget import Budget
from nnag.methods.catalogue import METHODS
from nnag.methods.method import TaskFamily
from tests.fake_cuda.counting import counted
from tests.fake_cuda.device import host_only
from tests.nnag.settings import example_setting

NAMES = [name for name, method in METHODS.items() if method.convex and not method.cpu_only]
VALUES = {"c": 0.3, "alpha": 0.8, "beta": 5.0, "lr": 0.05, "batch": 2, "restart": "never"}
STEPS = 24  # within SVRG's first epoch
FEATURES, LABELS = synthetic_data(Logistic(), 60, 5, seed=1)


@pytest.fixture(scope="module")
def task():
    return LinearModel(Logistic(), FEATURES, LABELS, 0.01)


@pytest.fixture(autouse=True)
def _record_few_steps_as_a_long_run_does(monkeypatch):
    monkeypatch.setattr(recording, "_common_steps", lambda steps: np.array([1, steps + 1]))


def steady_costs(task, name, **more):
    """Return the waits and uploads of each gradient that nothing is recorded of."""
    method, seen = METHODS[name], []
    setting = example_setting(name, TaskFamily.CONVEX_SUM, VALUES) | {"noise": 0.1} | more
    arguments = task, method, [setting], Budget("iterations", STEPS), range(2)
    with host_only():
        [wanted] = run_pack(*arguments, "cpu")
    gradients = GradientSource.gradients

    def noting(*given):
        seen.append(counts.waits + counts.uploads)
        return gradients(*given)

    with counted() as counts, pytest.MonkeyPatch.context() as patch:
        patch.setattr(GradientSource, "gradients", noting)
        [trace] = run_pack(*arguments, "cuda:0")
    assert trace.gaps == pytest.approx(wanted.gaps, rel=1e-9)
    recorded = {*window_draws(len(seen), []), *trace.energy_steps, *trace.steps}
    costs = [
        after - before
        for draw, (before, after) in enumerate(itertools.pairwise(seen), start=1)
        if not {draw, draw + 1} & recorded
    ]
    assert len(costs) >= 5
    return costs


@pytest.mark.parametrize("name", NAMES)
def test_every_method(task, name):
    assert not any(steady_costs(task, name))


@pytest.mark.parametrize("sampling", ["reshuffle", "replacement"])
def test_a_step_that_draws_a_new_block(task, monkeypatch, sampling):
    monkeypatch.setattr(randomness_torch, "_VALUES_IN_A_BLOCK", 20)
    assert not any(steady_costs(task, "sgd", sampling=sampling, batch=25))


def test_a_quadratic():
    assert not any(steady_costs(Quadratic([1.0, 0.1, 3.0]), "nnag"))


def test_rows_from_the_host_are_found(task, monkeypatch):
    monkeypatch.setattr(TorchLinearModel, "draws", lambda _, *a, **k: HostDraws(*a, **k))
    assert all(steady_costs(task, "sgd", noise=0.0))


def test_sparse_rows_are_read_on_the_device():
    features = np.where(np.random.default_rng(0).random(FEATURES.shape) < 0.6, 0, FEATURES)
    features[[0, -1]] = 0
    on_device = SparseRows(LinearModel(Logistic(), sparse.csr_array(features), LABELS, 0.1), "cuda")
    rows = torch.arange(60, device="cuda").view(3, 20)
    with counted() as counts:
        dense = on_device.dense(rows)
    assert not counts.waits + counts.uploads
    assert dense.flatten(0, 1).tolist() == features.tolist()
