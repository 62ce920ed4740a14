"""Stand-ins on the host for the kernels that only CUDA has, or that round otherwise there."""

import contextlib
from unittest import mock

import torch

aten = torch.ops.aten


def _batch_norm(inputs, weight, bias, mean, variance, training, momentum, eps):
    results = aten.native_batch_norm(inputs, weight, bias, mean, variance, training, momentum, eps)
    return *results, torch.empty(0, dtype=torch.uint8)


def _batch_norm_backward(inputs, gradient, weight, *statistics_eps_and_reserve):
    *statistics, eps, _ = statistics_eps_and_reserve
    return aten.native_batch_norm_backward(
        gradient, inputs, weight, *statistics, True, eps, [True] * 3
    )


KERNELS = {
    aten.cudnn_batch_norm.default: _batch_norm,
    aten.cudnn_batch_norm_backward.default: _batch_norm_backward,
}


def _convolution_in_tf32(inputs, weight, *options):
    is_grouped = options[-1] > 1
    if torch.backends.cudnn.conv.fp32_precision == "tf32" and not is_grouped:
        inputs, weight = _with_10_bits(inputs), _with_10_bits(weight)
    return aten.convolution(inputs, weight, *options)


def _with_10_bits(tensor):
    if tensor.dtype is not torch.float32:
        return tensor
    return ((tensor.view(torch.int32) + 2**12) & -(2**13)).view(torch.float32)


@contextlib.contextmanager
def with_tensor_cores():
    """Round a plain convolution's factors to TF32 where torch allows it, but no grouped one's.

    cuDNN is free to choose so, on Ampere and later.
    """
    with mock.patch.dict(KERNELS, {aten.convolution.default: _convolution_in_tf32}):
        yield
