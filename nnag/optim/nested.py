"""Walk through the containers of a batch, an output or a state, to read or replace their leaves.

A container is a tuple, a list, a mapping or a dataclass. Anything else is a leaf, and so are a
`PackedSequence` and a mapping that cannot be changed, since neither can be built again in parts.
A dataclass that occurs several times is opened only once.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterable, MutableMapping
from typing import Any

import torch
from torch.nn.utils.rnn import PackedSequence

IsLeaf = Callable[[Any], bool]  # picks containers that a walk is to leave closed
_LEAVES = (torch.Tensor, int, float, str, PackedSequence)  # the first four only for speed


def is_dataclass(value: object) -> bool:
    """Tell whether a value is a dataclass's instance, and neither a mapping nor a model."""
    is_more = callable(value) or isinstance(value, list | tuple | MutableMapping)
    return not is_more and dataclasses.is_dataclass(value)


def parts_of(value: Any) -> dict[Any, Any] | None:
    """Return a container's parts by position, key or name, or None for a leaf."""
    if isinstance(value, _LEAVES):
        return None
    if isinstance(value, list | tuple):
        return dict(enumerate(value))
    if isinstance(value, MutableMapping):
        return dict(value.items())
    if is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value)]
        names += getattr(value, "__dict__", ())  # `__post_init__` may have added some
        return {name: getattr(value, name) for name in names if hasattr(value, name)}
    return None


def leaves(value: object, is_leaf: IsLeaf | None = None) -> list[Any]:
    """Return the leaves, in order."""
    found: list[Any] = []
    _Walk(found.append, lambda *_: None, is_leaf).visit(value)
    return found


def map_leaves(function: Callable[[Any], Any], value: Any, is_leaf: IsLeaf | None = None) -> Any:
    """Return new containers of the same types, with `function` applied to each leaf."""
    return _Walk(function, _rebuilt, is_leaf).visit(value)


def map_tensors(function: Callable[[torch.Tensor], object], value: Any) -> Any:
    """Return new containers, with `function` applied to the leaves that are tensors."""
    return map_leaves(lambda leaf: function(leaf) if torch.is_tensor(leaf) else leaf, value)


def with_leaves(layout: Any, values: Iterable[object]) -> Any:
    """Return containers like those of `layout`, around other leaves."""
    remaining = iter(values)
    return map_leaves(lambda _: next(remaining), layout)


@dataclasses.dataclass
class _Walk:
    """One walk, with what it makes of a leaf, and of a container and its walked parts."""

    on_leaf: Callable[[Any], Any]
    on_container: Callable[[Any, dict[Any, Any]], Any]
    is_leaf: IsLeaf | None
    outer: set[int] = dataclasses.field(default_factory=set)  # the containers around this point
    # Dataclasses may be the linked nodes of a graph, which has far more paths than nodes.
    nodes: dict[int, Any] = dataclasses.field(default_factory=dict)
    # A mapping may make its parts on demand, and a freed node's id would go to another object.
    kept_alive: list[Any] = dataclasses.field(default_factory=list)

    def visit(self, value: Any) -> Any:
        if id(value) in self.nodes:
            return self.nodes[id(value)]
        parts = parts_of(value)
        # A part may refer back to a container around it, as a tree's node does to its parent.
        if parts is None or id(value) in self.outer or (self.is_leaf and self.is_leaf(value)):
            return self.on_leaf(value)
        self.outer.add(id(value))
        for key, part in parts.items():  # a comprehension would halve the depth that Python allows
            parts[key] = self.visit(part)
        walked = self.on_container(value, parts)
        self.outer.remove(id(value))
        if is_dataclass(value):
            self.nodes[id(value)] = walked
            self.kept_alive.append(value)
        return walked


def _rebuilt(container: Any, parts: dict[Any, Any]) -> Any:
    if isinstance(container, list | tuple):
        kind = type(container)
        is_named_tuple = hasattr(container, "_fields")
        return kind(*parts.values()) if is_named_tuple else kind(list(parts.values()))
    rebuilt = copy.copy(container)
    for key, part in parts.items():
        if isinstance(container, MutableMapping):
            rebuilt[key] = part
        else:
            object.__setattr__(rebuilt, key, part)  # it may be frozen
    return rebuilt
