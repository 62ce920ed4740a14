"""The doctor's checks of a GPU, on the fake one and with faults put in. See `test_planner.py`."""

import sys
import types

import pytest
import torch

from tests.fake_cuda import kernels
from tuning.doctor import device, trials
from tuning.doctor.findings import Diagnosis

aten = torch.ops.aten


@pytest.fixture(autouse=True)
def triton(monkeypatch):
    """Triton's compiled kernels need a real driver."""
    stand_in = types.SimpleNamespace(doubles_rightly=lambda device: True)
    monkeypatch.setitem(sys.modules, "tuning.doctor.triton_kernel", stand_in)
    return stand_in


@pytest.fixture(autouse=True)
def _short_trials(monkeypatch):
    """Each operation of the fake takes long."""
    monkeypatch.setattr(trials, "STEPS", 2)
    monkeypatch.setattr(trials, "_SEEDS", range(1))
    monkeypatch.setattr(trials, "MODELS", 2)
    monkeypatch.setattr("nnag.networks.gradients._VARIANCE_BATCHES", 1)


def examined():
    return {each.check: each for each in device.examine("here", on_gpu=True)}


def test_a_sound_gpu_passes_though_it_rounds_to_tf32_where_it_may():
    with kernels.with_tensor_cores():
        found = examined()
    assert {name: each.status for name, each in found.items()} == dict.fromkeys(
        device.ON_A_GPU, "ok"
    ), found
    assert Diagnosis(list(found.values())).sound_gpus == ["Fake GPU"]


def test_tf32_where_it_is_forbidden_fails_the_trial(monkeypatch):
    def rounding(inputs, weight, *options):
        return aten.convolution(inputs.half().float(), weight.half().float(), *options)

    monkeypatch.setitem(kernels.KERNELS, aten.convolution.default, rounding)
    assert device._Trials("cuda:0").alone()[0] == "failed"


def test_wrong_numbers_fail_the_kernel_triton_and_even_the_trial_in_tf32(monkeypatch, triton):
    monkeypatch.setitem(kernels.KERNELS, aten.mm.default, lambda a, b: 1.008 * aten.mm(a, b))
    monkeypatch.setitem(kernels.KERNELS, aten.bmm.default, lambda a, b: 1.008 * aten.bmm(a, b))
    triton.doubles_rightly = lambda device: False
    assert device._kernel("Fake GPU")[0] == device._triton()[0] == "failed"
    status, detail = device._Trials("cuda:0").in_tf32()
    assert (status, "away from lone models" in detail) == ("failed", True), detail


def test_a_gpu_that_cannot_stack_fails_with_the_reason(monkeypatch):
    def refusing(*_):
        raise RuntimeError("Failed to find C compiler")

    monkeypatch.setitem(kernels.KERNELS, aten.bmm.default, refusing)
    status, detail = device._Trials("cuda:0").stack()
    assert status == "failed"
    assert "Failed to find C compiler" in detail
    assert "set resources.stack to 1" in detail
