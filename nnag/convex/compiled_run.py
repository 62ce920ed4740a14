"""Run trials of a compiled optimizer side by side in the kernel's lanes, and record them."""

import numpy as np
from numpy.typing import NDArray

from nnag.arrays import Floats, Integers
from nnag.convex import optimizer_kernel as kernel
from nnag.convex.gradients import as_rows
from nnag.convex.lanes import WIDTH, aligned_zeros
from nnag.convex.linear_model import LinearModel
from nnag.convex.loss import Loss
from nnag.convex.losses.least_squares import LeastSquares
from nnag.convex.quadratic import Quadratic
from nnag.convex.randomness import first_orders
from nnag.convex.recording import Recording
from nnag.convex.stopwatch import Stopwatch
from nnag.convex.task import ConvexTask
from nnag.methods.compiled_optimizer import Update
from nnag.methods.parameters import reshuffles

_DRAWS_IN_A_BLOCK = 8192  # whose factors are worked out at once

_Terms = tuple[Integers, NDArray[np.uint32], Floats, Floats, Floats]  # the kernel's last arguments


def run_compiled(group: list[Recording], columns: slice) -> None:
    """Fill in some seeds' columns, for trials that draw the same batches."""
    first, stopwatch = group[0], Stopwatch()
    seeds = np.array(first.seeds[columns])
    vectors = [
        _Lanes(group[start : start + WIDTH], seeds, stopwatch)
        for start in range(0, len(group), WIDTH)
    ]
    overflowed = np.zeros(len(group), bool)
    for row, k in enumerate(first.steps.tolist()):
        for lanes in vectors:
            lanes.advance_to(k - 1)
        points = np.concatenate([lanes.points() for lanes in vectors])
        gaps = first.task.gaps(as_rows(points)).reshape(len(group), -1)
        for recording, values in zip(group, gaps, strict=True):
            recording.gaps[row, columns] = values
            recording.add_seconds(row, stopwatch.seconds / len(group))
        overflowed |= ~np.isfinite(gaps).all(axis=1)
        if overflowed.all():
            break


class _Lanes:
    """As many trials as the kernel steps at once, with their state and their factors."""

    def __init__(self, trials: list[Recording], seeds: Integers, stopwatch: Stopwatch) -> None:
        task, method, setting = trials[0].task, trials[0].method, trials[0].setting
        assert method.compiled
        self._trials, self._seeds, self._stopwatch = trials, seeds, stopwatch
        self._batch = setting.get("batch", 0)
        loss, self._terms = _as_a_sum(task)
        samples, features = task.facts.samples, task.facts.features
        one_full_row = self._batch == 1 and len(self._terms[2]) == samples * features
        update = method.compiled.update
        self._kernel = kernel.optimizer_kernel_for(loss, update, one_full_row=one_full_row)
        self._orders = first_orders(len(seeds), samples, reshuffle=reshuffles(setting))
        self._state = aligned_zeros(len(seeds), kernel.PARTS, features)
        self._state[:, kernel.X] = task.starts(seeds)[:, :, None]
        if update is Update.SCALED_RULE:
            self._state[:, kernel.MOMENTUM] = self._state[:, kernel.X]
        self._constants = aligned_zeros(kernel.ROWS_OF_CONSTANTS)
        self._factors = aligned_zeros(0, kernel.ROWS_OF_FACTORS)  # from the next draw on
        self._draws = 0

    def advance_to(self, steps: int) -> None:
        """Go on until so many steps have been taken in all."""
        while self._draws < steps:
            if not len(self._factors):
                self._work_out_factors()
            factors, self._factors = np.split(self._factors, [steps - self._draws])
            draws = self._orders, self._draws, self._seeds, self._batch
            with self._stopwatch:
                self._kernel(self._state, factors, self._constants, *draws, *self._terms)
            self._draws += len(factors)

    def points(self) -> Floats:
        """Return x by trial, seed and feature."""
        return self._state[:, kernel.X, :, : len(self._trials)].transpose(2, 0, 1)

    def _work_out_factors(self) -> None:
        """Fill in the next block. A lane without a trial keeps its zeros."""
        steps = self._trials[0].step_plan.steps
        k = np.arange(self._draws, min(self._draws + _DRAWS_IN_A_BLOCK, steps)) + 1
        self._factors = aligned_zeros(len(k), kernel.ROWS_OF_FACTORS)
        for lane, trial in enumerate(self._trials):
            given = trial.method.update_factors(
                trial.setting, trial.task.facts.smoothness, k, steps
            )
            self._factors[:, kernel.STEP, lane] = given.step
            self._factors[:, kernel.PULL, lane] = given.pull
            self._factors[:, kernel.PENDING, lane] = given.pending
            self._factors[:, kernel.CORRECTION, lane] = given.correction
            self._constants[kernel.BETA1, lane] = given.beta1
            self._constants[kernel.BETA2, lane] = given.beta2
            self._constants[kernel.EPS, lane] = given.eps
            self._constants[kernel.NOISE_LEVEL, lane] = trial.setting.get("noise", 0.0)


def _as_a_sum(task: ConvexTask) -> tuple[type[Loss], _Terms]:
    """Return a task as the kernel knows it: a loss on some rows, and a penalty on each feature."""
    if isinstance(task, LinearModel):
        penalties = np.full(task.facts.features, float(task.l2))
        return type(task.loss), (*task.compressed_rows, penalties)
    assert isinstance(task, Quadratic)  # which is all penalty, so that any loss will do
    no_rows = np.zeros(1, np.int64), np.empty(0, np.uint32), np.empty(0), np.empty(0)
    return LeastSquares, (*no_rows, task.eigenvalues.copy())  # Ray's own array is read-only
