"""The private parts of torch still mean what we take them for. DDP's are in test_replicas.py."""

import warnings

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader

from nnag.optim import internals


def test_changes_in_place_are_counted():
    tensor = torch.zeros(2)
    before = internals.count_changes(tensor)
    tensor.detach().add_(1)
    assert internals.count_changes(tensor) == before + 1


def test_a_sparse_gradient_keeps_a_term_for_each_use():
    table = nn.Embedding(3, 1, sparse=True)
    table(torch.tensor([2, 2])).sum().backward()
    indices, values = internals.sparse_terms(table.weight.grad)
    assert (indices.tolist(), values.tolist()) == ([[2, 2]], [[1], [1]])


def test_empty_and_unsaved_buffers_are_found():
    layer = nn.Module()
    layer.register_buffer("empty", None)
    layer.register_buffer("cache", torch.ones(()), persistent=False)
    assert internals.buffer_slots(layer) == {"empty": None, "cache": 1}
    assert internals.unsaved_buffers(layer) == {"cache": 1}


@pytest.mark.parametrize("register", ["register_hook", "register_post_accumulate_grad_hook"])
def test_a_weights_hook_is_seen(register):
    weight = nn.Parameter(torch.ones(()))
    assert not internals.has_gradient_hook(weight)
    getattr(weight, register)(print)
    assert internals.has_gradient_hook(weight)


@pytest.mark.parametrize("when", ["hook", "pre_hook"])
def test_a_layers_hook_is_seen(when):
    layer = nn.Tanh()
    assert not internals.has_backward_hook(layer)
    getattr(layer, f"register_full_backward_{when}")(print)
    assert internals.has_backward_hook(layer)


@pytest.mark.slow
def test_each_way_of_compiling_is_seen():
    layer = nn.Tanh()
    assert not internals.is_compiled(layer)
    with warnings.catch_warnings(action="ignore"):
        assert internals.is_compiled(torch.jit.script(layer))
    assert internals.is_compiled(torch.compile(layer, backend="eager"))
    layer.compile(backend="eager")
    assert internals.is_compiled(layer)


@pytest.mark.slow
def test_a_loaders_workers_end_in_the_middle_of_a_pass():
    before = set(torch.multiprocessing.active_children())
    batches = iter(DataLoader(range(100), num_workers=1))
    [worker] = set(torch.multiprocessing.active_children()) - before
    internals.stop_workers(batches)
    assert not worker.is_alive()


@pytest.mark.slow
def test_fsdps_mark_is_seen():
    from torch.distributed.fsdp._common_utils import _set_fsdp_flattened

    weight = nn.Parameter(torch.ones(()))
    assert not internals.is_flattened_by_fsdp(weight)
    _set_fsdp_flattened(weight)
    assert internals.is_flattened_by_fsdp(weight)
