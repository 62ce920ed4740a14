"""Give batch norm the statistics of the whole batch, where each rank has a part of it.

torch's `SyncBatchNorm` runs only on GPUs, needs the default group, and would replace the user's
own subclasses. So the layers stay, and only their call of `batch_norm` is taken over.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import nn
from torch.overrides import TorchFunctionMode

from nnag.networks.batch_norm import BATCH_NORMS
from nnag.networks.ranks.group import Peers, summed

# It takes the layer's number, and then the arguments of `nn.functional.batch_norm`.
Normalise = Callable[..., torch.Tensor]


class Norms:
    """A model's batch norm layers, which call `normalise` in training while that is set."""

    def __init__(self, model: nn.Module) -> None:
        self.normalise: Normalise | None = None
        self._layers = [layer for layer in model.modules() if isinstance(layer, BATCH_NORMS)]
        for number, layer in enumerate(self._layers):
            forward = partial(self._forward, number, layer.forward)
            vars(layer)["forward"] = torch.compiler.disable(forward)

    @contextlib.contextmanager
    def replaced_by(self, normalise: Normalise) -> Iterator[None]:
        """Set `normalise` for a while."""
        self.normalise = normalise
        try:
            yield
        finally:
            self.normalise = None

    def _forward(self, number: int, forward: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        if self.normalise is None:
            return forward(*args, **kwargs)
        with _TakingOver(partial(self.normalise, number)):
            return forward(*args, **kwargs)


class _TakingOver(TorchFunctionMode):
    def __init__(self, normalise: Normalise) -> None:
        super().__init__()
        self._normalise = normalise

    def __torch_function__(
        self,
        function: Callable[..., Any],
        types: object,
        args: tuple[Any, ...] = (),
        kwargs: Mapping[str, Any] | None = None,
    ) -> Any:
        kwargs = kwargs or {}
        # torch hands on the options by name. A frozen layer does not use the batch's statistics.
        if function is nn.functional.batch_norm and kwargs["training"]:
            return self._normalise(*args, **kwargs)
        return function(*args, **kwargs)


def over_all_ranks(
    peers: Peers,
    layer: int,
    inputs: torch.Tensor,
    running_mean: torch.Tensor | None,
    running_var: torch.Tensor | None,
    *,
    weight: torch.Tensor | None,
    bias: torch.Tensor | None,
    training: bool,
    momentum: float,
    eps: float,
) -> torch.Tensor:
    """Normalise by the mean and the variance of every rank's inputs together."""
    peers.agree(None, layer)
    wide = inputs.to(torch.promote_types(inputs.dtype, torch.float32))
    other_axes = [axis for axis in range(wide.ndim) if axis != 1]
    variance, mean = (each.double() for each in torch.var_mean(wide, other_axes, correction=0))
    # In float64, since the variance is a difference of these.
    moments = torch.stack([torch.ones_like(mean), mean, variance + mean.square()])
    values, total, squares = summed(moments * (wide.numel() // len(mean)), peers)
    mean = total / values
    variance = (squares / values - mean.square()).clamp(min=0)
    if running_mean is not None and running_var is not None:
        with torch.no_grad():
            running_mean.lerp_(mean.to(running_mean), momentum)
            running_var.lerp_((variance * values / (values - 1)).to(running_var), momentum)

    def by_channel(vector: torch.Tensor) -> torch.Tensor:
        return vector.to(wide.dtype).view(-1, *[1] * (wide.ndim - 2))

    factor = (variance + eps).rsqrt() * (1 if weight is None else weight)
    outputs = (wide - by_channel(mean)) * by_channel(factor)
    return (outputs if bias is None else outputs + by_channel(bias)).to(inputs.dtype)
