"""Handle the number types that need care: those of 16 bits, and complex ones."""

import torch

HALF_TYPES = frozenset({torch.float16, torch.bfloat16})


def sum_type(tensor: torch.Tensor) -> torch.dtype:
    """Return the type in which to keep a sum of such tensors."""
    return torch.float32 if tensor.dtype in HALF_TYPES else tensor.dtype


def as_real(tensor: torch.Tensor) -> torch.Tensor:
    """Return a view in which a complex number is two real ones."""
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
