"""Run trials of one (r, h, w) rule side by side, and record them."""

from collections import defaultdict

import numpy as np

from nnag.arrays import Floats
from nnag.convex.elementwise import Array
from nnag.convex.gradients import GradientSource
from nnag.convex.linear_model import LinearModel
from nnag.convex.recording import Recording
from nnag.convex.steppers import ArrayStepper, KernelStepper, Stepper
from nnag.convex.task import Function
from nnag.methods.method import Source

_DRAWS_IN_A_BLOCK = 4096


def run_rule(group: list[Recording], columns: slice, device: str | None) -> None:
    """Fill in some seeds' columns, for trials that have the same batch size."""
    first = group[0]
    task, batch = first.task, first.setting.get("batch")
    noisy = any(each.setting.get("noise") for each in group)
    if device:
        _record(_array_stepper(task.on(device), group, columns), group, columns)
    elif batch and not noisy and isinstance(task, LinearModel):
        seeds = np.array(first.seeds[columns])
        _record(KernelStepper(task, first.method.source, len(group), seeds, batch), group, columns)
    else:
        _record(_array_stepper(task, group, columns), group, columns)


def _array_stepper(
    function: Function[Array], group: list[Recording], columns: slice
) -> ArrayStepper[Array]:
    first = group[0]
    task, seeds = first.task, np.array(first.seeds[columns])
    noise = np.array([each.setting.get("noise", 0.0) for each in group])
    source = GradientSource(function, task.facts.samples, first.setting.get("batch"), noise, seeds)
    return ArrayStepper(function, source, np.tile(task.starts(seeds), (len(group), 1, 1)))


def _record(stepper: Stepper[Array], group: list[Recording], columns: slice) -> None:
    """Step from each recorded point to the next."""
    # Keyed by the number of steps taken: x_k is known after k − 1 of them, and v_k after k.
    gaps_due: dict[int, dict[int, int]] = defaultdict(dict)
    distances_due: dict[int, dict[int, int]] = defaultdict(dict)
    for trial, each in enumerate(group):
        for row, k in enumerate(each.steps.tolist()):
            gaps_due[k - 1][trial] = row
        for row, k in enumerate(each.energy_steps.tolist()):
            distances_due[k][trial] = row

    feed, overflowed = _FactorFeed(group), set()
    for steps in sorted(gaps_due.keys() | distances_due.keys()):
        feed.advance(stepper, steps)
        if due := distances_due.get(steps):
            for trial, values in zip(due, stepper.squared_distances(list(due)), strict=True):
                group[trial].squared_distances[due[trial], columns] = values
        if due := gaps_due.get(steps):
            gaps = stepper.gaps(list(due), feed.overshoot(list(due)))
            for trial, values in zip(due, gaps, strict=True):
                group[trial].gaps[due[trial], columns] = values
                if not np.isfinite(values).all():
                    overflowed.add(trial)
        if len(overflowed) == len(group):
            return


class _FactorFeed:
    """Feeds a stepper its rule's factors, a block at a time, and takes SVRG's snapshots."""

    def __init__(self, group: list[Recording]) -> None:
        method, clock = group[0].method, group[0].clock
        assert method.rule is not None
        self.rule, per_step = method.rule, method.rule.gradients_per_step
        smoothness = group[0].task.facts.smoothness
        self.factors = [method.factors(one.setting, smoothness, one.clock.period) for one in group]
        self.periods = [each.clock.period * per_step for each in group]  # in draws
        self.last_draw = clock.steps * per_step
        self.snapshot_every = clock.epoch if method.source is Source.SVRG else None
        self.draws, self.block_start = 0, 0
        self.block = np.empty((0, 3, len(group)))

    def advance(self, stepper: Stepper[Array], steps: int) -> None:
        """Until so many steps have been taken in all."""
        target = steps * self.rule.gradients_per_step
        while self.draws < target:
            if self.draws == self.block_start + len(self.block):
                self.block_start, self.block = self.draws, self._next_block()
            end = min(target, self.block_start + len(self.block))
            if every := self.snapshot_every:
                if self.draws % every == 0:
                    stepper.take_snapshot()
                end = min(end, (self.draws // every + 1) * every)
            factors = self.block[self.draws - self.block_start : end - self.block_start]
            stepper.advance(self.draws, factors)
            self.draws = end

    def overshoot(self, trials: list[int]) -> Floats | None:
        """The last step's r, where the rule's iterate is not the recurrence's x."""
        if not (self.rule.looks_ahead and self.draws):
            return None
        mix = self.block[self.draws - self.block_start - 1, 0, trials]
        return mix / (1 - mix)

    def _next_block(self) -> Floats:
        draws = np.arange(self.draws, min(self.draws + _DRAWS_IN_A_BLOCK, self.last_draw) + 1)
        block = np.empty((len(draws) - 1, 3, len(self.factors)))
        for trial, (factors, period) in enumerate(zip(self.factors, self.periods, strict=True)):
            mix, step, w = factors.at(np.where(draws > 0, (draws - 1) % period + 1, 0))
            # Each draw applies the w of the one before, across a restart too.
            block[:, :, trial] = np.stack([mix[1:], step[1:], w[:-1]], axis=1)
        return block
