"""Find where a batch holds its samples, and cut some of them out."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from nnag.optim.nested import map_leaves, parts_of


class UncuttableError(Exception):
    """A batch is not laid out as the ones that were seen before."""


@dataclass(frozen=True)
class Cutter:
    """The place of the samples in a batch, or in one part of it. With neither, it has none."""

    axis: int | None = None  # of a tensor, an array, or a list with an entry for each sample
    parts: "dict[Any, Cutter] | None" = None  # of a container

    @classmethod
    def find(cls, batches: Sequence[Any], sizes: Sequence[int]) -> "Cutter":
        """Look for the first axis that is as long as each of these batches is large."""
        shapes = [_shape(batch) for batch in batches]
        for axis in range(min(map(len, shapes))):
            if [shape[axis] for shape in shapes] == list(sizes):
                return cls(axis)
        contents = [parts_of(batch) or {} for batch in batches]
        if any(content.keys() != contents[0].keys() for content in contents):
            return cls()
        parts = {key: cls.find([each[key] for each in contents], sizes) for key in contents[0]}
        return cls(parts=parts) if any(each != cls() for each in parts.values()) else cls()

    def cut(self, batch: Any, size: int, samples: range) -> Any:
        """Return some samples of a batch of this size, in tensors of their own."""
        if self.parts is not None:
            content = parts_of(batch) or {}
            if content.keys() != self.parts.keys():
                raise UncuttableError
            cut = (self.parts[key].cut(part, size, samples) for key, part in content.items())
            return map_leaves(lambda _: next(cut), batch, lambda part: part is not batch)
        if self.axis is None:
            return batch
        if _shape(batch)[self.axis : self.axis + 1] != (size,):
            raise UncuttableError
        some = slice(samples.start, samples.stop)
        if isinstance(batch, list | tuple):
            return batch[some]
        part = batch[(slice(None),) * self.axis + (some,)]
        return part.clone() if torch.is_tensor(part) else part.copy()


def share_of(size: int, number: int, count: int) -> range:
    """Return the samples of one rank, which has at most one more than any other."""
    return range(size * number // count, size * (number + 1) // count)


def _shape(value: object) -> tuple[int, ...]:
    if isinstance(value, torch.Tensor):
        return tuple(value.shape) if value.layout is torch.strided and not value.is_nested else ()
    if isinstance(value, np.ndarray):
        return value.shape
    return (len(value),) if isinstance(value, list) or type(value) is tuple else ()
