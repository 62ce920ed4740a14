"""The functions that a loss is written in, so that one formula serves every way of running it.

Each takes NumPy arrays or torch tensors. `lanes.py` gives the compiled kernel its own versions of
`where_negative` and `exp_minus_abs`.
"""

import sys
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from nnag.arrays import Floats

if TYPE_CHECKING:
    import torch

Array = TypeVar("Array", Floats, "torch.Tensor")


def library_of(values: Array) -> ModuleType:
    """NumPy or torch, for the functions that both spell alike."""
    return np if isinstance(values, np.ndarray) else sys.modules["torch"]


def copy_of(values: Array) -> Array:
    """A copy that shares no memory with the values."""
    return values.copy() if isinstance(values, np.ndarray) else values.clone()


def where_negative(test: Array, chosen: Array | float, otherwise: Array | float) -> Array:
    """`chosen` where `test` is below 0. A NaN is not."""
    library = library_of(test)
    zeros = library.zeros_like(test)  # or torch would make float32 of two plain numbers
    return library.where(test < 0, zeros + chosen, otherwise)


def exp_minus_abs(values: Array) -> Array:
    """exp(−|x|), which cannot overflow."""
    return library_of(values).exp(-abs(values))
