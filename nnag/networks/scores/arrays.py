"""Let a metric that is written with NumPy or scikit-learn take tensors on a GPU."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch.overrides import TorchFunctionMode


def with_arrays_from_host(device: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """Return a function in which a tensor is copied to the host where it becomes an array."""
    if device == "cpu":
        return function

    def call(*arguments: object) -> Any:
        with _ArraysFromHost():
            return function(*arguments)

    return call


class _ArraysFromHost(TorchFunctionMode):
    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: tuple[Any, ...] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        if function in (torch.Tensor.numpy, torch.Tensor.__array__):
            args = args[0].cpu(), *args[1:]
        return function(*args, **kwargs or {})
