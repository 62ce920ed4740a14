"""Count, list and copy what a batch holds."""

import copy
from collections.abc import Iterator, Mapping
from typing import Any, TypeGuard

import numpy as np
import torch
from torch.nn.utils.rnn import PackedSequence

from nnag.optim.nested import is_dataclass, leaves, map_leaves, map_tensors, parts_of
from nnag.optim.uploading import uploaded


def samples_in(batch: object) -> int:
    """Return the first dimension of the first tensor or array in a batch, or 1 if there is none.

    It looks inside tuples, lists, mappings and dataclasses. A `PackedSequence` counts its
    sequences, and a list of strings its strings.

    Example:
        >>> samples_in({"temperature": torch.tensor(2.0), "inputs": torch.zeros(8, 3)})
        8
        >>> samples_in((["a cat", "a dog"], torch.zeros(2)))
        2
    """
    for part in batch if _is_flat(batch) else _parts(batch):
        if isinstance(part, PackedSequence):
            return int(part.batch_sizes[0])
        if isinstance(part, list):
            return len(part)
        if shape := getattr(part, "shape", ()):
            return int(shape[0])
    return 1


def tensors_in(batch: object) -> list[torch.Tensor]:
    """Return every tensor in the places where `samples_in` looks."""
    parts = (part.data if isinstance(part, PackedSequence) else part for part in _parts(batch))
    return [part for part in parts if isinstance(part, torch.Tensor)]


def size_in_bytes(value: object) -> int:
    """Return the memory that the tensors, arrays and images in a value take."""
    size = 0
    for leaf in leaves(value):
        if torch.is_tensor(leaf):
            size += leaf.numel() * leaf.element_size()
        else:
            size += np.asarray(leaf).nbytes if hasattr(leaf, "__array_interface__") else 8
    return size


def copy_to(device: str, batch: Any) -> Any:
    """Return a copy of a batch on a device, which the user's code may change as it likes."""
    if device == "cpu" and _is_flat(batch):
        return type(batch)([part.cpu().clone() for part in batch])

    def copied(leaf: Any) -> Any:
        if torch.is_tensor(leaf):
            if device.startswith("cuda") and _can_be_pinned(leaf):
                return uploaded(leaf, device)
            return leaf.to(device, copy=True, non_blocking=leaf.device.type == "cpu")
        if _has_to(leaf):  # a PackedSequence, or a graph library's batch
            return copy.deepcopy(leaf).to(device)
        if callable(leaf) or is_dataclass(leaf):
            return leaf
        attributes = getattr(leaf, "__dict__", {})
        held = {name: part for name, part in attributes.items() if _may_hold_tensors(part)}
        if held:  # an object of the user's own class
            leaf = copy.copy(leaf)
            vars(leaf).update(map_tensors(copied, held))
        return leaf

    return map_leaves(copied, batch, lambda part: is_dataclass(part) and _has_to(part))


def _is_flat(batch: object) -> TypeGuard[list[torch.Tensor] | tuple[torch.Tensor, ...]]:
    """Tell the usual batch, which is spared a walk that a small model's step would feel."""
    if type(batch) is not list and type(batch) is not tuple:
        return False
    return all(type(part) is torch.Tensor for part in batch)


def _can_be_pinned(tensor: torch.Tensor) -> bool:
    is_dense = tensor.layout is torch.strided and not (tensor.is_nested or tensor.is_quantized)
    return type(tensor) is torch.Tensor and tensor.is_cpu and is_dense


def _has_to(value: object) -> bool:
    return callable(getattr(value, "to", None))


def _may_hold_tensors(value: object) -> bool:
    return torch.is_tensor(value) or parts_of(value) is not None


def _parts(batch: object) -> Iterator[object]:
    """Yield a batch's leaves, also from a read-only mapping. A list of strings stays whole."""
    for leaf in leaves(batch, _is_text):
        if isinstance(leaf, Mapping) and parts_of(leaf) is None:
            yield from _parts(tuple(leaf.values()))
        else:
            yield leaf


def _is_text(value: object) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(x, str) for x in value)
