"""A data set as whole tensors: the fast path, where a batch is one lookup on the device."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch

from nnag.networks.gpu_memory import memory_left
from nnag.optim.batches import copy_to

# NumPy has no such types, so their bits are kept as integers.
_AS_INTEGERS = {torch.bfloat16: torch.int16}
_MOST_OF_A_GPU = 0.5  # of the memory that is left to this process


class TensorTable:
    """Tensors with a row for each sample, kept as NumPy arrays.

    Ray shares those among a node's workers without copying. No user's code ever gets them whole.
    """

    def __init__(self, columns: Sequence[torch.Tensor]) -> None:
        self._types = [each.dtype for each in columns]
        self.arrays: list[np.ndarray] = [
            each.detach().cpu().contiguous().view(_AS_INTEGERS.get(each.dtype, each.dtype)).numpy()
            for each in columns
        ]

    def __len__(self) -> int:
        return len(self.arrays[0])

    @property
    def size_in_bytes(self) -> int:
        """Of all its columns."""
        return sum(each.nbytes for each in self.arrays)

    def columns(self, device: str) -> list[torch.Tensor]:
        """On the device if they leave room there, and otherwise on the host."""
        on_gpu = device.startswith("cuda")
        if on_gpu and self.size_in_bytes > _MOST_OF_A_GPU * memory_left(device):
            device = "cpu"
        pairs = zip(self.arrays, self._types, strict=True)
        return [as_tensor(array).view(dtype).to(device) for array, dtype in pairs]


def look_up(columns: list[torch.Tensor], rows: torch.Tensor, device: str) -> list[torch.Tensor]:
    """Return some rows of a table's columns on the device, also if those lie on the host."""
    if device == "cpu" or not columns[0].is_cpu:
        return [column.index_select(0, rows) for column in columns]
    tensors, pins = [], device.startswith("cuda")
    for column in columns:
        room = column.new_empty((len(rows), *column.shape[1:]), pin_memory=pins)
        tensors.append(torch.index_select(column, 0, rows, out=room))
    return copy_to(device, tensors)


def as_tensor(array: np.ndarray) -> torch.Tensor:
    """On the same memory, which may be read-only."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The given NumPy array is not writable")
        return torch.from_numpy(array)
