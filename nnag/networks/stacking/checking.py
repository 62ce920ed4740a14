"""Check on this very device that a stack gives what its models would give alone."""

import contextlib
import math
import sys
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch

from nnag.networks.feeding.feed import Batch
from nnag.networks.feeding.whole import as_table_pass
from nnag.networks.float64 import InFloat64
from nnag.networks.isolation.process import without_tf32
from nnag.networks.learner import Learner
from nnag.networks.replica import Replica
from nnag.networks.stacking.sameness import NotStackableError
from nnag.networks.stacking.stack import Stack, stacked_model
from nnag.optim.seeding import GeneratorStates
from nnag.optim.stacked import as_parts

# How far a tensor may be off, as a share of its own length and of the whole gradient's. A wrong
# gradient lies far above these. In a deep model, so can one ReLU that rounds to the other side.
_TOLERANCES = {torch.float64: (1e-7, 1e-12), torch.float32: (1e-2, 1e-5)}
_AUTOCAST_TOLERANCES = 5e-2, 1e-3
# Such a ReLU does not show in the loss, and another dropout mask does.
_LOSS_TOLERANCE, _AUTOCAST_LOSS_TOLERANCE = 1e-4, 1e-2

MakeLearner = Callable[[int], Learner]  # a new one for a seed, to be thrown away


class _Agreement(NamedTuple):
    of_tensors: bool  # every gradient and buffer
    of_losses: bool


def shares_draws(make: MakeLearner) -> bool:
    """Tell whether only models of one seed can be stacked. Raises if not even those can."""
    # Models of one seed share their rows, which takes other kernels. Any pack may have such models.
    _check(make, seeds=(0, 0))
    try:
        _check(make, seeds=(0, 1))
    except Exception:
        return True
    return False


def _check(make: MakeLearner, seeds: tuple[int, int]) -> None:
    """Compare a stack's gradients and buffers with each model's own, and try two whole steps.

    Deep models are stacked on a GPU alone. If only their gradients differ, rounding may be the
    cause, so float64 decides there with its far smaller tolerance.
    """
    learners = [make(seed) for seed in seeds]
    on_gpu = _is_on_gpu(learners[0].replica)
    agreement = _compare(learners, in_float64=False)
    del learners
    agrees = agreement.of_tensors
    if not agrees and on_gpu and agreement.of_losses:
        with contextlib.suppress(Exception):  # the model insists on its own type
            agrees = _compare([make(seed) for seed in seeds], in_float64=True).of_tensors
    if not agrees:
        raise NotStackableError("its gradient or a buffer comes out differently in a stack")
    learners = [make(seed) for seed in seeds]
    Stack(learners).train_to(sys.maxsize, most_steps=2)
    _try_smallest_batch(learners)


def _compare(learners: list[Learner], *, in_float64: bool) -> _Agreement:
    """Take the first batch's gradients alone and in a stack. The learners are spoilt by it."""
    first = learners[0].replica
    for learner in learners if in_float64 else ():
        learner.replica.layers.double()
    stacked_model([first])  # for its plainer refusals
    with first.active():
        batch = next(iter(learners[0].cursor.begin_epoch(0)))
        _wake([parameter for learner in learners for parameter in learner.parameters])
        drawn_from = GeneratorStates([first.device_data.device])
    model = stacked_model([learner.replica for learner in learners])
    own_losses, expected = [], []
    for learner in learners:
        with _comparably(learner.replica, in_float64):
            drawn_from.restore()
            own_losses.append(lone_gradient(learner, batch).item())
        expected.append(_gradients_and_buffers(learner))
    # Code that reaches the first one's tensors by another way than its layers will now give NaN.
    for tensor in (*first.layers.parameters(), *first.layers.buffers()):
        if tensor.is_floating_point():
            tensor.data = torch.full_like(tensor, math.nan)
    with _comparably(first, in_float64):
        drawn_from.restore()
        losses, gradients = model.gradients(_rows_for(learners, batch))

    in_autocast = first.recipe.autocast and not in_float64
    own, whole = _AUTOCAST_TOLERANCES if in_autocast else _TOLERANCES[gradients.dtype]
    agree = []
    for index, (row, wanted) in enumerate(zip(gradients, expected, strict=True)):
        buffers = [model.others[name][index] for name, _ in first.layers.named_buffers()]
        floor = whole * row.norm()
        for ours, theirs in zip([*as_parts(row, first.parameters), *buffers], wanted, strict=True):
            error = (ours.double() - theirs.double()).norm()
            agree.append(bool(error <= own * theirs.double().norm() + floor))
    tolerance = _AUTOCAST_LOSS_TOLERANCE if in_autocast else _LOSS_TOLERANCE
    pairs = zip(losses.tolist(), own_losses, strict=True)
    return _Agreement(all(agree), all(math.isclose(*pair, rel_tol=tolerance) for pair in pairs))


def _try_smallest_batch(learners: list[Learner]) -> None:
    """Take a gradient on a pass's short batch, since a single sample has kernels of its own."""
    first = learners[0].replica
    with first.active():
        one_pass = learners[0].cursor.begin_epoch(0)
        table = as_table_pass(one_pass, skips_single=first.recipe.skips_single)
        assert table
        if min(table.sizes) < max(table.sizes):
            smallest = next(table.after(table.sizes.index(min(table.sizes))))
            model = stacked_model([learner.replica for learner in learners])
            model.gradients(_rows_for(learners, smallest))


def lone_gradient(learner: Learner, batch: Batch) -> torch.Tensor:
    """Put a model's own gradient in its weights' `.grad`, and return its loss."""
    learner.replica.layers.zero_grad()
    loss = learner.replica.loss_of(batch)
    loss.backward()
    return loss


@contextlib.contextmanager
def _comparably(replica: Replica, in_float64: bool) -> Iterator[None]:
    """Run a replica's code without a GPU's TF32, whose rounding differs from kernel to kernel."""
    with replica.active(), contextlib.ExitStack() as stack:
        if _is_on_gpu(replica):
            stack.enter_context(without_tf32())
        if in_float64:
            torch.set_default_dtype(torch.float64)
            stack.enter_context(InFloat64())
        yield


def _is_on_gpu(replica: Replica) -> bool:
    return replica.device_data.device.startswith("cuda")


def _rows_for(learners: list[Learner], batch: Batch) -> torch.Tensor:
    assert batch.rows is not None
    has_one_seed = learners[0].replica.seed == learners[1].replica.seed
    return batch.rows if has_one_seed else batch.rows.expand(2, -1)


def _wake(weights: list[torch.Tensor]) -> None:
    """Open any gate that starts near 0, which would hide all behind it from the comparison."""
    for weight in (weight.detach() for weight in weights if weight.numel()):
        if weight.abs().max() < 0.01 and weight.max() == weight.min():
            weight.normal_(std=0.1)


def _gradients_and_buffers(learner: Learner) -> list[torch.Tensor]:
    gradients = [parameter.grad for parameter in learner.parameters if parameter.grad is not None]
    if len(gradients) < len(learner.parameters) or any(g.is_sparse for g in gradients):
        raise NotStackableError("a weight gets a sparse gradient, or none")
    return [each.clone() for each in (*gradients, *learner.replica.layers.buffers())]
