"""Run trials of one (r, h, w) rule side by side, and record them."""

from collections import defaultdict

import numpy as np

from nnag.arrays import Floats, Integers
from nnag.convex.elementwise import Array, library_of
from nnag.convex.gradients import GradientSource
from nnag.convex.kernel_stepper import KernelStepper
from nnag.convex.linear_model import LinearModel
from nnag.convex.recording import Recording
from nnag.convex.steppers import ArrayStepper, Stepper
from nnag.convex.task import Function
from nnag.convex.watching import SeenStep
from nnag.methods.method import Source
from nnag.methods.parameters import reshuffles
from nnag.theory.bound import Tallied, period_starts
from nnag.theory.published import PUBLISHED


def run_rule(group: list[Recording], columns: slice, device: str | None) -> None:
    """Fill in some seeds' columns, for trials that draw the same batches."""
    first = group[0]
    task, batch = first.task, first.setting.get("batch")
    noisy = any(each.setting.get("noise") for each in group)
    tallied = first.tally.what if first.tally else None
    in_kernel = not noisy and tallied is not Tallied.LEAST_GRADIENT
    if device and not first.method.cpu_only:
        _record(_array_stepper(task.on(device), group, columns), group, columns)
    elif in_kernel and batch and isinstance(task, LinearModel):
        seeds = np.array(first.seeds[columns])
        stepper = KernelStepper(task, first.method.source, len(group), seeds, first.setting)
        _record(stepper, group, columns)
    else:
        _record(_array_stepper(task, group, columns), group, columns)


def _array_stepper(
    function: Function[Array], group: list[Recording], columns: slice
) -> ArrayStepper[Array]:
    first = group[0]
    task, seeds = first.task, np.array(first.seeds[columns])
    noise = np.array([each.setting.get("noise", 0.0) for each in group])
    batch, reshuffle = first.setting.get("batch"), reshuffles(first.setting)
    source = GradientSource(function, task.facts.samples, batch, noise, seeds, reshuffle=reshuffle)
    starts = np.tile(task.starts(seeds), (len(group), 1, 1))
    return ArrayStepper(function, source, starts, first.tally.what if first.tally else None)


class _Due:
    """What is to be done once so many gradients have been drawn, by that number and by trial."""

    def __init__(self, group: list[Recording], per_step: int) -> None:
        self.gaps: dict[int, dict[int, int]] = defaultdict(dict)  # the row to fill
        self.distances: dict[int, dict[int, int]] = defaultdict(dict)
        self.windows: dict[int, list[int]] = defaultdict(list)
        self.restarts: dict[int, list[int]] = defaultdict(list)  # of a period that is recorded
        for trial, each in enumerate(group):
            # x_k is known after k − 1 steps, and v_k after k.
            for row, k in enumerate(each.steps.tolist()):
                self.gaps[(k - 1) * per_step][trial] = row
            for row, k in enumerate(each.energy_steps.tolist()):
                self.distances[k * per_step][trial] = row
            for draw in each.watch.draws if each.watch else ():
                self.windows[draw].append(trial)
            if each.tally and each.tally.what is Tallied.WEIGHTED_SQUARES:
                for start in np.unique(period_starts(each.steps, each.step_plan.period)).tolist():
                    self.restarts[start * per_step].append(trial)
        self.draws = sorted({*self.gaps, *self.distances, *self.windows, *self.restarts})


def _record(stepper: Stepper[Array], group: list[Recording], columns: slice) -> None:
    """Step from each point at which something is due to the next."""
    feed, overflowed = _FactorFeed(group), set()
    due = _Due(group, feed.rule.gradients_per_step)
    tallies: dict[int, Array] = {}
    for draws in due.draws:
        watched = due.windows.get(draws, [])
        for trial, seen in zip(watched, feed.advance(stepper, draws, watched), strict=True):
            if watch := group[trial].watch:
                watch.see(draws, columns.start, seen, feed.given(trial))
        if rows := due.distances.get(draws):
            for trial, values in zip(rows, stepper.squared_distances(list(rows)), strict=True):
                group[trial].squared_distances[rows[trial], columns] = values
        if rows := due.gaps.get(draws):
            gaps = stepper.gaps(list(rows), feed.overshoot(list(rows)))
            seconds = stepper.stopwatch.seconds / len(group) if draws else 0.0
            for trial, values in zip(rows, gaps, strict=True):
                group[trial].gaps[rows[trial], columns] = values
                group[trial].add_seconds(rows[trial], seconds)
                if not np.isfinite(values).all():
                    overflowed.add(trial)
            if group[0].tally:
                tallies[draws] = stepper.tallies(list(rows))
        for trial in due.restarts.get(draws, ()):
            stepper.clear_tally(trial)
        if len(overflowed) == len(group):
            break
    if tallies:  # all in one copy, so that they make a device wait only once
        places = [place for draws in tallies for place in due.gaps[draws].items()]
        together = library_of(tallies[0]).concatenate(list(tallies.values()))
        for (trial, row), values in zip(places, stepper.function.numpy(together), strict=True):
            group[trial].tallies[row, columns] = values


class _FactorFeed:
    """Feeds a stepper its rule's factors, a block at a time, and takes SVRG's snapshots."""

    def __init__(self, group: list[Recording]) -> None:
        method, step_plan = group[0].method, group[0].step_plan
        assert method.rule is not None
        self.rule, per_step = method.rule, method.rule.gradients_per_step
        smoothness = group[0].task.facts.smoothness
        self.factors = [
            method.factors(one.setting, smoothness, one.step_plan.period) for one in group
        ]
        self.weights = [each.tally.weights if each.tally else None for each in group]
        self.is_published = method.name in PUBLISHED
        self.periods = [each.step_plan.period * per_step for each in group]  # in draws
        self.last_draw = step_plan.steps * per_step
        self.snapshot_every = step_plan.epoch if method.source is Source.SVRG else None
        self.draws, self.block_start = 0, 0
        self.block = np.empty((0, 4, len(group)))

    def advance(self, stepper: Stepper[Array], target: int, watched: list[int]) -> list[SeenStep]:
        """Until so many gradients have been drawn in all. Returns the watched trials' last step."""
        seen: list[SeenStep] = []
        while self.draws < target:
            if self.draws == self.block_start + len(self.block):
                self.block_start, self.block = (
                    self.draws,
                    self._next_block(stepper.draws_in_a_block),
                )
            end = min(target, self.block_start + len(self.block))
            if every := self.snapshot_every:
                if self.draws % every == 0:
                    with stepper.stopwatch:
                        stepper.take_snapshot()
                end = min(end, (self.draws // every + 1) * every)
            factors = self.block[self.draws - self.block_start : end - self.block_start]
            with stepper.stopwatch:
                seen = stepper.advance(self.draws, factors, watched if end == target else [])
            self.draws = end
        return seen

    def given(self, trial: int) -> dict[str, float]:
        """The last step's coefficients, for a rule that the audit has no other way to know."""
        if self.is_published:
            return {}
        previous_k, k = _step_numbers(np.array([self.draws - 1, self.draws]), self.periods[trial])
        r, h, _ = self.factors[trial].given(k)
        w = self.factors[trial].given(previous_k)[2]
        return {"k": k, "previous_k": previous_k, "r": r, "h": h, "w": w}

    def overshoot(self, trials: list[int]) -> Floats | None:
        """Each trial's after the last step, where the rule's iterate is not the recurrence's x."""
        if not ((self.rule.looks_ahead or self.rule.share_of_v) and self.draws):
            return None
        k = [(self.draws - 1) % period + 1 for period in self.periods]
        return np.array([self.factors[trial].overshoot(k[trial]) for trial in trials])

    def _next_block(self, size: int) -> Floats:
        draws = np.arange(self.draws, min(self.draws + size, self.last_draw) + 1)
        block = np.zeros((len(draws) - 1, 4, len(self.factors)))
        for trial, (factors, period) in enumerate(zip(self.factors, self.periods, strict=True)):
            k = _step_numbers(draws, period)
            mix, step, w = factors.at(k)
            # Each draw applies the w of the one before, across a restart too.
            block[:, :3, trial] = np.stack([mix[1:], step[1:], w[:-1]], axis=1)
            if weights := self.weights[trial]:
                block[:, 3, trial] = weights(k[1:])
        return block


def _step_numbers(draws: Integers, period: int) -> Integers:
    """k at each draw, counted from 1 and from the last restart. Before the first it is 0."""
    return np.where(draws > 0, (draws - 1) % period + 1, 0)
