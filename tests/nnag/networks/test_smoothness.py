"""The estimate of L from gradients alone, against the Hessian itself."""

import pytest
import torch
from torch import nn
from torch.func import functional_call
from torch.nn.functional import cross_entropy

from tests.nnag.networks.ordinary_models import KINDS, on_points
from tests.nnag.networks.trying import said, task_of


def from_the_hessian(task):
    replica = task.replica(0)
    [batch] = replica.feeds["train"].batches(replica.device_data, 1000, shuffle=False)
    (inputs, targets), named = batch.fetch(), dict(replica.model.named_parameters())

    def loss_at(vector):
        parts = vector.split([each.numel() for each in named.values()])
        weights = {name: part.view_as(named[name]) for name, part in zip(named, parts, strict=True)}
        return cross_entropy(functional_call(replica.model, weights, (inputs,)), targets)

    start = nn.utils.parameters_to_vector(named.values())
    return float(
        torch.linalg.eigvalsh(torch.autograd.functional.hessian(loss_at, start)).abs().max()
    )


CONVOLUTION = nn.Sequential(nn.Unflatten(1, (2, 2, 2)), nn.Conv2d(2, 2, 1), nn.Tanh(), nn.Flatten())


class Cast(nn.Tanh):
    def forward(self, inputs):
        return super().forward(inputs.float().to(torch.float32))


class RoundedInNumpy(nn.Tanh):
    def forward(self, inputs):
        rounding = inputs.detach().numpy().astype("f") - inputs.detach().numpy()
        return super().forward(inputs + torch.from_numpy(rounding))


@pytest.mark.parametrize(
    ("middle", "rough"),
    [
        (nn.ReLU(), False),
        (nn.BatchNorm1d(8), False),
        (Cast(), False),
        (CONVOLUTION, False),
        (RoundedInNumpy(), True),
    ],
)
def test_it_is_the_hessians_largest_eigenvalue(middle, rough):
    def model():
        return nn.Sequential(nn.Linear(4, 8), middle, nn.Linear(8, 2))

    task = task_of(lambda: on_points(model), smoothness=None)
    assert task.facts.smoothness == pytest.approx(from_the_hessian(task), rel=0.05)
    assert ("rough estimate" in said(task)) == rough


@pytest.mark.slow
def test_a_compiled_model_has_the_same():
    def estimate(wrap):
        task = task_of(lambda: on_points(lambda: wrap(nn.Linear(4, 2))), smoothness=None)
        return task.facts.smoothness

    assert estimate(lambda model: torch.compile(model, backend="aot_eager")) == estimate(
        lambda m: m
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    "kind",
    ["transformer_on_padded_batches", "sparse_bag_of_words", "convolutions_with_batch_norm"],
)
def test_layers_without_a_second_derivative_have_one_too(kind):
    task = task_of(KINDS[kind], smoothness=None)
    assert (0.01 < task.facts.smoothness < 100, "rough" in said(task)) == (True, False)
