"""Look inside a batch, whatever holds its parts."""

import dataclasses
from collections.abc import Iterator, Mapping

import torch
from torch.nn.utils.rnn import PackedSequence


def samples_in(batch: object) -> int:
    """The first dimension of the first tensor or array in a batch, or 1 if there is none.

    It looks inside tuples, lists, mappings and dataclasses. A `PackedSequence` counts its
    sequences, and a list of strings its strings.

    Example:
        >>> samples_in({"temperature": torch.tensor(2.0), "inputs": torch.zeros(8, 3)})
        8
        >>> samples_in((["a cat", "a dog"], torch.zeros(2)))
        2
    """
    for part in _parts(batch):
        if isinstance(part, PackedSequence):
            return int(part.batch_sizes[0])
        if isinstance(part, list):
            return len(part)
        if shape := getattr(part, "shape", ()):
            return int(shape[0])
    return 1


def tensors_in(batch: object) -> list[torch.Tensor]:
    """Every tensor in the places where `samples_in` looks."""
    parts = (part.data if isinstance(part, PackedSequence) else part for part in _parts(batch))
    return [part for part in parts if isinstance(part, torch.Tensor)]


def _parts(batch: object) -> Iterator[object]:
    """What the containers hold, in order. A `PackedSequence` or a list of strings stays whole."""
    is_text = isinstance(batch, list) and batch and all(isinstance(each, str) for each in batch)
    if is_text or isinstance(batch, torch.Tensor | PackedSequence):
        yield batch
    elif isinstance(batch, tuple | list | Mapping):
        for part in batch.values() if isinstance(batch, Mapping) else batch:
            yield from _parts(part)
    elif dataclasses.is_dataclass(batch):
        for field in dataclasses.fields(batch):
            yield from _parts(getattr(batch, field.name, None))
    else:
        yield batch
