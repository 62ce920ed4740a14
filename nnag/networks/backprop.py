"""Take a replica's gradients where one backward pass is not enough: on ranks, or in float16."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import torch

from nnag.networks.feeding.feed import Batch
from nnag.networks.gradients import are_finite
from nnag.networks.keeping import undone_on_error
from nnag.networks.loss_scale import LossScale
from nnag.networks.ranks.averaging import averaged
from nnag.networks.ranks.group import Group
from nnag.networks.ranks.splitting import Splitter, Splitting
from nnag.networks.replica import Replica
from nnag.optim.seeding import GeneratorStates
from nnag.optim.svrg import SVRG

LossOf = Callable[[Batch], torch.Tensor]


class Ranks(NamedTuple):
    """The processes that train a trial together, and how they split its batches."""

    group: Group
    splitting: Splitting


class _OverflowError(Exception):
    """A gradient has to be taken again, with a smaller scale."""


class Backprop:
    """Leaves a whole batch's true gradient in `.grad`, on every rank."""

    def __init__(self, replica: Replica, ranks: Ranks | None = None) -> None:
        self._replica = replica
        self._group = ranks.group if ranks else None
        self._splitter = Splitter(replica, ranks.splitting, ranks.group) if ranks else None
        is_half = replica.recipe.autocast is torch.float16
        self.scale = LossScale(replica.parameters) if is_half else None
        self.is_plain = not (ranks or is_half)
        self._hooks = contextlib.ExitStack()

    def gradient(self, backward: Callable[[LossOf], torch.Tensor], step: int) -> torch.Tensor:
        """Call what fills `.grad` and returns the loss, and return the whole batch's loss.

        `backward` must replace the gradients, since it may be called again.
        """
        parameters = self._replica.parameters
        while True:
            with self._attempt(step):
                loss = backward(self._loss_of)
                if self._group:
                    loss = self._average_gradients(self._group, loss)
                self._check_for_overflow(each.grad for each in parameters)
                return loss

    def snapshot(self, svrg: SVRG, batches: Callable[[], Iterable[Batch]], step: int) -> None:
        """Take SVRG's snapshot, with the mean gradient of all the ranks' samples."""
        while True:
            with self._attempt(step):
                svrg.snapshot(self._loss_of, batches(), size_of=lambda batch: batch.size)
                if self._group:
                    state = svrg.state_dict()
                    weights = list(self._replica.layers.parameters())
                    svrg.load_state_dict(
                        state | {"mean": averaged(self._group, state["mean"], weights)}
                    )
                self._check_for_overflow(svrg.state_dict()["mean"])
                return

    def _loss_of(self, batch: Batch) -> torch.Tensor:
        if self.scale:  # a loss may take gradients of its own, as for a penalty on them
            self.scale.is_applied = False
        loss = (self._splitter or self._replica).loss_of(batch)
        if self.scale:
            loss = loss.to(torch.promote_types(loss.dtype, torch.float32))
            self.scale.apply_to(loss)
        return loss

    @contextlib.contextmanager
    def _attempt(self, step: int) -> Iterator[None]:
        """Take gradients within this. After an overflow it ends early, and leaves no trace."""
        self._hooks.close()
        with contextlib.ExitStack() as stack:
            if self._splitter:
                stack.enter_context(self._splitter.in_step(step))
            if not self.scale:
                yield
                return
            generators = GeneratorStates([self._replica.device_data.device])
            try:
                with undone_on_error(self._replica):
                    yield
            except _OverflowError:
                generators.restore()
            finally:
                self.scale.is_applied = False

    def _check_for_overflow(self, gradients: Iterable[torch.Tensor | None]) -> None:
        """Raise if a smaller scale may give finite gradients. This waits for the device."""
        if not self.scale:
            return
        if are_finite(each for each in gradients if each is not None):
            self.scale.count_good_step()
        elif self.scale.shrink():
            raise _OverflowError

    def _average_gradients(self, group: Group, loss: torch.Tensor) -> torch.Tensor:
        parameters = self._replica.parameters
        own = [parameter.grad for parameter in parameters]
        *means, mean_loss = averaged(group, [*own, loss], [*parameters, loss])
        has_graph = any(each is not None and each.requires_grad for each in own)
        for parameter, gradient, mean in zip(parameters, own, means, strict=True):
            parameter.grad = mean
            if has_graph and mean is not None:
                # An optimizer that differentiates it again gets this rank's part, to be averaged.
                if gradient is not None:
                    parameter.grad = mean + (gradient - gradient.detach())
                self._hooks.enter_context(parameter.register_hook(self._mean_over_ranks))
        assert mean_loss is not None
        return mean_loss

    def _mean_over_ranks(self, tensor: torch.Tensor | None) -> torch.Tensor | None:
        assert self._group
        if tensor is None:
            return None
        return self._group.add_up(tensor.clone()) / self._group.count
