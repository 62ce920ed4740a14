"""A network's gradient as one vector, and an estimate of the theorem's σ² from it."""

import itertools
from collections.abc import Iterable, Sequence

import torch

from nnag.networks.feeding.feed import Batch
from nnag.networks.replica import Replica
from nnag.optim.precision import as_real

_VARIANCE_BATCHES = 16


def estimate_variance(replica: Replica, size: int) -> float:
    """E‖g − ∇f‖², from the gradients of a few batches, by Welford's running sums."""
    feed = replica.feeds["train"]
    passes = (
        feed.batches(replica.device_data, size, shuffle=True) for _ in range(_VARIANCE_BATCHES)
    )
    batches = (batch for each in passes for batch in replica.trainable(each))
    mean, squares, count = torch.zeros(()), 0.0, 0
    for count, batch in enumerate(itertools.islice(batches, _VARIANCE_BATCHES), start=1):
        offset = loss_and_gradient(replica, [batch])[1] - mean
        mean = mean + offset / count
        squares += float(offset @ offset) * (count - 1) / count
    return squares / max(count - 1, 1)


def loss_and_gradient(
    replica: Replica, batches: Sequence[Batch]
) -> tuple[torch.Tensor, torch.Tensor]:
    """Means over the batches' samples. The gradient is one vector."""
    replica.layers.zero_grad()
    samples, parts = sum(batch.size for batch in batches), []
    for batch in batches:
        loss = replica.loss_of(batch) * (batch.size / samples)
        if loss.requires_grad:  # in evaluation mode it need not
            loss.backward()
        parts.append(loss.detach())
    gradients = (torch.zeros_like(p) if p.grad is None else p.grad for p in replica.parameters)
    return torch.stack(parts).sum(), flat(each.to_dense() for each in gradients)


def flat(tensors: Iterable[torch.Tensor]) -> torch.Tensor:
    """As one vector of real numbers, in float32 at least."""
    vector = torch.cat([as_real(each.detach()).reshape(-1) for each in tensors])
    return vector.to(torch.promote_types(vector.dtype, torch.float32))
