"""Estimates of the theorem's L and σ² for a network, at its initial weights."""

from collections.abc import Iterable

import torch

from nnag.errors import InputError

_POWER_STEPS = 100


def estimate_smoothness(model: torch.nn.Module, loss: torch.Tensor) -> float:
    """The Hessian's largest eigenvalue in size, by power iteration, to two digits."""
    gradient = _flat_gradient(model, loss, create_graph=True)
    size = 0.0
    if gradient.requires_grad:
        vector = torch.nn.functional.normalize(torch.randn_like(gradient), dim=0)
        for _ in range(_POWER_STEPS):
            product = _flat_gradient(model, gradient @ vector)
            previous, size = size, float(product.norm())
            if not abs(size - previous) > 1e-3 * size:
                break
            vector = product / size
    if not 0 < size < float("inf"):
        raise InputError(f"The estimate of L came out as {size}. Set task.smoothness to a number.")
    # More digits would mean nothing, and could differ between the machines that resume a sweep.
    return float(f"{size:.2g}")


def estimate_variance(model: torch.nn.Module, batch_losses: Iterable[torch.Tensor]) -> float:
    """E‖g − ∇f‖², from the gradients of a few batches, by Welford's running sums."""
    mean, squares, count = torch.zeros(()), 0.0, 0
    for count, loss in enumerate(batch_losses, start=1):
        offset = _flat_gradient(model, loss) - mean
        mean = mean + offset / count
        squares += float(offset @ offset) * (count - 1) / count
    return squares / max(count - 1, 1)


def _flat_gradient(
    model: torch.nn.Module, value: torch.Tensor, *, create_graph: bool = False
) -> torch.Tensor:
    parameters = [each for each in model.parameters() if each.requires_grad]
    gradients = torch.autograd.grad(
        value, parameters, retain_graph=True, create_graph=create_graph, materialize_grads=True
    )
    return torch.cat([each.reshape(-1) for each in gradients])
