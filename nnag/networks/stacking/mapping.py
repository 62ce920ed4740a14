"""What `torch.vmap` would get wrong without a word. It is mended here, or else refused."""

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


def _embedding(
    ids: torch.Tensor, weight: torch.Tensor, padding_idx: int | None = None, **more: Any
) -> torch.Tensor:
    """vmap keeps the gradient from the padding's row only in the first model."""
    vectors = functional.embedding(ids, weight, **more)
    if padding_idx is None:
        return vectors
    return vectors.detach().where((ids == padding_idx % len(weight))[..., None], vectors)
