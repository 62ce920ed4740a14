"""Two ways to advance a pack's x and v. Both serve every rule, through its factors."""

import math
from abc import ABC, abstractmethod
from typing import Generic

import numpy as np
from typing_extensions import override

from nnag.arrays import Floats, Integers
from nnag.convex.elementwise import Array
from nnag.convex.gradients import GradientSource, as_rows
from nnag.convex.kernel import kernel_for
from nnag.convex.lanes import WIDTH
from nnag.convex.linear_model import LinearModel
from nnag.convex.task import Function
from nnag.methods.method import Source

_X, _V, _SNAPSHOT, _MEAN_GRADIENT = range(4)  # the parts of the kernel's state


class Stepper(ABC, Generic[Array]):
    """The iterates of a pack, by trial, seed and feature, and what is measured on them."""

    function: Function[Array]

    @abstractmethod
    def advance(self, first_draw: int, factors: Floats) -> None:
        """Take one step for each of factors[draw, (mix, step, pending w), trial]."""

    @abstractmethod
    def take_snapshot(self) -> None:
        """Make x the snapshot of SVRG."""

    @abstractmethod
    def _x(self, trials: list[int]) -> Array: ...

    @abstractmethod
    def _v(self, trials: list[int]) -> Array: ...

    def gaps(self, trials: list[int], overshoot: Floats | None = None) -> Floats:
        """At x, or at x + overshoot (x − v) for a rule that looks ahead."""
        points = self._x(trials)
        if overshoot is not None:
            ahead = self.function.array(overshoot[:, None, None])
            points = points + ahead * (points - self._v(trials))
        return self.function.numpy(self.function.gaps(as_rows(points))).reshape(len(trials), -1)

    def squared_distances(self, trials: list[int]) -> Floats:
        """‖v − x*‖²."""
        return self.function.numpy(((self._v(trials) - self.function.minimiser) ** 2).sum(-1))


class KernelStepper(Stepper[Floats]):
    """Minibatch and SVRG gradients on a CPU, in the compiled kernel."""

    def __init__(
        self, task: LinearModel, source: Source, trials: int, seeds: Integers, batch: int
    ) -> None:
        self.function = self._task = task
        self._seeds, self._batch, self._trials = seeds, batch, trials
        self._kernel = kernel_for(type(task.loss))
        parts = 4 if source is Source.SVRG else 2
        blocks = math.ceil(trials / WIDTH)
        self._state = np.zeros((blocks, len(seeds), parts, task.facts.features, WIDTH))
        self._state[:, :, [_X, _V]] = task.starts(seeds)[:, None, :, None]

    @override
    def advance(self, first_draw: int, factors: Floats) -> None:
        data = *self._task.compressed_rows, self._task.l2
        for block, state in enumerate(self._state):
            lanes = np.zeros((len(factors), 3, WIDTH))
            used = factors[:, :, block * WIDTH : (block + 1) * WIDTH]
            lanes[:, :, : used.shape[2]] = used
            self._kernel(state, lanes, first_draw, self._seeds, self._batch, *data)

    @override
    def take_snapshot(self) -> None:
        trials = list(range(self._trials))
        block, lane = np.divmod(trials, WIDTH)
        points = self._x(trials)
        gradients = self._task.gradients(as_rows(points)).reshape(points.shape)
        self._state[block, :, _SNAPSHOT, :, lane] = points
        # The kernel adds the penalty's gradient itself.
        self._state[block, :, _MEAN_GRADIENT, :, lane] = gradients - self._task.l2 * points

    def _x(self, trials: list[int]) -> Floats:
        return self._part(_X, trials)

    def _v(self, trials: list[int]) -> Floats:
        return self._part(_V, trials)

    def _part(self, part: int, trials: list[int]) -> Floats:
        block, lane = np.divmod(trials, WIDTH)
        return self._state[block, :, part, :, lane]


class ArrayStepper(Stepper[Array]):
    """Any gradient source, by whole-array operations in NumPy or on a torch device."""

    def __init__(
        self, function: Function[Array], source: GradientSource[Array], starts: Floats
    ) -> None:
        self.function = function
        self._source: GradientSource[Array] = source
        self.x: Array = function.array(starts.copy())
        self.v: Array = function.array(starts.copy())
        self._gradient_at_x: Array | None = None

    @override
    def advance(self, first_draw: int, factors: Floats) -> None:
        for offset, row in enumerate(self.function.array(factors[..., None, None])):
            mix, step, pending = row
            g = self._source.gradients(self.x, first_draw + offset, self._gradient_at_x)
            self._gradient_at_x = None
            self.v -= pending * g
            self.x += mix * (self.v - self.x) - step * g

    @override
    def take_snapshot(self) -> None:
        self._source.take_snapshot(self.x)

    @override
    def gaps(self, trials: list[int], overshoot: Floats | None = None) -> Floats:
        if overshoot is not None or len(trials) < len(self.x):
            return super().gaps(trials, overshoot)
        # The next step may need the gradient here, and it shares most of its work with the gap.
        gaps, gradients = self.function.gaps_and_gradients(as_rows(self.x))
        self._gradient_at_x = gradients.reshape(self.x.shape)
        return self.function.numpy(gaps).reshape(len(trials), -1)

    def _x(self, trials: list[int]) -> Array:
        return self.x[trials]

    def _v(self, trials: list[int]) -> Array:
        return self.v[trials]
