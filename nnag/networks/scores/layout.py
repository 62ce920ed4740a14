"""Join the outputs and the targets of several batches, as if they were one batch."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch

from nnag.errors import InputError
from nnag.optim.nested import leaves, with_leaves


@dataclass(frozen=True)
class Layout:
    """Where each tensor of (outputs, targets) has its samples, and what it may be padded with."""

    axes: tuple[int | None, ...]  # None for what is the same in each batch
    fills: tuple[float, ...] | None = None  # None: the batches agree in every other axis

    @classmethod
    def find(cls, whole: Any, parts: Sequence[Any]) -> "Layout | None":
        """Compare a batch with smaller batches of its samples. None if they cannot be joined."""
        columns = [leaves(each) for each in (whole, *parts)]
        if len(set(map(len, columns))) > 1:
            return None
        axes: list[int | None] = []
        for entire, *pieces in zip(*columns, strict=True):
            if (axis := _axis_of_samples(entire, pieces)) is None and not _same(entire, pieces):
                return None
            axes.append(axis)
        return cls(tuple(axes))

    def lengths(self, part: Any) -> set[int]:
        """Return the lengths of a batch's tensors along their axes of samples."""
        pairs = zip(leaves(part), self.axes, strict=True)
        return {leaf.shape[axis] for leaf, axis in pairs if axis is not None}

    def other_sizes(self, part: Any) -> tuple[tuple[int, ...], ...]:
        """Return the shapes of a batch's tensors, without their axes of samples."""
        return tuple(
            () if axis is None else (*leaf.shape[:axis], *leaf.shape[axis + 1 :])
            for leaf, axis in zip(leaves(part), self.axes, strict=True)
        )

    def join(self, parts: Sequence[Any]) -> Any:
        """Return the parts as one batch."""
        if len(parts) == 1:
            return parts[0]
        joined = []
        for index, column in enumerate(zip(*map(leaves, parts), strict=True)):
            axis = self.axes[index]
            if axis is None:
                joined.append(column[0])
                continue
            if self.fills is not None:
                column = _padded_alike(column, axis, self.fills[index])
            try:
                joined.append(torch.cat(column, axis))
            except (RuntimeError, IndexError):
                raise InputError(
                    "the batches differ in shape, so a score cannot be taken of them all at once. "
                    "Give it as an object with reset, update and compute."
                ) from None
        return with_leaves(parts[0], joined)


def padded(tensor: torch.Tensor, shape: Sequence[int], fill: float) -> torch.Tensor:
    """Return a tensor extended to a shape, at the end of each axis."""
    larger = tensor.new_full(tuple(shape), fill)
    larger[tuple(map(slice, tensor.shape))] = tensor
    return larger


def _padded_alike(
    tensors: Sequence[torch.Tensor], axis: int, fill: float
) -> tuple[torch.Tensor, ...]:
    most = [max(sizes) for sizes in zip(*(each.shape for each in tensors), strict=True)]
    return tuple(
        padded(each, [*most[:axis], each.shape[axis], *most[axis + 1 :]], fill) for each in tensors
    )


def _axis_of_samples(entire: object, pieces: list[Any]) -> int | None:
    """Find the axis whose lengths add up. A padded axis has the length of the longest."""
    if not isinstance(entire, torch.Tensor) or entire.layout is not torch.strided:
        return None
    if not all(torch.is_tensor(each) and each.ndim == entire.ndim for each in pieces):
        return None
    for axis, length in enumerate(entire.shape):
        if length == sum(each.shape[axis] for each in pieces):
            return axis
    return None


def _same(entire: object, pieces: list[Any]) -> bool:
    if isinstance(entire, torch.Tensor):
        return all(torch.is_tensor(each) and torch.equal(each, entire) for each in pieces)
    is_plain = entire is None or isinstance(entire, int | float | str)
    return is_plain and all(type(each) is type(entire) and each == entire for each in pieces)
