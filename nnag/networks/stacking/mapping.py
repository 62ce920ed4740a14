"""What `torch.vmap` would get wrong or cannot take. It is mended here, or else refused."""

from collections.abc import Callable
from typing import Any

import torch
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from nnag.networks.stacking.sameness import NotStackableError

# Under vmap no tensor says that it requires a gradient, so code that asks would skip its hook.
_ON_GRADIENTS = (
    torch.Tensor.requires_grad.__get__,  # type: ignore[attr-defined]
    torch.Tensor.grad_fn.__get__,  # type: ignore[union-attr]
    torch.Tensor.grad.__get__,  # type: ignore[union-attr]
    torch.Tensor.register_hook,
)
_CHANNELS_LAST = torch.channels_last, torch.channels_last_3d


class AsAlone(TorchFunctionMode):
    """Within this, a mapped forward pass does what it would do alone."""

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function in _ON_GRADIENTS:
            raise NotStackableError("it looks at gradients in its forward pass")
        if function is functional.embedding:
            return _embedding(*args, **kwargs or {})
        if function is torch.embedding:
            raise NotStackableError("it calls torch.embedding")
        return function(*args, **kwargs or {})


class AsAloneOnGpu(AsAlone):
    """Also keeps the channels-last layout from vmap, which has no notion of it.

    A layout changes no value. A CPU's batch norm does not ask for it, so its stacks keep theirs.
    """

    def __torch_function__(
        self, function: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if kwargs and kwargs.get("memory_format") in _CHANNELS_LAST:
            kwargs = kwargs | {"memory_format": torch.contiguous_format}
        if function in (functional.batch_norm, torch.batch_norm) and args and args[0].ndim > 3:
            # With one axis for all the pixels, cuDNN's batch norm does not look for that layout.
            images, *others = args
            return function(images.flatten(2), *others, **kwargs or {}).view_as(images)
        return super().__torch_function__(function, types, args, kwargs)


def _embedding(
    ids: torch.Tensor, weight: torch.Tensor, padding_idx: int | None = None, **more: Any
) -> torch.Tensor:
    """vmap keeps the gradient from the padding's row only in the first model."""
    vectors = functional.embedding(ids, weight, **more)
    if padding_idx is None:
        return vectors
    return vectors.detach().where((ids == padding_idx % len(weight))[..., None], vectors)
