"""The types that are too short to add many small terms in."""

import torch

HALF_TYPES = frozenset({torch.float16, torch.bfloat16})


def sum_type(tensor: torch.Tensor) -> torch.dtype:
    """The type in which to keep a sum of such tensors."""
    return torch.float32 if tensor.dtype in HALF_TYPES else tensor.dtype
