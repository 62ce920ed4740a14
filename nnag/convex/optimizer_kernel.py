"""The packed kernel of momentum, Adam, AdamW and NNAG with Adam, compiled for each loss.

It draws the rows and the noise that a rule would. Unlike a rule on sparse data, it visits every
coordinate in every step.
"""

import functools
import sys
from collections.abc import Callable

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from nnag.arrays import Floats, Integers
from nnag.convex.compiling import compiled
from nnag.convex.elementwise import where_negative
from nnag.convex.kernel import add_row, entries_of, seeds_at_once, times_full_row, times_row
from nnag.convex.lanes import WIDTH, load, repeat, root, store
from nnag.convex.loss import Loss
from nnag.convex.randomness import NOISE, ROWS, fill_with_normals, next_row, stream_key
from nnag.methods.compiled_optimizer import Update

# The parts of a seed's state. In the letters of `Update` they are x, then m or v, and s.
X, MOMENTUM, MEAN_SQUARE = range(3)
PARTS = 3
# The rows of a draw's factors, and of those that are the same throughout a run.
STEP, PULL, PENDING, CORRECTION = range(4)
BETA1, BETA2, EPS, NOISE_LEVEL = range(4)
ROWS_OF_FACTORS = ROWS_OF_CONSTANTS = 4

_SMALLEST_NORMAL = sys.float_info.min
_DRAWS_BETWEEN_FLUSHES = 64


@functools.cache
def optimizer_kernel_for(
    loss: type[Loss], update: Update, *, one_full_row: bool
) -> Callable[..., None]:
    """Return the function `optimizer_steps` below, with this loss and this update inlined.

    With `one_full_row` a batch is one row without zeros, as in `kernel_for`.
    """
    derivative = register_jitable(forceinline=True)(loss.derivative)
    is_nesterov, is_adam = update is Update.NESTEROV, update is Update.ADAM

    def optimizer_steps(
        state: Floats,
        factors: Floats,
        constants: Floats,
        orders: NDArray[np.uint32],
        first_draw: int,
        seeds: Integers,
        batch: int,
        row_starts: Integers,
        columns: NDArray[np.uint32],
        values: Floats,
        labels: Floats,
        penalties: Floats,
    ) -> None:
        """Take a step for each draw in place, with one trial in each lane.

        The first arguments are `state[seed, part, feature, lane]`, `factors[draw, row, lane]` and
        `constants[row, lane]`. `orders` is `next_row`'s. A `batch` of 0 stands for all the samples.
        The last arguments describe f: the samples' mean loss, plus ½ Σ penalties_i x_i².
        """
        samples, features = len(labels), state.shape[2]
        members = 1 if one_full_row else (batch if batch else samples)
        share = 1 / max(members, 1)
        at_once = seeds_at_once(PARTS, features)
        rows, slopes = np.empty(at_once, np.uint64), np.empty((at_once, WIDTH))
        keys = np.empty(len(seeds), np.uint64)
        for index, seed in enumerate(seeds):
            keys[index] = stream_key(seed, ROWS)
        gradients = np.zeros((0 if one_full_row else at_once, features, WIDTH))
        beta1, beta2 = load(constants, BETA1), load(constants, BETA2)
        eps, noise = load(constants, EPS), load(constants, NOISE_LEVEL)
        normals, is_noisy = np.empty(features), False
        for lane in range(WIDTH):
            is_noisy |= constants[NOISE_LEVEL, lane] != 0

        for first in range(0, len(seeds), at_once):
            count = min(at_once, len(seeds) - first)
            for draw in range(len(factors)):
                for member in range(members):
                    position = (first_draw + draw) * members + member
                    for own in range(count):
                        index, at_x = first + own, (first + own) * PARTS * features
                        row = np.uint64(member)
                        if batch:
                            row = next_row(keys[np.uint64(index)], position, samples, orders, index)
                        rows[np.uint64(own)] = row
                        if one_full_row:
                            start = row * np.uint64(features)
                            prediction = times_full_row(state, at_x, values, start, features)
                        else:
                            start, end = entries_of(row_starts, row)
                            prediction = times_row(state, at_x, columns, values, start, end)
                        store(slopes, own, prediction)
                    for own in range(count):
                        row = rows[np.uint64(own)]
                        slope = derivative(load(slopes, own), labels[row]) * share
                        if one_full_row:
                            store(slopes, own, slope)
                        else:
                            start, end = entries_of(row_starts, row)
                            add_row(gradients, own * features, slope, columns, values, start, end)
                now = ROWS_OF_FACTORS * draw
                step, pull = load(factors, now + STEP), load(factors, now + PULL)
                pending, correction = load(factors, now + PENDING), load(factors, now + CORRECTION)
                for own in range(count):
                    index, at_x = first + own, (first + own) * PARTS * features
                    at_m, at_s = at_x + MOMENTUM * features, at_x + MEAN_SQUARE * features
                    slope, start = load(slopes, own), rows[np.uint64(own)] * np.uint64(features)
                    if is_noisy:
                        key = stream_key(seeds[index], NOISE)
                        fill_with_normals(normals, key, first_draw + draw)
                    for feature in range(features):
                        x, m = load(state, at_x + feature), load(state, at_m + feature)
                        if one_full_row:
                            g = slope * values[start + np.uint64(feature)]
                        else:
                            g = load(gradients, own * features + feature)
                            store(gradients, own * features + feature, repeat(0.0))
                        g = g + x * penalties[np.uint64(feature)]
                        if is_noisy:
                            g = g + noise * normals[np.uint64(feature)]
                        if is_nesterov:
                            m = beta1 * m + g
                            x = x - step * (g + beta1 * m)
                        else:
                            s = beta2 * load(state, at_s + feature) + (1.0 - beta2) * g * g
                            store(state, at_s + feature, s)
                            divisor = root(s) * correction + eps
                            if is_adam:
                                m = beta1 * m + (1.0 - beta1) * g
                                x = x - pull * x - step * (m / divisor)
                            else:  # here m holds v
                                scaled = g / divisor
                                m = m - pending * scaled
                                x = x + pull * (m - x) - step * scaled
                        store(state, at_x + feature, x)
                        store(state, at_m + feature, m)
                    if (first_draw + draw + 1) % _DRAWS_BETWEEN_FLUSHES == 0:
                        _flush_subnormals(state, at_x, at_x + PARTS * features)

    return compiled(optimizer_steps, loss, update.value, one_full_row, cache=True)


@njit(forceinline=True)
def _flush_subnormals(vectors: Floats, start: int, end: int) -> None:
    """Set to 0 what has decayed below the normal numbers, since many CPUs are slow on it.

    The running means of a rare feature get there, and rounding would hold them above 0 for ever.
    """
    for place in range(start, end):
        value = load(vectors, place)
        store(vectors, place, where_negative(abs(value) - _SMALLEST_NORMAL, 0.0, value))
