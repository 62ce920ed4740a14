"""Data that is given as whole tensors or arrays, such as a pair (inputs, targets)."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils.data import Dataset

from nnag.errors import InputError
from nnag.networks.feeding.table import as_tensor
from nnag.optim.nested import leaves, map_leaves

_MOST_PARTS = 16  # a longer tuple holds rows, as `zip(*pairs)` gives


@dataclass(frozen=True)
class Columns(Dataset):
    """Tensors with a row for each sample, inside the containers that a batch has."""

    tensors: Any

    def __len__(self) -> int:
        return len(leaves(self.tensors)[0])

    def __getitem__(self, row: int) -> Any:
        return map_leaves(lambda column: column[row], self.tensors)


def are_columns(data: object) -> bool:
    """Tell whether data is whole tensors, and not a data set, a loader or a list of samples."""
    if isinstance(data, tuple):
        return len(data) == 2 or _holds_parts(data)
    if isinstance(data, list):
        return len(data) == 2
    return isinstance(data, torch.Tensor | np.ndarray | Mapping)


def as_columns(name: str, data: Any) -> Columns:
    """Turn the data of the argument `name` of `Problem` into tensors with equally many rows."""
    is_sequence = isinstance(data, tuple | list)
    tensors = [_tensors(name, part) for part in data] if is_sequence else _tensors(name, data)
    lengths = [len(tensor) for tensor in leaves(tensors)]
    if is_sequence and len(set(lengths)) > 1:  # a short tuple may hold rows too
        with contextlib.suppress(InputError):
            as_rows = [_tensors(name, list(x) if isinstance(x, tuple) else x) for x in data]
            if len({len(each) for each in leaves(as_rows)}) == 1:
                return Columns(as_rows)
    if len(set(lengths)) != 1 or not lengths[0]:
        found = f"parts with {' and '.join(f'{length:,}' for length in lengths) or 'no'} rows"
        if len(lengths) == 2:
            found = f"{lengths[0]} inputs and {lengths[1]} targets"
        raise InputError(f"`{name}` has {found}. Each part needs one row for each sample.")
    return Columns(tensors)


def _holds_parts(data: tuple[object, ...]) -> bool:
    lengths = {tuple(getattr(part, "shape", ()))[:1] for part in data}
    return len(data) <= _MOST_PARTS and () not in lengths


def _tensors(name: str, part: Any) -> Any:
    if isinstance(part, Mapping):
        return {key: _tensors(name, each) for key, each in part.items()}
    if isinstance(part, tuple) and _holds_parts(part):
        return [_tensors(name, each) for each in part]
    try:
        tensor = part if torch.is_tensor(part) else as_tensor(np.ascontiguousarray(part))
    except (TypeError, ValueError):
        tensor = None
    if tensor is None or tensor.ndim == 0 or tensor.layout is not torch.strided:
        raise InputError(
            f"`{name}` holds a {type(part).__name__} that is not a dense array of numbers. For "
            "text, sparse rows or rows of different lengths, give a DataLoader with a collate_fn."
        )
    return tensor.detach()
