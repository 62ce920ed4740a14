"""Bring the tensors that a user's loss or metric holds to the device of its arguments."""

from collections.abc import Callable, Mapping

import torch
from torch.overrides import TorchFunctionMode
from torch.utils.weak import WeakIdKeyDictionary

from nnag.networks.problem import Criterion
from nnag.optim.internals import count_changes
from nnag.optim.nested import leaves, map_tensors


def criterion_on(device: torch.device, criterion: Criterion) -> Criterion:
    """Return a loss or a metric that works on tensors on `device`. A module is moved there."""
    if device.type == "cpu":
        return criterion
    if isinstance(criterion, torch.nn.Module):
        criterion.to(device)
    following = _TensorsFollow(device)

    def placed(first: object, second: object) -> object:
        with following:
            return criterion(first, second)

    return placed


class _TensorsFollow(TorchFunctionMode):
    """Moves what `Module.to` cannot find: tensors in closures, partials, globals and attributes.

    A tensor is moved only once an operation has refused it, since some belong on the host, such
    as the lengths of padded sequences. Its copy is kept, or each step would wait for the device.

    It sees every operation of a model under `batch_loss`, so it looks only into the arguments of
    those that have refused before.
    """

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device
        self._copies = WeakIdKeyDictionary()  # host tensor: (its version, its copy)
        self._refusing: set[Callable[..., object]] = set()

    def __torch_function__(
        self,
        function: Callable[..., object],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        kwargs = kwargs or {}
        if function in self._refusing:
            movable = _movable(function, args, kwargs)
            if any(tensor in self._copies for tensor in movable):
                return self._call_on_device(function, args, kwargs)
        try:
            return function(*args, **kwargs)
        except torch.OutOfMemoryError:
            raise
        except RuntimeError:
            if not (movable := _movable(function, args, kwargs)):
                raise
            # torch has no type for a mix of devices. That was the cause if moving them helps.
            try:
                result = self._call_on_device(function, args, kwargs)
            except RuntimeError:
                for tensor in movable:
                    self._copies.pop(tensor, None)
                raise
            self._refusing.add(function)
            return result

    def _call_on_device(
        self, function: Callable[..., object], args: object, kwargs: object
    ) -> object:
        return function(*map_tensors(self._moved, args), **map_tensors(self._moved, kwargs))

    def _moved(self, tensor: torch.Tensor) -> torch.Tensor:
        if tensor.device.type != "cpu" or tensor.requires_grad:
            return tensor.to(self._device)
        version = count_changes(tensor)
        copied_version, moved = self._copies.get(tensor, (None, None))
        if copied_version != version:  # it is new, or has been changed in place
            moved = tensor.to(self._device)
            self._copies[tensor] = version, moved
        return moved


def _movable(
    function: Callable[..., object], args: tuple[object, ...], kwargs: Mapping[str, object]
) -> list[torch.Tensor]:
    """Return a call's tensors on the host, if it has others too and could take copies of them."""
    tensors = list(filter(torch.is_tensor, leaves((args, kwargs))))
    on_host = [tensor for tensor in tensors if tensor.device.type == "cpu"]
    is_mixed = len(on_host) < len(tensors)
    return on_host if is_mixed and not _writes_to_host(function, args, kwargs) else []


def _writes_to_host(
    function: Callable[..., object], args: tuple[object, ...], kwargs: Mapping[str, object]
) -> bool:
    """Tell whether a call writes to a tensor on the host, where a copy would lose the write."""
    name = getattr(function, "__name__", "")
    in_place_method = name.endswith("_") and not name.endswith("__")  # such as add_
    in_place = in_place_method or name.startswith(("__i", "__setitem"))  # such as +=
    target = args[0] if in_place and args else kwargs.get("out")
    return isinstance(target, torch.Tensor) and target.device.type == "cpu"
