"""Run a model in float64, where rounding would hide what is to be measured."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch.overrides import TorchFunctionMode

from nnag.optim.nested import map_leaves

_IMAGES_AT_ONCE = 32
_NARROW = (torch.float32, torch.float16, torch.bfloat16)


class InFloat64(TorchFunctionMode):
    """Widens what `Module.double` cannot reach: inputs, class weights, and casts to float32."""

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: tuple[object, ...] = (),
        kwargs: Mapping[str, object] | None = None,
    ) -> object:
        if function in (torch.Tensor.float, torch.Tensor.half, torch.Tensor.bfloat16):
            function = torch.Tensor.double
        name = getattr(function, "__name__", "")
        # An attribute is read from the tensor itself, and a write to a wider copy would be lost.
        keeps_first = name in ("__get__", "__setitem__") or name[-1:] == "_" != name[-2:-1]
        kept = 1 if keeps_first else 0
        rest, kwargs = map_leaves(_widened, (args[kept:], dict(kwargs or {})))
        if function is torch.conv2d and rest and rest[0].ndim == 4:
            # In float64 torch unfolds all the images at once. A few at a time stay in the cache.
            parts = rest[0].contiguous().split(_IMAGES_AT_ONCE)
            return torch.cat([function(part, *rest[1:], **kwargs) for part in parts])
        return function(*args[:kept], *rest, **kwargs)


def _widened(value: Any) -> Any:
    if isinstance(value, torch.Tensor):
        return value.double() if value.dtype in _NARROW else value
    return torch.float64 if isinstance(value, torch.dtype) and value in _NARROW else value
