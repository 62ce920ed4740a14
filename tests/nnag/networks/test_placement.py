"""A loss's own tensors, on torch's stand-in for a GPU: `meta` tensors that refuse the host's."""

from functools import partial

import pytest
import torch
from torch import nn
from torch.nn.functional import cross_entropy
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import nnag
from nnag.networks.placement import criterion_on
from nnag.networks.scoring import score
from nnag.networks.task import NetworkTask, TaskOptions

META, WEIGHTS = torch.device("meta"), torch.tensor([1.0, 3.0])


class AsStrictAsCuda(TorchDispatchMode):
    """Counts the copies to the device. Not every `meta` kernel refuses a mix by itself."""

    copies = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        tensors = [each for each in tree_leaves((args, kwargs)) if torch.is_tensor(each)]
        devices = {each.device.type for each in tensors if each.ndim}
        if len(devices) > 1:
            raise RuntimeError("Expected all tensors to be on the same device")
        self.copies += devices == {"cpu"} and (kwargs or {}).get("device") == META
        return function(*args, **kwargs or {})


class PlainAttribute(nn.Module):
    def __init__(self):
        super().__init__()
        self.weights = WEIGHTS.clone()  # not a buffer, so `to` misses it

    def forward(self, outputs, targets):
        return (cross_entropy(outputs, targets, reduction="none") * self.weights[targets]).mean()


class Callable:
    weights = WEIGHTS

    def __call__(self, outputs, targets):
        return cross_entropy(outputs * self.weights, targets)


with torch.inference_mode():
    COUNTED = torch.tensor([0, 1, 1]).bincount().float()

LOSSES = {
    "from inference mode": lambda outputs, targets: cross_entropy(outputs + COUNTED, targets),
    "module": nn.CrossEntropyLoss(WEIGHTS),
    "partial": partial(cross_entropy, weight=WEIGHTS),
    "global": lambda outputs, targets: cross_entropy(outputs, targets, WEIGHTS),
    "module in a closure": (lambda inner: lambda *pair: inner(*pair))(nn.CrossEntropyLoss(WEIGHTS)),
    "attribute": PlainAttribute(),
    "object": Callable(),
}


def batch(device):
    outputs = torch.tensor([[0.5, 1.0], [2.0, 0.0]], device=device, requires_grad=True)
    return outputs, torch.tensor([0, 1], device=device)


def task_with(loss):
    data = torch.ones(4, 2), torch.tensor([0, 1, 0, 1])
    return NetworkTask(
        nnag.Problem(lambda: nn.Linear(2, 2), loss, data, data, error=loss),
        TaskOptions(smoothness=1.0),
    )


@pytest.mark.parametrize("kind", LOSSES)
def test_a_loss_brings_its_tensors_along_once(kind):
    task, pair = task_with(LOSSES[kind]), batch(META)
    on_host, on_device = task.replica(0), task.replica(0, "meta")
    with AsStrictAsCuda() as mode:
        with pytest.raises(RuntimeError, match="device"):
            LOSSES[kind](*pair)
        for _ in range(3):
            on_device.loss(*pair).backward()
    # A module's buffers have been moved with the model.
    assert (mode.copies, pair[0].grad.device) == (0 if kind == "module" else 1, META)
    assert on_host.loss(*batch("cpu")) == LOSSES[kind](*batch("cpu"))  # the original has not moved


@pytest.mark.gpu
@pytest.mark.parametrize("kind", LOSSES)
def test_a_gpu_scores_as_the_host_does(kind):
    task = task_with(LOSSES[kind])
    scores = [score(task.replica(0, on), "train") for on in ("cpu", "cuda")]
    assert scores[1] == pytest.approx(scores[0], rel=1e-5)


def test_a_tensor_that_is_changed_on_the_host_is_copied_again():
    scale, pair = torch.ones(2), batch(META)
    loss = criterion_on(META, lambda outputs, _: (outputs * scale).sum())
    with AsStrictAsCuda() as mode:
        loss(*pair)
        scale.mul_(2)
        loss(*pair)
        loss(*pair)
    assert mode.copies == 2


def test_a_module_that_torch_cannot_copy_works_too():
    loss = PlainAttribute()
    loss.weights = nn.Parameter(WEIGHTS.clone()).exp()
    with AsStrictAsCuda():
        assert criterion_on(META, loss)(*batch(META)).device == META


def test_an_error_with_another_cause_is_raised_and_leaves_no_copy_behind():
    scale, pair = torch.ones(3), batch(META)
    loss = criterion_on(META, lambda outputs, _: outputs * scale)
    with AsStrictAsCuda() as mode:
        for _ in range(2):
            with pytest.raises(RuntimeError, match=r"broadcast|size"):
                loss(*pair)
    assert mode.copies == 2


def test_lengths_stay_on_the_host():
    def loss(outputs, _):
        packed = nn.utils.rnn.pack_padded_sequence(outputs, torch.tensor([2, 1]), batch_first=True)
        assert packed.batch_sizes.tolist() == [2, 1]
        return packed.data.sum()

    assert criterion_on(META, loss)(*batch(META)).device == META


@pytest.mark.parametrize(
    "write",
    [
        lambda total, values: total.add_(values),
        lambda total, values: total.__iadd__(values),
        lambda total, values: total.__setitem__(slice(None), values),
        lambda total, values: torch.add(total, values, out=total),
    ],
)
def test_a_write_to_a_host_tensor_is_not_sent_to_a_copy(write):
    total, pair = torch.zeros(2), batch(META)
    loss = criterion_on(META, lambda outputs, _: write(total, outputs.detach()[0]))
    with AsStrictAsCuda(), pytest.raises(RuntimeError, match="same device"):
        loss(*pair)
