"""Variance-reduced gradients (Johnson and Zhang, 2013) for any torch optimizer."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import torch

Batch = TypeVar("Batch")


class SVRG:
    """Leaves g = ∇f_B(x) − ∇f_B(x̃) + ∇f(x̃) in `.grad`, where x̃ is the last snapshot.

    Both gradients of a batch see the same dropout masks, and only the one at x moves running
    statistics such as those of batch norm.

    Example:
        >>> model = torch.nn.Linear(3, 1)
        >>> batches = [(torch.randn(8, 3), torch.randn(8, 1)) for _ in range(4)]
        >>> def loss_of(batch):
        ...     return torch.nn.functional.mse_loss(model(batch[0]), batch[1])
        >>> optimizer, svrg = torch.optim.SGD(model.parameters(), lr=0.1), SVRG(model)
        >>> for epoch in range(2):
        ...     svrg.snapshot(loss_of, batches)
        ...     for batch in batches:
        ...         loss = svrg.backward(loss_of, batch)
        ...         optimizer.step()
    """

    def __init__(self, model: torch.nn.Module) -> None:
        self._model = model
        self._parameters = [each for each in model.parameters() if each.requires_grad]
        self._snapshot: list[torch.Tensor] = []
        self._mean: list[torch.Tensor] = []

    def snapshot(self, loss_of: Callable[[Batch], torch.Tensor], batches: Iterable[Batch]) -> None:
        """Take x̃ = x, and the mean gradient over `batches`, each weighted by its length.

        `loss_of(batch)` is the model's mean loss on a batch.
        """
        total, samples = [torch.zeros_like(each) for each in self._parameters], 0
        with self._buffers_kept():
            for batch in batches:
                size = _length(batch)
                torch._foreach_add_(total, self._gradients(loss_of(batch)), alpha=size)
                samples += size
        if not samples:
            raise ValueError("The snapshot got no batches. Is the iterator used up?")
        self._mean = list(torch._foreach_div(total, samples))
        self._snapshot = [each.detach().clone() for each in self._parameters]

    def backward(self, loss_of: Callable[[Batch], torch.Tensor], batch: Batch) -> torch.Tensor:
        """Replace each `.grad` with the corrected gradient, and return the batch's loss at x."""
        if not self._snapshot:
            raise RuntimeError("Call snapshot() before backward().")
        gpus = {each.device for each in self._parameters if each.is_cuda}
        with torch.random.fork_rng(gpus), self._buffers_kept(), self._at_snapshot():
            old = self._gradients(loss_of(batch))
        loss = loss_of(batch)
        corrected = torch._foreach_sub(self._mean, old)
        torch._foreach_add_(corrected, self._gradients(loss))
        for parameter, gradient in zip(self._parameters, corrected, strict=True):
            parameter.grad = gradient
        return loss.detach()

    def state_dict(self) -> dict[str, list[torch.Tensor]]:
        """The snapshot and its mean gradient, for a checkpoint."""
        return {"snapshot": self._snapshot, "mean": self._mean}

    def load_state_dict(self, state: dict[str, list[torch.Tensor]]) -> None:
        """Go on from `state_dict`, on the device and in the type of the model's parameters."""
        self._snapshot, self._mean = self._placed(state["snapshot"]), self._placed(state["mean"])

    def _placed(self, saved: list[torch.Tensor]) -> list[torch.Tensor]:
        if not saved:  # no snapshot had been taken
            return []
        return [
            each.to(like, copy=True) for each, like in zip(saved, self._parameters, strict=True)
        ]

    def _gradients(self, loss: torch.Tensor) -> list[torch.Tensor]:
        return list(torch.autograd.grad(loss, self._parameters, materialize_grads=True))

    @contextmanager
    def _at_snapshot(self) -> Iterator[None]:
        current = [each.data for each in self._parameters]
        self._point_at(self._snapshot)
        try:
            yield
        finally:
            self._point_at(current)

    def _point_at(self, values: list[torch.Tensor]) -> None:
        for parameter, value in zip(self._parameters, values, strict=True):
            parameter.data = value
        torch.clear_autocast_cache()  # it would hand back casts of the other point

    @contextmanager
    def _buffers_kept(self) -> Iterator[None]:
        kept = {name: buffer.clone() for name, buffer in self._model.named_buffers()}
        try:
            yield
        finally:
            for name, buffer in self._model.named_buffers():
                buffer.detach().copy_(kept[name])


def _length(batch: object) -> int:
    """The samples in a tensor, or in the first member of a tuple, list or dict of them."""
    while isinstance(batch, tuple | list | dict):
        batch = next(iter(batch.values() if isinstance(batch, dict) else batch))
    shape = getattr(batch, "shape", ())
    return shape[0] if shape else 1
