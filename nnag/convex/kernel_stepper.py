"""A pack's state in the packed kernel's lanes."""

import math

import numpy as np
from typing_extensions import override

from nnag.arrays import Floats, Integers
from nnag.convex.drift import plan_drift, round_as_dense
from nnag.convex.gradients import as_rows
from nnag.convex.kernel import kernel_for
from nnag.convex.lanes import WIDTH, aligned_zeros
from nnag.convex.lazy_kernel import lazy_kernel_for
from nnag.convex.linear_model import LinearModel
from nnag.convex.randomness import first_orders
from nnag.convex.steppers import DRAWS_IN_A_BLOCK, Stepper
from nnag.convex.stopwatch import Stopwatch
from nnag.convex.watching import SeenStep
from nnag.methods.method import Source
from nnag.methods.parameters import Setting, reshuffles

X, V, SUM, SNAPSHOT, MEAN_GRADIENT = 0, 1, 2, -2, -1  # the parts of the kernel's state
_PARTS = {Source.MINIBATCH: 2, Source.SAGA: 3, Source.SVRG: 4}
_MOST_DRAWS_IN_A_BLOCK = 32_768
# A dense step is so quick that asking a rule for fewer factors at a time would show.
_DRAWS_IN_A_DENSE_BLOCK = 16_384
# What a lazy step costs, for itself and for each entry, in features of a dense one.
_LAZY_STEP, _LAZY_ENTRY = 40, 2


def takes_lazy_steps(task: LinearModel, source: Source, batch: int) -> bool:
    """Whether it is quicker to visit only the coordinates that a batch has entries in."""
    entries = batch * len(task.compressed_rows[2]) / task.facts.samples
    return source is not Source.SAGA and task.facts.features > _LAZY_STEP + _LAZY_ENTRY * entries


class KernelStepper(Stepper[Floats]):
    """Minibatch, SVRG and SAGA gradients on a CPU, in the compiled kernel."""

    def __init__(
        self,
        task: LinearModel,
        source: Source,
        trials: int,
        seeds: Integers,
        setting: Setting,
        *,
        with_sum: bool = False,
    ) -> None:
        """`setting` says how all the trials draw their batches. `with_sum` is for Katyusha."""
        self.function = self._task = task
        self.stopwatch = Stopwatch()
        self._seeds, self._batch, self._trials = seeds, setting["batch"], list(range(trials))
        self._is_lazy = not with_sum and takes_lazy_steps(task, source, self._batch)
        parts = _PARTS[source] + (1 if with_sum else 0)
        if self._is_lazy:  # each call ends by visiting every coordinate, so calls are made longer
            self._kernel = lazy_kernel_for(type(task.loss))
            wanted = task.facts.features // 4
            self.draws_in_a_block = min(max(wanted, DRAWS_IN_A_BLOCK), _MOST_DRAWS_IN_A_BLOCK)
        else:
            is_full = len(task.compressed_rows[2]) == task.facts.samples * task.facts.features
            one_full_row = is_full and self._batch == 1
            self._kernel = kernel_for(type(task.loss), parts, one_full_row=one_full_row)
            self.draws_in_a_block = _DRAWS_IN_A_DENSE_BLOCK
        blocks, samples, starts = math.ceil(trials / WIDTH), task.facts.samples, task.starts(seeds)
        self._state = aligned_zeros(blocks, len(seeds), parts, task.facts.features)
        self._state[:, :, [X, V]] = starts[:, None, :, None]
        self._tallies = np.zeros((blocks, len(seeds), WIDTH))
        self._orders = [
            first_orders(len(seeds), samples, reshuffle=reshuffles(setting)) for _ in range(blocks)
        ]
        self._tables = np.empty(
            (blocks, len(seeds), samples if source is Source.SAGA else 0, WIDTH)
        )
        if source is Source.SAGA:
            with self.stopwatch:  # its passes count this too
                slopes = task.loss.derivative(task.rows @ starts.T, task.labels[:, None])
                self._tables[:] = slopes.T[:, :, None]
                self._state[:, :, MEAN_GRADIENT] = (task.rows.T @ slopes).T[:, :, None] / samples

    @override
    def advance(self, first_draw: int, factors: Floats, watched: list[int]) -> list[SeenStep]:
        blocks, seeds, _, features, _ = self._state.shape
        last_step = np.empty((blocks, seeds if watched else 0, 3, features, WIDTH))
        draws = first_draw, self._seeds, self._batch
        data = *self._task.compressed_rows, self._task.l2
        for block, state in enumerate(self._state):
            lanes = np.zeros((len(factors), 4, WIDTH))
            used = factors[:, :, block * WIDTH : (block + 1) * WIDTH]
            lanes[:, :, : used.shape[2]] = used
            own = plan_drift(lanes, self._task.l2) if self._is_lazy else [self._tables[block]]
            kept = self._tallies[block], last_step[block]
            self._kernel(state, lanes, *kept, *own, self._orders[block], *draws, *data)
            if self._is_lazy and watched:
                round_as_dense(state, last_step[block], lanes[-1], self._task.l2)
        if not watched:
            return []
        return self._seen(watched, *(_part(last_step, part, watched) for part in range(3)))

    @override
    def tallies(self, trials: list[int]) -> Floats:
        block, lane = np.divmod(trials, WIDTH)
        return self._tallies[block, :, lane]

    @override
    def clear_tally(self, trial: int) -> None:
        self._tallies[trial // WIDTH, :, trial % WIDTH] = 0

    @override
    def take_snapshot(self) -> None:
        self.set_snapshot(self.part(X))

    def set_snapshot(self, points: Floats) -> None:
        """Correct the gradients from now on by those at points[trial, seed, feature]."""
        gradients = self._task.gradients(as_rows(points)).reshape(points.shape)
        self.set_part(SNAPSHOT, points)
        # The kernel adds the penalty's gradient itself.
        self.set_part(MEAN_GRADIENT, gradients - self._task.l2 * points)

    def part(self, part: int) -> Floats:
        """A copy of one part of the state, by trial, seed and feature."""
        return _part(self._state, part, self._trials)

    def set_part(self, part: int, values: Floats | float) -> None:
        """The reverse of `part`."""
        block, lane = np.divmod(self._trials, WIDTH)
        self._state[block, :, part, :, lane] = values

    def _x(self, trials: list[int]) -> Floats:
        return _part(self._state, X, trials)

    def _v(self, trials: list[int]) -> Floats:
        return _part(self._state, V, trials)


def _part(lanes: Floats, part: int, trials: list[int]) -> Floats:
    """From the kernel's lanes[block, seed, part, feature, lane], by trial, seed and feature."""
    block, lane = np.divmod(trials, WIDTH)
    return lanes[block, :, part, :, lane]
