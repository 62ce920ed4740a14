"""On the fake GPU: float16, metrics in NumPy, and a rank's own work."""

import numpy as np
import pytest
import torch
from sklearn.metrics import f1_score
from torch.nn.functional import cross_entropy

from nnag import Problem
from nnag.networks.backprop import Backprop, Ranks
from nnag.networks.gradients import backward, flat_gradient, loss_and_gradient
from nnag.networks.ranks.choosing import choose_splitting
from nnag.networks.ranks.losses import OnJoinedOutputs, OnPooledTerms
from nnag.networks.scoring import score
from tests.fake_cuda.counting import counted
from tests.fake_cuda.device import host_only
from tests.nnag.networks.on_gpu import GPU, STEADY, network, run, task_with
from tests.nnag.networks.ordinary_models import points
from tests.nnag.networks.trying import task_of


def test_cudas_own_dropout_does_not_keep_a_splitting_from_being_checked():
    task = task_with(lambda: torch.nn.Sequential(*network(), torch.nn.Dropout()))
    assert choose_splitting(task.recipe, task.recipe.device_data(GPU)).is_checked


def test_a_step_in_float16_waits_once():
    costs = run(task_with(autocast=torch.float16), "nnag+sgd").costs
    assert {(costs[step][0].total(), costs[step][1].total()) for step in STEADY} == {(1, 0)}


class Hits:
    def reset(self):
        self.parts = []

    def update(self, outputs, targets):
        self.parts.append(outputs.argmax(1) == targets)

    def compute(self):
        return np.concatenate(self.parts).mean()


def test_metrics_may_use_numpy_and_scikit_learn():
    metrics = {"f1": lambda outputs, targets: f1_score(targets, outputs.argmax(1)), "hits": Hits()}
    with host_only():
        task = task_of(Problem(network, cross_entropy, points(40), points(30), metrics=metrics))
        wanted = score(task.replica(0), "validation")
    assert score(task.replica(0, GPU), "validation") == pytest.approx(wanted)


class OnlyRank:
    number, count = 0, 1

    def add_up(self, tensor):
        return tensor.detach()

    def agree(self, value, layer=-1):
        return True

    def rows(self, numbers):
        return torch.tensor([numbers])


@pytest.mark.parametrize(
    ("loss", "way"),
    [
        ({"loss": cross_entropy}, OnJoinedOutputs),
        ({"batch_loss": lambda model, pair: cross_entropy(model(pair[0]), pair[1])}, OnPooledTerms),
    ],
)
def test_a_ranks_gradient_waits_for_nothing(loss, way):
    with host_only():
        task = task_of(Problem(network, train=points(40), validation=points(8), **loss))
    replica = task.replica(0, GPU)
    splitting = choose_splitting(task.recipe, replica.device_data)
    assert isinstance(splitting.way, way)
    batch = next(iter(replica.feeds["train"].batches(replica.device_data, 8, shuffle=False)))
    _, wanted = loss_and_gradient(replica, [batch])
    backprop = Backprop(replica, Ranks(OnlyRank(), splitting))
    with counted() as counts:
        backprop.gradient(lambda loss_of: backward(replica, [batch], loss_of), step=0)
    assert (counts.waits, counts.uploads) == ({}, {})
    assert (flat_gradient(replica.parameters) - wanted).abs().max() < 1e-5
