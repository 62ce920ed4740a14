"""Find out on this very device whether models can be stacked, and how many are quickest."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import torch

from nnag.networks.gpu_memory import memory_left
from nnag.networks.learner import Learner
from nnag.networks.stacking.checking import MakeLearner, lone_gradient, shares_draws
from nnag.networks.stacking.sameness import NotStackableError
from nnag.networks.stacking.stack import stacked_model

MOST_MODELS = 64
_LEAST_GAIN = 1.15  # over lone models, and of each doubling over the size before it
_SLOW_CPU_STEP = 0.02  # seconds. Such a step is all arithmetic, which a stack does not save.
_TIMED_STEPS, _SECONDS_TO_TIME = 5, 0.05
_MOST_OF_A_GPU = 0.4  # of the memory that is left to this process, for the gradients alone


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
        if sample.replica.recipe.speed.compile:
            raise NotStackableError("`task.compile` is on, and torch cannot stack a compiled model")
        with sample.replica.active():
            batch = next(iter(sample.cursor.begin_epoch(0)))
            if batch.rows is None:
                raise NotStackableError("its data is read sample by sample")
            alone = 0.0 if size else _seconds(partial(lone_gradient, sample, batch), sample)
        if alone > _SLOW_CPU_STEP and sample.replica.device_data.device == "cpu":
            raise NotStackableError("its steps are too large to gain")
        by_seed = shares_draws(make)
        least, most = (2, size) if size else _quickest(sample, batch.rows, by_seed, alone)
        return Stacking(least, most, by_seed)
    except NotStackableError as error:
        return Stacking(reason=str(error))
    except Exception as error:  # if the fault is not the stack's, the trial will report it
        cause = str(error).partition("\n")[0].partition(". ")[0].partition(" (")[0].rstrip(".")
        return Stacking(reason=f"torch cannot stack it ({cause or type(error).__name__})")


def _quickest(sample: Learner, rows: torch.Tensor, by_seed: bool, alone: float) -> tuple[int, int]:
    """Return the least and the best size, by doubling the stack until that no longer pays."""
    sizes, before = [], math.inf
    reason = "a stack is no quicker on this device"
    for size in (2**power for power in range(1, MOST_MODELS.bit_length())):
        try:
            with _within_its_room(sample.replica.device_data.device):
                each = _seconds_for_each(sample, rows if by_seed else rows.repeat(size, 1), size)
        except (torch.OutOfMemoryError, MemoryError):
            reason = "no stack that is quicker fits in its memory"
            break
        if each * _LEAST_GAIN > before:
            break
        if each * _LEAST_GAIN < alone:
            sizes.append(size)
        before = each
    if not sizes:
        raise NotStackableError(reason)
    return sizes[0], sizes[-1]


@contextlib.contextmanager
def _within_its_room(device: str) -> Iterator[None]:
    """Raise MemoryError if the block takes more of a GPU than a stack may.

    torch's record of the peak begins anew before and after, so a tryout is no part of a trial's.
    """
    if not device.startswith("cuda"):
        yield
        return
    most = torch.cuda.memory_allocated(device) + _MOST_OF_A_GPU * memory_left(device)
    torch.cuda.reset_peak_memory_stats(device)
    try:
        yield
        if torch.cuda.max_memory_allocated(device) > most:
            raise MemoryError
    finally:
        torch.cuda.reset_peak_memory_stats(device)


def _seconds_for_each(sample: Learner, rows: torch.Tensor, size: int) -> float:
    model = stacked_model([sample.replica] * size)
    with sample.replica.active():
        return _seconds(partial(model.gradients, rows), sample) / size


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
