"""Count the samples in a batch, whatever holds them."""

import dataclasses
from collections.abc import Iterator, Mapping

from torch.nn.utils.rnn import PackedSequence


def samples_in(batch: object) -> int:
    """The first dimension of the first tensor or array in a batch, or 1 if there is none.

    It looks inside tuples, lists, mappings and dataclasses. A `PackedSequence` counts its
    sequences, and a list of strings its strings.

    Example:
        >>> import torch
        >>> samples_in({"temperature": torch.tensor(2.0), "inputs": torch.zeros(8, 3)})
        8
        >>> samples_in((["a cat", "a dog"], torch.zeros(2)))
        2
    """
    return next(_lengths(batch), 1)


def _lengths(batch: object) -> Iterator[int]:
    """The length of each part that has one, in order."""
    if isinstance(batch, PackedSequence):
        yield int(batch.batch_sizes[0])
    elif isinstance(batch, list) and batch and all(isinstance(each, str) for each in batch):
        yield len(batch)
    elif isinstance(batch, tuple | list | Mapping):
        for part in batch.values() if isinstance(batch, Mapping) else batch:
            yield from _lengths(part)
    elif dataclasses.is_dataclass(batch):
        for field in dataclasses.fields(batch):
            yield from _lengths(getattr(batch, field.name, None))
    elif shape := getattr(batch, "shape", ()):
        yield int(shape[0])
