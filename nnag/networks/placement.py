"""Bring tensors to a device: nested ones, and those that a user's loss brings along."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves, tree_map_only
from torch.utils.weak import WeakIdKeyDictionary

from nnag.networks.problem import Criterion

Nested = TypeVar("Nested")


def criterion_on(device: torch.device, criterion: Criterion) -> Criterion:
    """The same function for tensors on `device`. A module is moved there."""
    if device.type == "cpu":
        return criterion
    if isinstance(criterion, torch.nn.Module):
        criterion.to(device)
    following = _TensorsFollow(device)

    def placed(first: object, second: object) -> object:
        with following:
            return criterion(first, second)

    return placed


def tensors_to(device: str | torch.device, nested: Nested) -> Nested:
    """Lists, tuples and dicts, with every tensor in them on `device`."""
    return tree_map_only(torch.Tensor, lambda tensor: tensor.to(device), nested)


def size_in_bytes(nested: object) -> int:
    """The memory taken by the tensors in nested lists, tuples and dicts."""
    tensors = (each for each in tree_leaves(nested) if torch.is_tensor(each))
    return sum(each.numel() * each.element_size() for each in tensors)


class _TensorsFollow(TorchFunctionMode):
    """Moves what `Module.to` cannot find: tensors in closures, partials, globals and attributes.

    A tensor is moved only once an operation has refused it, since some belong on the host, such
    as the lengths of padded sequences. Its copy is kept, or each step would wait for the device.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device
        self._copies = WeakIdKeyDictionary()  # host tensor: (its version, its copy)

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        tensors = [each for each in tree_leaves((args, kwargs)) if torch.is_tensor(each)]
        on_host = [each for each in tensors if each.device.type == "cpu"]
        mixed = 0 < len(on_host) < len(tensors)
        if not mixed or _writes_to_host(function, args, kwargs):
            return function(*args, **kwargs)
        if not any(each in self._copies for each in on_host):
            try:
                return function(*args, **kwargs)
            except RuntimeError as error:
                if "device" not in str(error).lower():
                    raise
        args, kwargs = tree_map_only(torch.Tensor, self._moved, (args, kwargs))
        return function(*args, **kwargs)

    def _moved(self, tensor: torch.Tensor) -> torch.Tensor:
        if tensor.device.type != "cpu" or tensor.requires_grad:
            return tensor.to(self._device)
        version = 0 if tensor.is_inference() else tensor._version
        copied_version, moved = self._copies.get(tensor, (None, None))
        if copied_version != version:  # it is new, or has been changed in place
            moved = tensor.to(self._device)
            self._copies[tensor] = version, moved
        return moved


def _writes_to_host(
    function: Callable[..., object], args: tuple[object, ...], kwargs: Mapping[str, object]
) -> bool:
    """A write to a copy would be lost without a word, so torch's own error stands."""
    name = getattr(function, "__name__", "")
    in_place_method = name.endswith("_") and not name.endswith("__")  # such as add_
    in_place = in_place_method or name.startswith(("__i", "__setitem"))  # such as +=
    target = args[0] if in_place and args else kwargs.get("out")
    return isinstance(target, torch.Tensor) and target.device.type == "cpu"
