"""The tensors inside a batch or an output, whatever holds them."""

import copy
from collections.abc import Callable, Iterable, MutableMapping
from typing import Any

import torch
from torch.nn.utils.rnn import PackedSequence

_CONTAINERS = (torch.Tensor, tuple, list, MutableMapping)


def map_leaves(function: Callable[[Any], Any], value: Any) -> Any:
    """New tuples, lists and mappings of the same types, with `function` applied to all else."""
    if isinstance(value, list | tuple) and not isinstance(value, PackedSequence):
        parts = [map_leaves(function, part) for part in value]
        is_named_tuple = hasattr(value, "_fields")
        return type(value)(*parts) if is_named_tuple else type(value)(parts)
    if isinstance(value, MutableMapping):
        mapped = copy.copy(value)
        for key, part in value.items():
            mapped[key] = map_leaves(function, part)
        return mapped
    return function(value)


def leaves(value: object) -> list[Any]:
    """All that `map_leaves` would apply its function to, in order."""
    if isinstance(value, list | tuple) and not isinstance(value, PackedSequence):
        return [leaf for part in value for leaf in leaves(part)]
    if isinstance(value, MutableMapping):
        return [leaf for part in value.values() for leaf in leaves(part)]
    return [value]


def with_leaves(layout: Any, values: Iterable[object]) -> Any:
    """The containers of `layout`, around other leaves."""
    remaining = iter(values)
    return map_leaves(lambda _: next(remaining), layout)


def map_tensors(function: Callable[[torch.Tensor], object], value: Any) -> Any:
    """As `map_leaves`, but it leaves alone what is not a tensor."""
    return map_leaves(lambda leaf: function(leaf) if torch.is_tensor(leaf) else leaf, value)


def copy_to(device: str, batch: Any) -> Any:
    """A copy of a batch on a device, which the user's code may change as it likes."""

    def copied(leaf: Any) -> Any:
        if torch.is_tensor(leaf):
            return leaf.to(device, copy=True, non_blocking=leaf.device.type == "cpu")
        if callable(getattr(leaf, "to", None)):  # a PackedSequence, or a graph library's batch
            return copy.deepcopy(leaf).to(device)
        attributes = {} if callable(leaf) else getattr(leaf, "__dict__", {})
        held = {name: part for name, part in attributes.items() if isinstance(part, _CONTAINERS)}
        if held:  # a dataclass, or another plain object
            leaf = copy.copy(leaf)
            vars(leaf).update(map_tensors(copied, held))
        return leaf

    return map_leaves(copied, batch)
