"""Look for state that no `state_dict` shows, in an optimizer or a model."""

import contextlib
import io
from collections import Counter
from collections.abc import Collection, Mapping

import numpy as np
import torch
from torch import nn

from nnag.networks.isolation.generators import is_generator
from nnag.networks.isolation.pickling import Pickler
from nnag.optim.nested import parts_of

_DEEPEST = 6  # levels of attributes that are compared


def count_numbers(value: object) -> Counter[float]:
    """Count how often each Python number occurs in all that a pickle of the value would hold."""
    found = Counter[float]()

    class Counting(Pickler):
        def persistent_id(self, part: object) -> int | None:
            if isinstance(part, int | float) and part == part:
                found[part] += 1
            if type(part).__module__.startswith("torch._dynamo") and not isinstance(
                part, nn.Module
            ):
                return 0  # the compiler keeps counts of its own
            is_opaque = isinstance(part, torch.Tensor | np.ndarray | torch.jit.ScriptModule)
            return 0 if is_opaque or is_generator(part) else None

    with contextlib.suppress(Exception):  # it has opened a file, say
        Counting(io.BytesIO()).dump(value)
    return found


def same_numbers(one: object, other: object, depth: int = _DEEPEST) -> bool:
    """Tell whether the numbers in two objects agree. Two functions always do."""
    if isinstance(one, torch.Tensor | np.ndarray | np.number | int | float):
        if not isinstance(other, torch.Tensor | np.ndarray | np.number | int | float):
            return False
        left, right = (torch.as_tensor(each).detach().to_dense().cpu() for each in (one, other))
        return left.shape == right.shape and bool(((left == right) | left.isnan()).all())
    if depth == 0 or isinstance(one, str | bytes):
        return True
    if one is None or other is None:
        return one is other
    ones, others = _parts(one), _parts(other)
    return len(ones) == len(others) and all(
        same_numbers(left, right, depth - 1) for left, right in zip(ones, others, strict=True)
    )


def _parts(value: object) -> list[object]:
    """Return what a container holds, or the attributes of any other object."""
    if callable(value):
        return []
    parts = dict(value) if isinstance(value, Mapping) else parts_of(value)
    if parts is None:
        if isinstance(value, Collection):
            return list(value)
        parts = dict(getattr(value, "__dict__", {}))
        parts.pop("defaults", None)  # torch adds to these when it loads a state dict
    # Loading a state dict may reorder names. A parameter, as a key, keeps its place.
    named = all(isinstance(key, str) for key in parts)
    return [parts[key] for key in (sorted(parts) if named else parts)]
