"""Run a pack: several settings of one method, over the same seeds."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nnag.arrays import Floats, Integers
from nnag.convex.lanes import WIDTH
from nnag.convex.logistic import Logistic
from nnag.convex.recording import Recording
from nnag.convex.steppers import FullStepper, FusedStepper, Stepper, TorchStepper
from nnag.convex.task import ConvexTask
from nnag.methods.budget import Budget, clock_for
from nnag.methods.catalogue import Method, Source
from nnag.methods.parameters import Setting
from nnag.trace import Trace

_VALUES_IN_AN_ITERATE = 2**22  # 32 MB; more seeds than fit are run in turns
_DRAWS_IN_A_BLOCK = 4096


def run_pack(
    task: ConvexTask,
    method: Method,
    settings: Sequence[Setting],
    budget: Budget,
    seeds: range,
    device: str | None = None,
) -> list[Trace]:
    """A trace for each setting. With a `device` the steps are taken by torch."""
    recordings = []
    by_batch: dict[int | None, list[Recording]] = defaultdict(list)
    for setting in settings:
        clock = clock_for(budget, method, setting, task.facts.samples)
        recordings.append(Recording(method, setting, clock, task.facts, seeds))
        by_batch[setting.get("batch")].append(recordings[-1])

    start_distances = np.empty(len(seeds))
    turn = max(_VALUES_IN_AN_ITERATE // (max(len(settings), WIDTH) * task.facts.features), 1)
    with np.errstate(all="ignore"):  # overflow is a result
        for first in range(0, len(seeds), turn):
            columns = slice(first, first + turn)
            some = np.array(seeds[columns])
            start_distances[columns] = ((task.starts(some) - task.minimiser) ** 2).sum(axis=1)
            for group in by_batch.values():
                _record(_stepper(task, group, some, device), group, columns)
        return [each.trace(_variance(task, each.setting), start_distances) for each in recordings]


def _variance(task: ConvexTask, setting: Setting) -> float:
    if "batch" in setting:
        assert isinstance(task, Logistic)
        return task.sample_variance / setting["batch"]
    return float(task.facts.features * np.float64(setting["noise"]) ** 2)


def _stepper(
    task: ConvexTask, group: list[Recording], seeds: Integers, device: str | None
) -> Stepper:
    noise = np.array([each.setting.get("noise", 0.0) for each in group])
    batch = group[0].setting.get("batch")
    if device:
        return TorchStepper(task, noise, seeds, batch, device)
    if batch is None:
        return FullStepper(task, noise, seeds)
    assert isinstance(task, Logistic)
    return FusedStepper(task, group[0].method.source, len(group), seeds, batch)


def _record(stepper: Stepper, group: list[Recording], columns: slice) -> None:
    """Step from each recorded point to the next."""
    # Keyed by the number of steps taken: x_k is known after k − 1 of them, and v_k after k.
    gaps_due: dict[int, dict[int, int]] = defaultdict(dict)
    distances_due: dict[int, dict[int, int]] = defaultdict(dict)
    for trial, each in enumerate(group):
        for row, k in enumerate(each.steps.tolist()):
            gaps_due[k - 1][trial] = row
        for row, k in enumerate(each.energy_steps.tolist()):
            distances_due[k][trial] = row

    driver, overflowed = _Driver(stepper, group), set()
    for steps in sorted(gaps_due.keys() | distances_due.keys()):
        driver.advance_to(steps)
        if due := distances_due.get(steps):
            for trial, values in zip(due, stepper.squared_distances(list(due)), strict=True):
                group[trial].squared_distances[due[trial], columns] = values
        if due := gaps_due.get(steps):
            trials = list(due)
            for trial, values in zip(
                due, stepper.gaps(trials, driver.overshoot(trials)), strict=True
            ):
                group[trial].gaps[due[trial], columns] = values
                if not np.isfinite(values).all():
                    overflowed.add(trial)
        if len(overflowed) == len(group):
            return


class _Driver:
    """Feeds a stepper its rule's factors, a block at a time, and takes SVRG's snapshots."""

    def __init__(self, stepper: Stepper, group: list[Recording]) -> None:
        method = group[0].method
        assert method.rule is not None
        self.stepper, self.group, self.rule = stepper, group, method.rule
        self.snapshot_every = group[0].clock.epoch if method.source is Source.SVRG else None
        self.draws, self.block_start = 0, 0
        self.block = np.empty((0, 3, len(group)))

    def advance_to(self, steps: int) -> None:
        target = steps * self.rule.gradients_per_step
        while self.draws < target:
            if self.draws == self.block_start + len(self.block):
                self.block_start, self.block = self.draws, self._next_block()
            end = min(target, self.block_start + len(self.block))
            if every := self.snapshot_every:
                if self.draws % every == 0:
                    self.stepper.take_snapshot()
                end = min(end, (self.draws // every + 1) * every)
            factors = self.block[self.draws - self.block_start : end - self.block_start]
            self.stepper.advance(self.draws, factors)
            self.draws = end

    def overshoot(self, trials: list[int]) -> Floats | None:
        """The last step's r, where the rule's iterate is not the recurrence's x."""
        if not (self.rule.looks_ahead and self.draws):
            return None
        mix = self.block[self.draws - self.block_start - 1, 0, trials]
        return mix / (1 - mix)

    def _next_block(self) -> Floats:
        per_step = self.rule.gradients_per_step
        end = min(self.draws + _DRAWS_IN_A_BLOCK, self.group[0].clock.steps * per_step)
        draws = np.arange(self.draws, end + 1)
        block = np.empty((len(draws) - 1, 3, len(self.group)))
        for trial, each in enumerate(self.group):
            k = np.where(draws > 0, (draws - 1) % (each.clock.period * per_step) + 1, 0)
            mix, step, w = self.rule.factors(k.astype(float), each.setting, each.facts.smoothness)
            # Each draw applies the w of the one before, across a restart too.
            block[:, :, trial] = np.stack([mix[1:], step[1:], w[:-1]], axis=1)
        return block
