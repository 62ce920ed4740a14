"""The packed kernel: minibatch, SVRG and SAGA steps of any rule, compiled once for each loss."""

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
from nnag.convex.randomness import ROWS, next_row, stream_key


@functools.cache
def kernel_for(loss: type[Loss]) -> Callable[..., None]:
    """The function `sampled_steps` below, with this loss's derivative inlined."""
    derivative = register_jitable(forceinline=True)(loss.derivative)

    def sampled_steps(
        state: Floats,
        factors: Floats,
        tallies: Floats,
        last_step: Floats,
        tables: Floats,
        orders: NDArray[np.uint32],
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

        `state[seed, part, feature, lane]` has these parts, where the mean is the data's mean
        gradient at the snapshot, or over SAGA's table:

            minibatch   x, v
            SAGA        x, v, mean
            SVRG        x, v, snapshot, mean
            Katyusha    x, v, weighted sum of the points x − mix·w·g, snapshot, mean

        `factors[draw, :, lane]` is (mix, step, the pending w, a weight), and the weight times ‖g‖²
        is added to `tallies[seed, lane]`. Unless it is empty, `last_step[seed, part, feature,
        lane]` gets the x, v and g that the last step began with. For SAGA, `tables[seed, sample,
        lane]` is the loss's derivative when the sample was last drawn. `orders` is `next_row`'s.
        The last arguments are the features in compressed sparse form, the labels and the penalty.
        """
        samples, features = len(labels), state.shape[2]
        parts = state.shape[1]
        has_mean, has_table, has_snapshot, has_sum = parts > 2, parts == 3, parts > 3, parts == 5
        drawn_rows = np.empty(batch if has_table else 0, np.uint64)
        drawn_slopes = np.empty((len(drawn_rows), WIDTH))
        gradient = np.zeros((features, WIDTH))
        share = 1 / batch
        watched_draw = len(factors) - 1 if len(last_step) else -1
        for index, seed in enumerate(seeds):
            key = stream_key(seed, ROWS)
            x, v = state[index, 0], state[index, 1]
            snapshot, mean = state[index, -2], state[index, -1]
            total, table = state[index, 2 if has_sum else 0], tables[index]
            for draw in range(len(factors)):
                for member in range(batch):
                    position = (first_draw + draw) * batch + member
                    row = next_row(key, position, samples, orders, index)
                    start = np.uint64(row_starts[row])
                    end = np.uint64(row_starts[row + np.uint64(1)])
                    slope = derivative(_prediction(x, columns, values, start, end), labels[row])
                    if has_table:
                        drawn_rows[member] = row
                        store(drawn_slopes, member, slope)
                        slope = slope - load(table, row)
                    if has_snapshot:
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
                    if has_mean:
                        g = g + load(mean, feature)
                    if watched:
                        store(last_step, 3 * index * features + feature, here)
                        store(last_step, (3 * index + 1) * features + feature, behind)
                        store(last_step, (3 * index + 2) * features + feature, g)
                    if has_sum:
                        descended = here - mix * pending * g
                        store(total, feature, load(total, feature) + weight * descended)
                    square = square + g * g
                    ahead = behind - pending * g
                    store(v, feature, ahead)
                    store(x, feature, here + mix * (ahead - here) - step * g)
                    store(gradient, feature, repeat(0.0))
                store(tallies, index, load(tallies, index) + weight * square)
                # Only now, since a batch may hold a sample twice, and both need its old entry.
                for member, row in enumerate(drawn_rows):
                    change = (load(drawn_slopes, member) - load(table, row)) * (1 / samples)
                    store(table, row, load(drawn_slopes, member))
                    for entry in range(row_starts[row], row_starts[row + np.uint64(1)]):
                        column = columns[entry]
                        store(mean, column, load(mean, column) + change * values[entry])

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
