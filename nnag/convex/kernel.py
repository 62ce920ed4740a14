"""The packed kernel: minibatch and SVRG steps of any rule, compiled once for each loss."""

import functools
import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from nnag.arrays import Floats, Integers
from nnag.convex.lanes import WIDTH, load, repeat, store
from nnag.convex.loss import Loss
from nnag.convex.randomness import ROWS, stream_key, uniform


@functools.cache
def kernel_for(loss: type[Loss]) -> Callable[..., None]:
    """The function `sampled_steps` below, with this loss's derivative inlined."""
    derivative = register_jitable(forceinline=True)(loss.derivative)

    def sampled_steps(
        state: Floats,
        factors: Floats,
        tallies: Floats,
        last_step: Floats,
        first_draw: int,
        seeds: Integers,
        batch: int,
        row_starts: Integers,
        columns: NDArray[np.uint32],
        values: Floats,
        labels: Floats,
        l2: float,
    ) -> None:
        """Take a step for each draw in place, with one trial in each lane.

        `state[seed, part, feature, lane]` has the parts x and v and, for SVRG, the snapshot and
        the data's mean gradient there. `factors[draw, :, lane]` is (mix, step, the pending w,
        a weight), and the weight times ‖g‖² is added to `tallies[seed, lane]`. Unless it is empty,
        `last_step[seed, part, feature, lane]` gets the x, v and g that the last step began with.
        The last arguments are the features in compressed sparse form, the labels and the penalty.
        """
        samples, features = len(labels), state.shape[2]
        corrected = state.shape[1] == 4
        gradient = np.zeros((features, WIDTH))
        share = 1 / batch
        watched_draw = len(factors) - 1 if len(last_step) else -1
        for index, seed in enumerate(seeds):
            key = stream_key(seed, ROWS)
            x, v = state[index, 0], state[index, 1]
            snapshot, mean = state[index, -2], state[index, -1]
            for draw in range(len(factors)):
                for member in range(batch):
                    row = np.uint64(uniform(key, (first_draw + draw) * batch + member) * samples)
                    start = np.uint64(row_starts[row])
                    end = np.uint64(row_starts[row + np.uint64(1)])
                    slope = derivative(_prediction(x, columns, values, start, end), labels[row])
                    if corrected:
                        at_snapshot = _prediction(snapshot, columns, values, start, end)
                        slope = slope - derivative(at_snapshot, labels[row])
                    slope = slope * share
                    for entry in range(start, end):
                        column = columns[entry]
                        store(gradient, column, load(gradient, column) + slope * values[entry])
                mix, step = load(factors, 4 * draw), load(factors, 4 * draw + 1)
                pending, weight = load(factors, 4 * draw + 2), load(factors, 4 * draw + 3)
                watched = draw == watched_draw
                square = repeat(0.0)
                for feature in range(features):
                    here, behind = load(x, feature), load(v, feature)
                    g = load(gradient, feature) + here * l2
                    if corrected:
                        g = g + load(mean, feature)
                    if watched:
                        store(last_step, 3 * index * features + feature, here)
                        store(last_step, (3 * index + 1) * features + feature, behind)
                        store(last_step, (3 * index + 2) * features + feature, g)
                    square = square + g * g
                    ahead = behind - pending * g
                    store(v, feature, ahead)
                    store(x, feature, here + mix * (ahead - here) - step * g)
                    store(gradient, feature, repeat(0.0))
                store(tallies, index, load(tallies, index) + weight * square)

    # Numba names compiled code after the function, and sees no edit outside the function's file.
    # A name of its own keeps one loss from getting another's code, or its own from before an edit.
    version = hashlib.sha256(Path(inspect.getfile(loss.derivative)).read_bytes()).hexdigest()[:8]
    sampled_steps.__qualname__ = f"sampled_steps_{loss.__name__}_{version}"
    return njit(cache=True, nogil=True)(sampled_steps)


@njit(forceinline=True)
def _prediction(
    point: Floats, columns: NDArray[np.uint32], values: Floats, start: int, end: int
) -> Floats:
    """One row times the point, in each lane."""
    total = repeat(0.0)
    for entry in range(start, end):
        total = total + load(point, columns[entry]) * values[entry]
    return total
