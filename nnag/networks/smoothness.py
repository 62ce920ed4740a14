"""Estimate the theorem's L for a network: the Hessian's largest eigenvalue at the initial weights.

Many layers have no second derivative in torch, so each product with the Hessian is a difference
of two gradients. The step between them must be tiny, or it would cross the kinks of ReLUs, where
the gradient jumps. So the model is run in float64 where that is possible.
"""

import contextlib
import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from scipy.linalg import eigvalsh_tridiagonal

from nnag.data.options import Remarks
from nnag.errors import InputError
from nnag.networks.feeding.feed import Batch
from nnag.networks.float64 import InFloat64
from nnag.networks.gradients import flat, loss_and_gradient
from nnag.networks.probing import some_batches
from nnag.networks.replica import Recipe, Replica
from nnag.networks.trying import data_to_try, round_as_the_host
from nnag.optim.batches import copy_to, tensors_in
from nnag.optim.precision import as_real
from nnag.optim.seeding import seed_everything

_LEAST_SAMPLES, _MOST_SAMPLES = 16, 256
# float64 is slow, so a large model or large samples mean fewer samples.
_MOST_SAMPLES_TIMES_WEIGHTS, _MOST_INPUT_VALUES = 2.5e8, 8e5
_MOST_PRODUCTS = 30
# Relative to the weights' norm. The longer step stands clear of float32's rounding.
_SHORT_STEP, _LONG_STEP = 1e-11, 1e-2


def estimate_smoothness(recipe: Recipe, remarks: Remarks, device: str = "cpu") -> float:
    """Estimate L to two digits, from a sample of the training data."""
    recipe, size = replace(recipe, autocast=None), math.nan
    with contextlib.suppress(Exception):  # the model insists on its own type
        size = _largest_eigenvalue(recipe, device, in_float64=True)
    if not 0 < size < math.inf:
        size = _largest_eigenvalue(recipe, device, in_float64=False)
        remarks.notes.append(
            "L is a rough estimate, since the model does not run in float64 or starts on a kink."
        )
    if not 0 < size < math.inf:
        raise InputError(f"The estimate of L came out as {size}. Set task.smoothness to a number.")
    return float(f"{size:.2g}")  # more digits would mean nothing


def _largest_eigenvalue(recipe: Recipe, device: str, *, in_float64: bool) -> float:
    replica = Replica(recipe, 0, data_to_try(recipe, device))
    with replica.active():
        round_as_the_host(device)
        batches = _sample(replica)
        if not in_float64:
            return _by_long_steps(_Surface(replica, batches))
        replica.layers.double()
        torch.set_default_dtype(torch.float64)
        with torch.compiler.set_stance("force_eager"), InFloat64():
            return _by_short_steps(_Surface(replica, batches))


class _Surface:
    """The mean loss of some batches, around the replica's present weights."""

    def __init__(self, replica: Replica, batches: list[Batch]) -> None:
        self._replica, self._batches = replica, batches
        self._start = copy.deepcopy(replica.state_dict())
        weights = flat(replica.parameters)
        self.scale = max(float(weights.norm()), 1)
        # Drawn on the host, so that each device finds the same L.
        self.random_direction = torch.randn_like(weights, device="cpu").to(weights.device)

    def at(self, offset: torch.Tensor) -> tuple[float, torch.Tensor]:
        """Return the loss and its gradient at an offset from the first weights."""
        replica = self._replica
        replica.load_state_dict(self._start)  # a forward pass may have changed buffers
        views = [as_real(parameter.detach()) for parameter in replica.parameters]
        for view, part in zip(views, offset.split([each.numel() for each in views]), strict=True):
            view.add_(part.view(view.shape))
        seed_everything(0)  # the same dropout each time
        loss, gradient = loss_and_gradient(replica, self._batches)
        return float(loss), gradient


def _by_short_steps(surface: _Surface) -> float:
    """Return the largest eigenvalue, or NaN if float32 or a kink spoils the differences."""
    step = _SHORT_STEP * surface.scale
    loss, gradient = surface.at(0 * surface.random_direction)
    slope = float(gradient.norm())
    rise = surface.at(step * gradient / slope)[0] - loss
    if not math.isclose(rise / step, slope, rel_tol=0.1):
        return math.nan  # some part of the model does not feel so short a step

    def times(vector: torch.Tensor, step: float = step) -> torch.Tensor:
        return (surface.at(step * vector)[1] - gradient) / step

    size, steepest, length = _lanczos(times, surface.random_direction)
    again = float(times(steepest, step / 8).norm())
    return size if math.isclose(again, length, rel_tol=0.1) else math.nan


def _by_long_steps(surface: _Surface) -> float:
    step = _LONG_STEP * surface.scale

    def times(vector: torch.Tensor) -> torch.Tensor:
        return (surface.at(step * vector)[1] - surface.at(-step * vector)[1]) / (2 * step)

    return _lanczos(times, surface.random_direction)[0]


def _lanczos(
    times: Callable[[torch.Tensor], torch.Tensor], first: torch.Tensor
) -> tuple[float, torch.Tensor, float]:
    """Return a matrix's largest eigenvalue in size, and its longest product's direction and length.

    scipy's `eigsh` would keep twenty vectors as large as the model, where this keeps four.
    """
    vector, earlier = first / first.norm(), torch.zeros_like(first)
    steepest, longest = vector, 0.0
    diagonal, beside, sizes = list[float](), [0.0], [0.0, 0.0]
    for _ in range(_MOST_PRODUCTS):
        product = times(vector)
        if not (length := float(product.norm())) < math.inf:
            return math.nan, vector, length
        if length > longest:
            steepest, longest = vector, length
        diagonal.append(float(product @ vector))
        sizes.append(float(np.abs(eigvalsh_tridiagonal(diagonal, beside[1:])).max()))
        rest = product - diagonal[-1] * vector - beside[-1] * earlier
        beside.append(float(rest.norm()))
        if beside[-1] <= 1e-4 * sizes[-1] or sizes[-1] - sizes[-3] < 5e-3 * sizes[-1]:
            break
        vector, earlier = rest / beside[-1], vector
    return sizes[-1], steepest, longest


def _sample(replica: Replica) -> list[Batch]:
    """Return a few batches, at random where nnag sets the order, since data may be sorted."""
    weights = sum(parameter.numel() for parameter in replica.parameters)
    [first] = some_batches(replica, "train")
    values = sum(each.numel() for each in tensors_in(first.fetch())) / first.size
    most = min(_MOST_SAMPLES_TIMES_WEIGHTS / weights, _MOST_INPUT_VALUES / max(values, 1))
    wanted = min(max(int(most), _LEAST_SAMPLES), _MOST_SAMPLES)
    feed, batches = replica.feeds["train"], list[Batch]()
    size = (
        feed.split_size.batch_size
        if feed.split_size.from_loader
        else min(feed.split_size.batch_size, wanted)
    )
    for batch in replica.trainable(feed.batches(replica.device_data, size, shuffle=True)):
        batches.append(
            Batch(batch.size, partial(copy_to, replica.device_data.device, batch.fetch()))
        )
        if (len(batches) + 1) * size > wanted:
            break
    return batches
