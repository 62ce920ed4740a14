"""Which models are stacked on the fake GPU, and within how much of its memory."""

import contextlib
import gc
import itertools

import pytest
import torch
from torch import nn
from torch._C._functorch import is_batchedtensor
from torchvision.models.resnet import BasicBlock

from nnag.networks import cifar10
from nnag.networks.feeding.table import TensorTable
from nnag.networks.gpu_memory import memory_left
from nnag.networks.speed import SpeedOptions
from nnag.networks.stacking import checking, choosing, model
from nnag.networks.stacking.choosing import Stacking
from nnag.networks.stacking.mapping import AsAlone
from nnag.networks.stacking.stack import stacked_model
from tests.fake_cuda import kernels
from tests.fake_cuda.memory import memory
from tests.nnag.networks.on_gpu import (
    GPU,
    assert_close,
    on_host,
    run,
    stacking_for,
    task_with,
)
from tests.nnag.networks.ordinary_models import points

LAST = torch.channels_last
MEGABYTE = 2**20


def images(count, side):
    drawn = torch.Generator().manual_seed(0)
    pixels = torch.randint(256, (count, side, side, 3), generator=drawn, dtype=torch.uint8)
    return pixels, torch.randint(2, (count,), generator=drawn)


def on_images(build, side=6, **options):
    return task_with(build, train=images(8, side), validation=images(4, side), **options)


def test_resnet18_has_its_own_losses_in_a_stack_on_shared_and_on_separate_rows(monkeypatch):
    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)  # slow on such small images
    replica = on_images(cifar10.resnet18, side=8).replica(0, GPU)
    [batch, _] = replica.feeds["train"].batches(replica.device_data, 4, shuffle=False)
    stacked, wanted = stacked_model([replica] * 2), replica.loss_of(batch).item()
    for rows in (batch.rows, batch.rows.expand(2, -1)):
        losses, gradients = stacked.gradients(rows)
        assert losses.tolist() == pytest.approx([wanted] * 2, rel=1e-3)
        assert gradients.shape == (2, 11_173_962)


def slim_resnet():
    """A ResNet of 8 channels, whose comparison takes a tenth of the time."""
    first = nn.Conv2d(3, 8, 3, padding=1, bias=False), nn.BatchNorm2d(8), nn.ReLU()
    shortcut = nn.Sequential(nn.Conv2d(8, 8, 1, stride=2, bias=False), nn.BatchNorm2d(8))
    blocks = BasicBlock(8, 8), BasicBlock(8, 8, 2, shortcut)
    head = nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(8, 2)
    return nn.Sequential(cifar10.ScaledPixels(), *first, *blocks, *head)


def test_a_resnet_is_stacked_under_tf32_which_is_off_for_the_comparison_alone(monkeypatch):
    task, seen = on_images(slim_resnet, side=16), []
    with kernels.with_tensor_cores():
        convolution = kernels.KERNELS[kernels.aten.convolution.default]

        def noting(*arguments):
            seen.append(torch.backends.cudnn.conv.fp32_precision)
            return convolution(*arguments)

        kernels.KERNELS[kernels.aten.convolution.default] = noting
        assert stacking_for(task) == Stacking(2, 2)
        assert [each for each, _ in itertools.groupby(seen)] == 2 * ["ieee", "tf32"]
        monkeypatch.setattr(checking, "without_tf32", contextlib.nullcontext)
        monkeypatch.setattr(checking, "InFloat64", None)
        assert "comes out differently" in stacking_for(task).reason


def test_a_resnet_passes_in_float64_too(monkeypatch):
    monkeypatch.setitem(checking._TOLERANCES, torch.float32, (-1.0, 0.0))
    assert stacking_for(on_images(slim_resnet)) == Stacking(2, 2)


class Fickle(nn.Module):
    """In a stack its gradient, or also its value, is off in the types that are given."""

    def __init__(self, types, in_value=False):
        super().__init__()
        self.types, self.in_value = types, in_value

    def forward(self, inputs):
        if inputs.dtype not in self.types or not is_batchedtensor(inputs):
            return inputs
        return 1.1 * inputs - (0 if self.in_value else 0.1 * inputs.detach())


@pytest.mark.parametrize(
    ("layer", "autocast", "most"),
    [
        (Fickle([torch.float32]), None, 2),  # as if a ReLU had rounded to the other side
        (Fickle([torch.bfloat16]), torch.bfloat16, 2),
        (Fickle([torch.float32, torch.float64]), None, 1),
        (Fickle([torch.float32], in_value=True), None, 1),  # as with another dropout mask
    ],
)
def test_float64_decides_where_only_the_gradients_differ(layer, autocast, most):
    task = task_with(lambda: nn.Sequential(nn.Linear(4, 2), layer), autocast=autocast)
    found = stacking_for(task)
    assert (found.most, found.by_seed, "differently" in found.reason) == (most, False, most == 1)


class Relaid(nn.Module):
    def __init__(self, how):
        super().__init__()
        self.how = how

    def forward(self, inputs):
        return self.how(inputs)


def convolutions(how=lambda x: x):
    layers = nn.Conv2d(3, 4, 3, bias=False), nn.BatchNorm2d(4), nn.ReLU(), nn.Flatten()
    return nn.Sequential(cifar10.ScaledPixels(), Relaid(how), *layers, nn.Linear(64, 2))


@pytest.mark.parametrize(
    "build",
    [
        convolutions,
        lambda: convolutions(torch.Tensor.contiguous).to(memory_format=LAST),
        lambda: convolutions(lambda x: x.contiguous(memory_format=LAST)),
        lambda: convolutions(lambda x: x.to(memory_format=LAST)),
    ],
    ids=["the input", "the weights", "contiguous", "to"],
)
def test_whatever_is_channels_last_is_stacked_both_ways(build):
    task = on_images(build)
    assert stacking_for(task) == Stacking(2, 2)
    wanted = on_host(task, "sgd", steps=2, seeds=2).weights
    assert_close(run(task, "sgd", steps=2, seeds=2).weights, wanted)
    assert_close(run(task, "sgd", steps=2, trials=2).weights, wanted[:1])


def test_a_stack_that_fails_only_on_shared_rows_is_not_approved(monkeypatch):
    monkeypatch.setattr(model, "AsAloneOnGpu", AsAlone)
    assert stacking_for(on_images(convolutions)).reason.startswith("torch cannot stack it (NYI")


def test_fused_kernels_do_not_get_a_stacks_state_for_channels_last_weights():
    def build():
        return convolutions().to(memory_format=LAST)

    task = on_images(build, speed=SpeedOptions(fused=True))
    assert "fused, and its weights are channels-last" in stacking_for(task, "adam").reason


@pytest.mark.parametrize(("samples", "most"), [(8, 2), (9, 1)])
def test_a_last_batch_of_one_sample_is_tried(monkeypatch, samples, most):
    def without_triton(first, second):
        if first.shape[2] == 1:  # torch gives an outer product to Triton, which needs a compiler
            raise RuntimeError("Failed to find C compiler")
        return kernels.aten.bmm(first, second)

    monkeypatch.setitem(kernels.KERNELS, kernels.aten.bmm.default, without_triton)
    task = task_with(lambda: nn.Linear(4, 2), train=points(samples))
    assert stacking_for(task).most == most


@pytest.fixture
def small_gpu(monkeypatch):
    """It has 40 MB beside what earlier tests have left on it."""
    gc.collect()
    monkeypatch.setattr(memory, "total", memory.used + 40 * MEGABYTE)
    monkeypatch.setattr(memory, "fraction", 1.0)
    monkeypatch.setattr(memory, "neighbours", 0)

    def share(megabytes):
        fraction = (memory.used + megabytes * MEGABYTE) / memory.total
        torch.cuda.set_per_process_memory_fraction(fraction)

    return share


def test_the_memory_left_is_within_the_share_and_free(small_gpu, monkeypatch):
    assert memory_left(GPU) == memory_left("cuda") == 40 * MEGABYTE
    small_gpu(10)
    held = torch.empty(3 * MEGABYTE, dtype=torch.uint8, device=GPU)
    assert memory_left(GPU) == pytest.approx(10 * MEGABYTE - len(held), abs=1)
    memory.neighbours = 35 * MEGABYTE
    assert memory_left(GPU) == 2 * MEGABYTE
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda _: memory.used + MEGABYTE)
    assert memory_left(GPU) == 3 * MEGABYTE  # what torch has cached is its own


def test_a_table_stays_on_the_host_if_it_would_fill_the_share(small_gpu):
    table = TensorTable([torch.ones(6 * MEGABYTE, dtype=torch.uint8)])
    assert table.columns(GPU)[0].is_cuda
    small_gpu(10)
    assert table.columns(GPU)[0].is_cpu


def test_a_stack_grows_to_its_share_whatever_the_process_holds_or_held(small_gpu, monkeypatch):
    def the_same_for_any_size(step, _):
        step()
        return 1.0

    monkeypatch.setattr(choosing, "_seconds", the_same_for_any_size)
    task = task_with(lambda: nn.Sequential(nn.Linear(4, 2000), nn.Linear(2000, 2)))
    small_gpu(5)
    alone = stacking_for(task, size=None).most
    assert 2 < alone < 64
    memory.fraction = 1.0
    data = torch.empty(25 * MEGABYTE, dtype=torch.uint8, device=GPU)
    small_gpu(5)
    assert stacking_for(task, size=None).most == alone
    del data
    memory.fraction = 1.0
    assert stacking_for(task, size=None).most > alone
    monkeypatch.setattr(choosing, "_MOST_OF_A_GPU", 0.001)
    assert "fits in its memory" in stacking_for(task, size=None).reason
