"""Several replicas' weights as the rows of one tensor, and their gradients in one pass."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import nn

from nnag.networks.feeding.feed import Batch, DeviceData
from nnag.networks.feeding.table import look_up
from nnag.networks.feeding.whole import Lookup
from nnag.networks.replica import Replica
from nnag.networks.stacking.mapping import AsAlone, AsAloneOnGpu
from nnag.networks.stacking.sameness import NotStackableError
from nnag.optim.internals import has_backward_hook, has_gradient_hook, is_compiled
from nnag.optim.nested import with_leaves
from nnag.optim.stacked import as_parts, as_row

_Named = dict[str, torch.Tensor]


class StackedModel:
    """The first replica's code, mapped over all their weights. Call it in that one's `active`."""

    def __init__(
        self, replicas: Sequence[Replica], lookup: Lookup, device_data: DeviceData
    ) -> None:
        self._replicas, self._layout, self._device = replicas, lookup.layout, device_data.device
        self._columns = device_data.columns(lookup.table)
        self._loss = _LossOf(replicas[0])
        _require_plain_weights(replicas[0])
        self.x = torch.stack([as_row(replica.parameters) for replica in replicas])
        untrained = [_untrained(replica) for replica in replicas]
        self.others = {  # buffers, and frozen weights
            name: torch.stack([each[name].detach() for each in untrained]) for name in untrained[0]
        }
        self._weights = self.views(self.x)
        self._has_ties = _has_ties(replicas[0].layers)

    def views(self, x: torch.Tensor) -> _Named:
        """Return views of weights like `x`, by name, to take gradients at."""
        first = self._replicas[0]
        names = (name for name, each in first.layers.named_parameters() if each.requires_grad)
        views = as_parts(x, first.parameters)
        return {
            name: view.detach().requires_grad_() for name, view in zip(names, views, strict=True)
        }

    def gradients(
        self, rows: torch.Tensor, at: _Named | None = None, *, keep_buffers: bool = False
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Return each model's loss on its row of sample numbers, and a row with its gradient.

        Models of one seed share a single row, and with it whatever they draw at random.
        """
        weights, shared = at or self._weights, rows.ndim == 1
        others = (
            {name: each.clone() for name, each in self.others.items()}
            if keep_buffers
            else self.others
        )
        content = look_up(self._columns, rows.reshape(-1), self._device)
        content = content if shared else [each.unflatten(0, rows.shape) for each in content]
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "There is a performance drop")  # the timing decides
            # As plain arguments, since vmap's walk through containers would cost a tenth of a step.
            named = weights | others
            axes = (0,) * len(named) + (None if shared else 0,) * len(content)
            losses = torch.vmap(
                partial(self._loss_at, list(named)), axes, randomness="same" if shared else "error"
            )(*named.values(), *content)
        parts = torch.autograd.grad(losses.sum(), list(weights.values()), allow_unused=True)
        if any(part is None for part in parts):  # alone, it would sit the step out
            raise NotStackableError("a weight gets no gradient")
        return losses.detach(), torch.cat([part.reshape(len(losses), -1) for part in parts], dim=1)

    @contextlib.contextmanager
    def attached(self) -> Iterator[None]:
        """Make the replicas' weights views of `x` for a while. They keep what becomes of them."""
        own = [[parameter.data for parameter in replica.parameters] for replica in self._replicas]
        for replica, row in zip(self._replicas, self.x, strict=True):
            _point_at(replica.parameters, as_parts(row, replica.parameters))
        try:
            yield
        finally:
            for index, (replica, tensors) in enumerate(zip(self._replicas, own, strict=True)):
                torch._foreach_copy_(tensors, as_parts(self.x[index], tensors))
                _point_at(replica.parameters, tensors)
                for name, tensor in _untrained(replica).items():
                    tensor.detach().copy_(self.others[name][index])

    def _loss_at(self, names: list[str], *tensors: torch.Tensor) -> torch.Tensor:
        """Return one model's loss, from the tensors of these names and then those of its batch."""
        named, content = tensors[: len(names)], tensors[len(names) :]
        given = {f"layers.{name}": each for name, each in zip(names, named, strict=True)}
        arguments = len(content[0]), with_leaves(self._layout, content)
        loss = torch.func.functional_call(self._loss, given, arguments, tie_weights=self._has_ties)
        if any(new is not old for new, old in zip(given.values(), named, strict=True)):
            raise NotStackableError("it replaces a buffer")
        return loss


class _LossOf(nn.Module):
    """A replica's loss as a module, so that torch can put other weights in its layers."""

    def __init__(self, replica: Replica) -> None:
        super().__init__()
        self.layers, self._loss_of = replica.layers, replica.loss_of
        self._mode = AsAloneOnGpu if replica.device_data.device.startswith("cuda") else AsAlone

    def forward(self, size: int, content: Any) -> torch.Tensor:
        with self._mode():
            return self._loss_of(Batch(size, lambda: content))


def _untrained(replica: Replica) -> _Named:
    frozen = {
        name: each for name, each in replica.layers.named_parameters() if not each.requires_grad
    }
    return frozen | dict(replica.layers.named_buffers())


def _has_ties(layers: nn.Module) -> bool:
    """Tell whether a weight or a buffer has several names, which is slow to look for."""
    named = [
        *layers.named_parameters(remove_duplicate=False),
        *layers.named_buffers(remove_duplicate=False),
    ]
    return len({id(tensor) for _, tensor in named}) < len(named)


def _point_at(parameters: Sequence[torch.Tensor], values: Sequence[torch.Tensor]) -> None:
    for parameter, value in zip(parameters, values, strict=True):
        parameter.data, parameter.grad = value, None


def _require_plain_weights(replica: Replica) -> None:
    weights = replica.parameters
    if {weight.dtype for weight in weights} not in ({torch.float32}, {torch.float64}):
        raise NotStackableError("its weights are not all float32, or all float64")
    if any(map(has_gradient_hook, weights)):
        raise NotStackableError("a weight has a hook")
    tensors = [each for each in (*weights, *_untrained(replica).values()) if not each.is_meta]
    memory = [tensor.untyped_storage().data_ptr() for tensor in tensors if tensor.numel()]
    if len(set(memory)) < len(memory):
        raise NotStackableError("two of its tensors share memory")
    for layer in replica.layers.modules():
        if has_backward_hook(layer):
            raise NotStackableError("a layer has a backward hook")
        if is_compiled(layer):
            raise NotStackableError("it is compiled")
