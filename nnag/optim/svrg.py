"""Variance-reduced gradients (Johnson and Zhang, 2013) for any torch optimizer."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
from torch.amp import GradScaler

from nnag.optim.batches import samples_in
from nnag.optim.graph import LossGraph, PerParameter
from nnag.optim.internals import sparse_terms
from nnag.optim.loss_scale import GivenScale, ScaleFinder
from nnag.optim.precision import sum_type
from nnag.optim.replay import Draws, batch_kept, buffers_kept
from nnag.optim.replicas import Replicas
from nnag.optim.upgrades import upgraded_svrg_state

BatchT = TypeVar("BatchT")
_BACK_OFF = 0.25  # on the loss's scale, each time that a batch of the snapshot overflows
_LEAST_SCALE = 2.0**-10  # a gradient that is not finite even here has not merely overflowed


class SVRG:
    """Leaves g = ∇f_B(x) − ∇f_B(x̃) + ∇f(x̃) in `.grad`, where x̃ is the last snapshot.

    Both gradients of a batch see the same draws from the global generators of torch, Python and
    NumPy, and only the one at x moves running statistics such as those of batch norm. A parameter
    that was frozen or unused in the snapshot gets the plain ∇f_B(x) until the next one.

    `loss_of(batch)` is the model's mean loss on a batch, which a `GradScaler` may have scaled. It
    is called twice a step. If it changes the batch's tensors in place, that is undone in between.
    It must copy anything else before changing it, such as a dict, a NumPy array or a tensor that
    it takes from outside the batch.

    Args:
        model: Holds the parameters. Under `DistributedDataParallel`, give the wrapper, and call
            `snapshot` and `backward` in every process together.
        scaler: The `GradScaler` whose `scale` `loss_of` applies to the loss. Without it, SVRG
            searches the loss's autograd graph for the scale of any scaler that exists.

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

    def __init__(self, model: torch.nn.Module, *, scaler: GradScaler | None = None) -> None:
        self._model = model
        self._snapshot: PerParameter = {}  # x̃, but for frozen parameters, which are still there
        self._mean: PerParameter = {}  # ∇f(x̃), without the loss's scale
        self._mean_may_be_scaled = False  # only an upgraded state sets it
        self._size_of: Callable[[Any], float] = samples_in
        self._replicas: Replicas | None = None
        self._scales = ScaleFinder() if scaler is None else GivenScale(scaler)
        self._draws = Draws()

    def snapshot(
        self,
        loss_of: Callable[[BatchT], torch.Tensor],
        batches: Iterable[BatchT],
        *,
        size_of: Callable[[BatchT], float] = samples_in,
    ) -> None:
        """Take x̃ = x, and the mean gradient over `batches`, each weighted by `size_of(batch)`."""
        parameters, replicas = self._trained(), Replicas(self._model)
        self._scales.allow_search()
        with replicas.apart(), buffers_kept(self._model), self._draws.watched():
            total, samples, scaled = self._summed(loss_of, batches, size_of, parameters)
        if replicas:
            total, everywhere = replicas.add_up(parameters, total, samples, in_snapshot=True)
            samples = float(everywhere)
        if not samples:
            raise ValueError("The snapshot got no batches with samples. Is the iterator used up?")
        if not total:
            raise ValueError(
                "The loss depends on none of the trained parameters of SVRG's model. Does loss_of "
                "call another model?"
            )
        if scaled and not _are_finite(total):
            # The scaler would skip every step of the epoch, and halve its scale each time.
            raise FloatingPointError(
                "The snapshot's gradient is not finite, however small the loss's scale. Look for "
                "NaN in the data or the weights, or for an overflow in the forward pass."
            )
        self._mean = {parameter: each.div_(samples) for parameter, each in total.items()}
        for parameter in self._snapshot:
            if not parameter.requires_grad:  # its last gradient would go on moving it
                parameter.grad = None
        self._snapshot = {parameter: parameter.detach().clone() for parameter in parameters}
        self._size_of, self._replicas, self._mean_may_be_scaled = size_of, replicas, False

    def backward(self, loss_of: Callable[[BatchT], torch.Tensor], batch: BatchT) -> torch.Tensor:
        """Replace each `.grad` with the corrected gradient, and return the batch's loss at x."""
        if not self._snapshot:
            raise RuntimeError("Call snapshot() before backward().")
        parameters = self._trained()
        for parameter in parameters:
            if parameter not in self._snapshot:  # just unfrozen, and about to leave x̃
                self._snapshot[parameter] = parameter.detach().clone()
                self._replicas = None  # DDP's users wrap the model anew at this point
        if self._replicas is None:
            self._replicas = Replicas(self._model)
        mean = {p: self._mean[p] for p in parameters if p in self._mean}
        with self._replicas.apart():
            with (
                self._draws.rewound(parameters),
                buffers_kept(self._model),
                batch_kept(batch),
                self._at_snapshot(),
            ):
                old = LossGraph(loss_of(batch)).gradients(parameters)
            graph = LossGraph(loss_of(batch))
            scale = self._scales.on_device(graph)
            new = graph.gradients(parameters)
        corrected = _corrected(self._scaled(mean, scale), old, new)
        if self._replicas:
            corrected = _averaged(self._replicas, parameters, corrected, self._size_of(batch))
        for parameter in self._snapshot:
            gradient = corrected.get(parameter)
            if gradient is not None and gradient.dtype != parameter.dtype:
                gradient = gradient.to(parameter.dtype)
            parameter.grad = gradient
        return graph.loss.detach()

    def state_dict(self) -> dict[str, Any]:
        """Return the snapshot and its mean gradient, for a checkpoint.

        Each is a list in the order of the model's parameters, with None for those left out.
        """
        parameters = list(self._model.parameters()) if self._snapshot else []
        return {
            "snapshot": [self._snapshot.get(parameter) for parameter in parameters],
            "mean": [self._mean.get(parameter) for parameter in parameters],
            "mean_may_be_scaled": self._mean_may_be_scaled,
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Go on from `state_dict`, on the device and in the type of the model's parameters.

        `size_of` is not saved. Under DDP it also weighs the processes in a step, so there a run
        with its own resumes exactly only from a new snapshot.
        """
        state = upgraded_svrg_state(state, self._model)
        # The lists are empty if no snapshot had been taken.
        parameters: list[torch.Tensor] = list(self._model.parameters()) if state["snapshot"] else []
        if len(state["snapshot"]) != len(parameters):
            raise ValueError(
                f"SVRG's state has {len(state['snapshot'])} parameters, but the model has "
                f"{len(parameters)}. Load it into the model that it was saved from."
            )
        snapshot = _placed(state["snapshot"], parameters, lambda each: each.dtype)
        self._snapshot, self._mean = snapshot, _placed(state["mean"], parameters, sum_type)
        self._mean_may_be_scaled = state["mean_may_be_scaled"]
        self._replicas, self._draws = None, Draws()
        self._scales.allow_search()

    def _trained(self) -> list[torch.Tensor]:
        """Return the parameters that are not frozen now, which may change at any step."""
        found: list[torch.Tensor] = [p for p in self._model.parameters() if p.requires_grad]
        if not found:
            raise ValueError("Every parameter of SVRG's model is frozen. Unfreeze at least one.")
        return found

    def _summed(
        self,
        loss_of: Callable[[BatchT], torch.Tensor],
        batches: Iterable[BatchT],
        size_of: Callable[[BatchT], float],
        parameters: list[torch.Tensor],
    ) -> tuple[PerParameter, float, bool]:
        """Return the weighted sum of unscaled gradients, its weight, and whether any was scaled."""
        total: PerParameter = {}
        samples, back_off, scaled = 0.0, 1.0, False
        for batch in batches:
            size = _checked_size(size_of(batch))
            if not size:  # the mean loss of no samples is NaN
                continue
            while True:
                with batch_kept(batch):
                    graph = LossGraph(loss_of(batch))
                    found = self._scales.on_host(graph)
                    gradients = graph.gradients(parameters, back_off)
                scale = back_off * (1.0 if found is None else found)
                # A step that overflows is skipped, but the mean needs every batch.
                if found is None or scale <= _LEAST_SCALE or _are_finite(gradients):
                    break
                back_off *= _BACK_OFF
            _add(total, gradients, size / scale if scale else math.nan)
            samples, scaled = samples + size, scaled or found is not None
        return total, samples, scaled

    def _scaled(self, mean: PerParameter, scale: torch.Tensor | None) -> PerParameter:
        if scale is None:
            return mean
        if self._mean_may_be_scaled:
            raise RuntimeError(
                "This SVRG state was saved before nnag 0.4, which did not record the GradScaler's "
                "scale. Call snapshot() before backward()."
            )
        return {parameter: each * scale.to(each.device) for parameter, each in mean.items()}

    @contextmanager
    def _at_snapshot(self) -> Iterator[None]:
        current = {parameter: parameter.data for parameter in self._snapshot}
        try:
            _point_at(self._snapshot)
            yield
        finally:
            _point_at(current)


def _point_at(values: PerParameter) -> None:
    for parameter, value in values.items():
        parameter.data = value
    torch.clear_autocast_cache()  # it would hand back casts of the other point


def _corrected(mean: PerParameter, old: PerParameter, new: PerParameter) -> PerParameter:
    """Return mean − old + new in new tensors. Without a mean to balance it, old is left out."""
    both = [each for each in mean if each in old]
    corrected = {each: mean[each].clone() for each in mean if each not in old}
    if both:
        differences = torch._foreach_sub([mean[p] for p in both], [old[p] for p in both])
        corrected.update(zip(both, differences, strict=True))
    _add(corrected, new, 1)
    return corrected


def _averaged(
    replicas: Replicas, parameters: list[torch.Tensor], gradients: PerParameter, size: float
) -> PerParameter:
    """Average gradients over the processes, weighted by size, as if they had one batch."""
    terms = {p: each.mul_(size) for p, each in gradients.items()} if _checked_size(size) else {}
    sums, samples = replicas.add_up(parameters, terms, size, in_snapshot=False)
    replicas.share_buffers()
    return {parameter: each.div_(samples) for parameter, each in sums.items()}


def _add(total: PerParameter, gradients: PerParameter, weight: float) -> None:
    """Add weighted gradients to totals that are dense, and never of 16 bits."""
    for parameter in gradients:
        if parameter not in total:
            total[parameter] = torch.zeros_like(parameter, dtype=sum_type(parameter))
    if gradients:
        totals = [total[parameter] for parameter in gradients]
        torch._foreach_add_(totals, list(gradients.values()), alpha=weight)


def _are_finite(gradients: PerParameter) -> bool:
    values = (sparse_terms(g)[1] if g.is_sparse else g for g in gradients.values())
    return all(each.isfinite().all() for each in values)


def _checked_size(size: float) -> float:
    if not 0 <= size < math.inf:
        raise ValueError(f"size_of returned {size!r}, but it must return a number of 0 or more.")
    return float(size)


def _placed(
    saved: list[torch.Tensor | None],
    parameters: list[torch.Tensor],
    type_for: Callable[[torch.Tensor], torch.dtype],
) -> PerParameter:
    placed = {}
    for value, parameter in zip(saved, parameters, strict=True):
        if value is None:
            continue
        if value.shape != parameter.shape:
            raise ValueError(
                f"SVRG's state has shape {tuple(value.shape)} for a parameter of shape "
                f"{tuple(parameter.shape)}. Load it into the model that it was saved from."
            )
        placed[parameter] = value.to(parameter.device, type_for(parameter), copy=True)
    return placed
