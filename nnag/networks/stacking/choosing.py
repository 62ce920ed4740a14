"""Find out on this very device whether models can be stacked, and how many are quickest."""

import math
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import torch

from nnag.networks.feeding.feed import Batch
from nnag.networks.learner import Learner
from nnag.networks.stacking.sameness import NotStackableError
from nnag.networks.stacking.stack import Stack, stacked_model
from nnag.optim.seeding import GeneratorStates
from nnag.optim.stacked import as_parts

MOST_MODELS = 64
_LEAST_GAIN = 1.15  # over lone models, and of each doubling over the size before it
_SLOW_CPU_STEP = 0.02  # seconds. Such a step is all arithmetic, which a stack does not save.
_TIMED_STEPS, _SECONDS_TO_TIME = 5, 0.05
_MOST_OF_A_GPU = 0.4  # of its free memory, for the gradients alone
# How far a tensor may be off, as a share of its own length and of the whole gradient's. One ReLU
# that rounds to the other side of 0 stays below these, and a wrong gradient lies far above.
_TOLERANCES = {torch.float64: (1e-7, 1e-12), torch.float32: (1e-2, 1e-5)}
_AUTOCAST_TOLERANCES = 5e-2, 1e-3

MakeLearner = Callable[[int], Learner]  # a new one for a seed, to be thrown away


@dataclass(frozen=True)
class Stacking:
    """How the models of one method and batch size are best trained."""

    least: int = 1  # fewer are quicker alone
    most: int = 1
    by_seed: bool = False  # a step draws random numbers, which only one seed's models share
    reason: str = ""  # why `most` is 1

    @property
    def sentence(self) -> str:
        """Say how the models are trained, for a user who may wonder at a sweep's speed."""
        if self.most == 1:
            return f"each model is trained by itself, since {self.reason}."
        return (
            f"up to {self.most} models{' of one seed' if self.by_seed else ''} are trained as one."
        )

    def stacks(self, learners: Sequence[Learner]) -> list[Sequence[Learner]]:
        """Split learners into even groups to train together. A group of one is no stack."""
        by_seed: dict[int, list[Learner]] = {}
        for learner in learners:
            by_seed.setdefault(learner.replica.seed if self.by_seed else 0, []).append(learner)
        groups: list[Sequence[Learner]] = []
        for alike in by_seed.values():
            count = math.ceil(len(alike) / self.most)
            count = count if len(alike) // count >= self.least else len(alike)
            groups += [alike[first::count] for first in range(count)]
        return groups

    def trials_at_once(self, seeds: int) -> int:
        """Return the number of trials that fills a stack."""
        if self.by_seed:  # all its seeds' models are in memory, though they take turns
            trials = min(self.most, 4 * MOST_MODELS // seeds)
            return trials if trials >= self.least else 1
        return max(self.most // seeds, 1)


def choose(make: MakeLearner, size: int | None = None) -> Stacking:
    """Find the quickest stacks that are right. A `size` sets the largest, and nothing is timed."""
    try:
        sample = make(0)
        with sample.replica.active():
            batch = next(iter(sample.cursor.begin_epoch(0)))
            if batch.rows is None:
                raise NotStackableError("its data is read sample by sample")
            alone = 0.0 if size else _seconds(partial(_lone_gradient, sample, batch), sample)
        if alone > _SLOW_CPU_STEP and sample.replica.device_data.device == "cpu":
            raise NotStackableError("its steps are too large to gain")
        by_seed = _shares_draws(make)
        least, most = (2, size) if size else _quickest(sample, batch.rows, by_seed, alone)
        return Stacking(
            least, most, by_seed, "" if most > 1 else "a stack is no quicker on this device"
        )
    except NotStackableError as error:
        return Stacking(reason=str(error))
    except Exception as error:  # if the fault is not the stack's, the trial will report it
        cause = str(error).partition("\n")[0].partition(". ")[0].partition(" (")[0].rstrip(".")
        return Stacking(reason=f"torch cannot stack it ({cause or type(error).__name__})")


def _shares_draws(make: MakeLearner) -> bool:
    """Tell whether only models of one seed can be stacked. Raises if not even those can."""
    try:
        _check(make, seeds=(0, 1))
    except Exception:
        _check(make, seeds=(0, 0))
        return True
    return False


def _check(make: MakeLearner, seeds: tuple[int, int]) -> None:
    """Compare a stack's gradients and buffers with each model's own, and try two whole steps."""
    learners = [make(seed) for seed in seeds]
    first = learners[0].replica
    stacked_model([first])  # for its plainer refusals
    with first.active():
        batch = next(iter(learners[0].cursor.begin_epoch(0)))
        assert batch.rows is not None
        _wake([parameter for learner in learners for parameter in learner.parameters])
        drawn_from = GeneratorStates([first.device_data.device])
    model = stacked_model([learner.replica for learner in learners])
    expected = [_own_results(learner, batch, drawn_from) for learner in learners]
    # Code that reaches the first one's tensors by another way than its layers will now give NaN.
    for tensor in (*first.layers.parameters(), *first.layers.buffers()):
        if tensor.is_floating_point():
            tensor.data = torch.full_like(tensor, math.nan)
    with first.active():
        drawn_from.restore()
        _, gradients = model.gradients(
            batch.rows if seeds[0] == seeds[1] else batch.rows.expand(2, -1)
        )
    own, whole = _AUTOCAST_TOLERANCES if first.recipe.autocast else _TOLERANCES[gradients.dtype]
    for index, (row, wanted) in enumerate(zip(gradients, expected, strict=True)):
        buffers = [model.others[name][index] for name, _ in first.layers.named_buffers()]
        for ours, theirs in zip([*as_parts(row, first.parameters), *buffers], wanted, strict=True):
            error = (ours.double() - theirs.double()).norm()
            if not error <= own * theirs.double().norm() + whole * row.norm():
                raise NotStackableError("its gradient or a buffer comes out differently in a stack")
    learners = [make(seed) for seed in seeds]
    Stack(learners).train_to(sys.maxsize, most_steps=2)


def _wake(weights: list[torch.Tensor]) -> None:
    """Open any gate that starts near 0, which would hide all behind it from the comparison."""
    for weight in (weight.detach() for weight in weights if weight.numel()):
        if weight.abs().max() < 0.01 and weight.max() == weight.min():
            weight.normal_(std=0.1)


def _own_results(learner: Learner, batch: Batch, drawn_from: GeneratorStates) -> list[torch.Tensor]:
    """Return a lone model's gradient for each weight, and then each buffer."""
    with learner.replica.active():
        drawn_from.restore()
        _lone_gradient(learner, batch)
    gradients = [parameter.grad for parameter in learner.parameters if parameter.grad is not None]
    if len(gradients) < len(learner.parameters) or any(g.is_sparse for g in gradients):
        raise NotStackableError("a weight gets a sparse gradient, or none")
    return [each.clone() for each in (*gradients, *learner.replica.layers.buffers())]


def _quickest(sample: Learner, rows: torch.Tensor, by_seed: bool, alone: float) -> tuple[int, int]:
    """Return the least and the best size, by doubling the stack until that no longer pays."""
    least, best, before = 0, 1, math.inf
    on_gpu = sample.replica.device_data.device.startswith("cuda")
    room = _MOST_OF_A_GPU * torch.cuda.mem_get_info()[0] if on_gpu else math.inf
    for size in (2**power for power in range(1, MOST_MODELS.bit_length())):
        try:
            model = stacked_model([sample.replica] * size)
            some = rows if by_seed else rows.repeat(size, 1)
            with sample.replica.active():
                each = _seconds(partial(model.gradients, some), sample) / size
        except (torch.OutOfMemoryError, MemoryError):
            break
        if each * _LEAST_GAIN > before or (on_gpu and torch.cuda.max_memory_allocated() > room):
            break
        if each * _LEAST_GAIN < alone:
            least, best = least or size, size
        before = each
    return least or 1, best


def _lone_gradient(learner: Learner, batch: Batch) -> None:
    learner.replica.layers.zero_grad()
    learner.replica.loss_of(batch).backward()


def _seconds(step: Callable[[], object], learner: Learner) -> float:
    """Time the quickest of a few calls, after one to warm up. Other work only slows a call."""
    device, times = torch.device(learner.replica.device_data.device), list[float]()
    while len(times) < 3 or (len(times) <= _TIMED_STEPS and sum(times[1:]) < _SECONDS_TO_TIME):
        began = time.perf_counter()
        step()
        if device.type == "cuda":
            torch.cuda.synchronize(device)
        times.append(time.perf_counter() - began)
    return min(times[1:])
