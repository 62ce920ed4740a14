"""The packed kernel: minibatch, SVRG and SAGA steps of any rule, compiled for each loss."""

import functools
from collections.abc import Callable

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from nnag.arrays import Floats, Integers
from nnag.convex.compiling import compiled
from nnag.convex.lanes import WIDTH, load, repeat, store
from nnag.convex.loss import Loss
from nnag.convex.randomness import ROWS, next_row, stream_key

# A step is one chain of operations that each wait for the last. So several seeds take each part of
# it in turn, and a core works on their chains at once, as long as their state stays in its cache.
_MOST_SEEDS_AT_ONCE, _VECTORS_IN_CACHE = 8, 384


@functools.cache
def kernel_for(loss: type[Loss], parts: int, *, one_full_row: bool) -> Callable[..., None]:
    """The function `sampled_steps` below, with this loss's derivative inlined.

    With `one_full_row` a batch is one row without zeros. The gradient is then a multiple of that
    row, and need not be written down. Such choices are compiled in, to keep them out of the loops.
    """
    derivative = register_jitable(forceinline=True)(loss.derivative)
    has_mean, has_table, has_snapshot, has_sum = parts > 2, parts == 3, parts > 3, parts == 5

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
        # Where each part begins within a seed's state, counted in vectors as `load` does.
        v, total = features, 2 * features
        snapshot, mean = (parts - 2) * features, (parts - 1) * features
        at_once = seeds_at_once(parts, features)
        keys = np.array([stream_key(seed, ROWS) for seed in seeds])
        rows, slopes = np.empty((at_once, batch), np.uint64), np.empty((at_once, batch, WIDTH))
        predictions, at_snapshot = np.empty((at_once, WIDTH)), np.empty((at_once, WIDTH))
        gradients = np.zeros((at_once, features, WIDTH))
        batch = 1 if one_full_row else batch
        share = 1 / batch
        watched_draw = len(factors) - 1 if len(last_step) else -1

        def prediction(point: int, row: np.uint64) -> Floats:
            if one_full_row:
                return times_full_row(state, point, values, row * np.uint64(features), features)
            start, end = entries_of(row_starts, row)
            return times_row(state, point, columns, values, start, end)

        for first in range(0, len(seeds), at_once):
            count = min(at_once, len(seeds) - first)
            for draw in range(len(factors)):
                for member in range(batch):
                    position = (first_draw + draw) * batch + member
                    for own in range(count):
                        index, x = first + own, (first + own) * parts * features
                        row = next_row(keys[np.uint64(index)], position, samples, orders, index)
                        rows[np.uint64(own), np.uint64(member)] = row
                        store(predictions, own, prediction(x, row))
                        if has_snapshot:
                            store(at_snapshot, own, prediction(x + snapshot, row))
                    for own in range(count):
                        row = rows[np.uint64(own), np.uint64(member)]
                        slope = derivative(load(predictions, own), labels[row])
                        if has_table:
                            store(slopes, own * batch + member, slope)
                            slope = slope - load(tables, (first + own) * samples + np.int64(row))
                        if has_snapshot:
                            slope = slope - derivative(load(at_snapshot, own), labels[row])
                        slope = slope * share
                        if one_full_row:
                            store(predictions, own, slope)
                        else:
                            start, end = entries_of(row_starts, row)
                            add_row(gradients, own * features, slope, columns, values, start, end)
                mix, step = load(factors, 4 * draw), load(factors, 4 * draw + 1)
                pending, weight = load(factors, 4 * draw + 2), load(factors, 4 * draw + 3)
                watched = draw == watched_draw
                for own in range(count):
                    index, x = first + own, (first + own) * parts * features
                    slope, square = load(predictions, own), repeat(0.0)
                    start = rows[np.uint64(own), 0] * np.uint64(features)
                    for feature in range(features):
                        here, behind = load(state, x + feature), load(state, x + v + feature)
                        if one_full_row:
                            sampled = slope * values[start + np.uint64(feature)]
                        else:
                            sampled = load(gradients, own * features + feature)
                            store(gradients, own * features + feature, repeat(0.0))
                        g = sampled + here * l2
                        if has_mean:
                            g = g + load(state, x + mean + feature)
                        if watched:
                            store(last_step, 3 * index * features + feature, here)
                            store(last_step, (3 * index + 1) * features + feature, behind)
                            store(last_step, (3 * index + 2) * features + feature, g)
                        if has_sum:
                            descended = weight * (here - mix * pending * g)
                            place = x + total + feature
                            store(state, place, load(state, place) + descended)
                        square = square + g * g
                        ahead = behind - pending * g
                        store(state, x + v + feature, ahead)
                        store(state, x + feature, here + mix * (ahead - here) - step * g)
                    store(tallies, index, load(tallies, index) + weight * square)
                    # Only now, since a batch may hold a sample twice, and both need its old entry.
                    for member in range(batch if has_table else 0):
                        row, slope = rows[own, member], load(slopes, own * batch + member)
                        place = index * samples + np.int64(row)
                        change = (slope - load(tables, place)) * (1 / samples)
                        store(tables, place, slope)
                        start, end = entries_of(row_starts, row)
                        add_row(state, x + mean, change, columns, values, start, end)

    return compiled(sampled_steps, loss, parts, one_full_row, cache=True)


@njit(forceinline=True)
def seeds_at_once(parts: int, features: int) -> int:
    """Return how many seeds take each part of a step in turn, for a state of so many parts."""
    return max(min(_VECTORS_IN_CACHE // ((parts + 1) * features), _MOST_SEEDS_AT_ONCE), 1)


@njit(forceinline=True)
def entries_of(row_starts: Integers, row: np.uint64) -> tuple[np.uint64, np.uint64]:
    """A row's first entry and the one after its last. Unsigned, so that an index needs no check."""
    return np.uint64(row_starts[row]), np.uint64(row_starts[row + np.uint64(1)])


@njit(forceinline=True)
def times_row(
    vectors: Floats, first: int, columns: NDArray[np.uint32], values: Floats, start: int, end: int
) -> Floats:
    """In each lane, a row times the point that begins at the vector `first`."""
    total = repeat(0.0)
    for entry in range(start, end):
        total = total + load(vectors, first + columns[entry]) * values[entry]
    return total


@njit(forceinline=True)
def times_full_row(
    vectors: Floats, first: int, values: Floats, start: np.uint64, features: int
) -> Floats:
    """As `times_row`, but with no need to look up the columns."""
    total = repeat(0.0)
    for feature in range(features):
        total = total + load(vectors, first + feature) * values[start + np.uint64(feature)]
    return total


@njit(forceinline=True)
def add_row(
    vectors: Floats,
    first: int,
    factor: Floats,
    columns: NDArray[np.uint32],
    values: Floats,
    start: int,
    end: int,
) -> None:
    """In each lane, add a multiple of a row to the point that begins at the vector `first`."""
    for entry in range(start, end):
        place = first + columns[entry]
        store(vectors, place, load(vectors, place) + factor * values[entry])
