"""A network's gradient as one vector, and an estimate of the theorem's σ² from it."""

import itertools
from collections.abc import Callable, Iterable, Sequence

import torch

from nnag.networks.feeding.feed import Batch
from nnag.networks.replica import Replica
from nnag.optim.precision import as_real

_VARIANCE_BATCHES = 16


def estimate_variance(
    replica: Replica, size: int, take_gradient: Callable[[Batch], object]
) -> float:
    """Estimate E‖g − ∇f‖² from the gradients of a few batches, by Welford's running sums."""
    feed = replica.feeds["train"]
    passes = (
        feed.batches(replica.device_data, size, shuffle=True) for _ in range(_VARIANCE_BATCHES)
    )
    batches = (batch for one_pass in passes for batch in replica.trainable(one_pass))
    mean, squares, count = torch.zeros(()), 0.0, 0
    for count, batch in enumerate(itertools.islice(batches, _VARIANCE_BATCHES), start=1):
        take_gradient(batch)
        offset = flat_gradient(replica.parameters) - mean
        mean = mean + offset / count
        squares += float(offset @ offset) * (count - 1) / count
    return squares / max(count - 1, 1)


def loss_and_gradient(
    replica: Replica, batches: Sequence[Batch]
) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the mean loss over the batches' samples, and its gradient as one vector."""
    loss = backward(replica, batches, replica.loss_of)
    return loss, flat_gradient(replica.parameters)


def backward(
    replica: Replica, batches: Sequence[Batch], loss_of: Callable[[Batch], torch.Tensor]
) -> torch.Tensor:
    """Put the gradient of the batches' mean loss in `.grad`, and return that loss."""
    replica.layers.zero_grad()
    samples, parts = sum(batch.size for batch in batches), []
    for batch in batches:
        loss = loss_of(batch) * (batch.size / samples)
        if loss.requires_grad:  # in evaluation mode it need not
            loss.backward()
        parts.append(loss.detach())
    return torch.stack(parts).sum()


def flat_gradient(parameters: Iterable[torch.Tensor]) -> torch.Tensor:
    """Join the parameters' `.grad` into one vector, with zeros for one that has none."""
    return flat(torch.zeros_like(p) if p.grad is None else p.grad.to_dense() for p in parameters)


def are_finite(tensors: Iterable[torch.Tensor]) -> bool:
    """Tell whether no value is infinite or NaN, with one wait for the device."""
    checks = [tensor.detach().to_dense().isfinite().all() for tensor in tensors]
    return not checks or bool(torch.stack(checks).all())


def flat(tensors: Iterable[torch.Tensor]) -> torch.Tensor:
    """Join tensors into one vector of real numbers, in float32 at least."""
    vector = torch.cat([as_real(tensor.detach()).reshape(-1) for tensor in tensors])
    return vector.to(torch.promote_types(vector.dtype, torch.float32))
