"""The former home of the walker."""

from nnag.optim.nested import leaves, map_leaves, map_tensors

__all__ = ["leaves", "map_leaves", "map_tensors"]
