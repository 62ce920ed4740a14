"""What a model changes in itself outside its `state_dict`: counters, caches, hidden states."""

import torch
from torch import nn

from nnag.networks.isolation.generators import is_generator
from nnag.optim.internals import count_changes, unsaved_buffers
from nnag.optim.nested import leaves, map_tensors

_TORCHS_OWN = frozenset(vars(nn.Module()))


class Attributes:
    """The plain attributes of a module's layers. Those that change belong in a checkpoint."""

    def __init__(self, root: nn.Module) -> None:
        self._root = root
        self._initial = {path: _marks(value) for path, value in self._plain().items()}

    def generators(self) -> list[object]:
        """Return the random generators that the layers own."""
        values = (value for layer in self._root.modules() for value in vars(layer).values())
        return [value for value in values if is_generator(value)]

    def changed(self) -> dict[str, object]:
        """Return the attributes that differ from those at the start, by path."""
        return {
            path: map_tensors(torch.Tensor.detach, value)
            for path, value in self._plain().items()
            if not _same(_marks(value), self._initial.get(path))
        }

    def restore(self, changed: dict[str, object], device: str) -> None:
        """Set attributes that `changed` has returned, with their tensors on a device."""
        for path, value in changed.items():
            layer, _, name = path.rpartition(".")
            placed = map_tensors(lambda tensor: tensor.to(device, copy=True), value)
            setattr(self._root.get_submodule(layer), name, placed)

    def _plain(self) -> dict[str, object]:
        found: dict[str, object] = {}
        for prefix, layer in self._root.named_modules():
            for name, value in (vars(layer) | unsaved_buffers(layer)).items():
                if name not in _TORCHS_OWN and _is_plain(value):
                    found[f"{prefix}.{name}"] = value
        return found


def _is_plain(value: object) -> bool:
    """Tell whether a checkpoint can hold a value without holding code."""
    if type(value) is dict:
        return all(map(_is_plain, [*value, *value.values()]))
    if type(value) is list or type(value) is tuple:
        return all(map(_is_plain, value))
    return type(value) in (int, float, bool, str, type(None), torch.Tensor)


def _marks(value: object) -> list[tuple[object, int]]:
    """Return a value's leaves, each tensor with the count of its changes in place."""
    return [(leaf, count_changes(leaf) if torch.is_tensor(leaf) else 0) for leaf in leaves(value)]


def _same(now: list[tuple[object, int]], before: list[tuple[object, int]] | None) -> bool:
    if before is None or len(now) != len(before):
        return False
    for (new, new_version), (old, old_version) in zip(now, before, strict=True):
        has_tensor = torch.is_tensor(new) or torch.is_tensor(old)
        if new_version != old_version or (new is not old if has_tensor else new != old):
            return False
    return True
