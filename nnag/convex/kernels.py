"""Compiled loops for the logistic loss. Rows are label × features, so a margin is row · x."""

from typing import Any

import numpy as np
from numba import njit

from nnag.arrays import Floats, Integers
from nnag.convex.lanes import WIDTH, exp_minus_abs, load, repeat, store, where_negative
from nnag.convex.randomness import ROWS, stream_key, uniform

_FACTORS_IN_A_PRODUCT = 512  # each is at most 2, so their product cannot overflow


@njit(forceinline=True)
def _slope(margin: Any, small: Any) -> Any:
    """The derivative of log(1 + exp(−margin)), given small = exp(−|margin|)."""
    return where_negative(margin, 1.0, small) / (-1.0 - small)


@njit(cache=True, nogil=True)
def losses_and_slopes(margins: Floats) -> Floats:
    """Sum each column's losses, and overwrite the margins with the losses' derivatives.

    The number of columns is a multiple of WIDTH. The logarithm is taken of products, not of
    each term, which leaves one exponential for both results.
    """
    samples, columns = margins.shape
    blocks = columns // WIDTH
    losses, parts = np.zeros(columns), np.empty((2, WIDTH))
    for start in range(0, samples, _FACTORS_IN_A_PRODUCT):
        for block in range(blocks):
            linear, product = repeat(0.0), repeat(1.0)
            for sample in range(start, min(start + _FACTORS_IN_A_PRODUCT, samples)):
                margin = load(margins, sample * blocks + block)
                small = exp_minus_abs(margin)
                linear = linear - where_negative(margin, margin, 0.0)
                product = product * (1.0 + small)
                store(margins, sample * blocks + block, _slope(margin, small))
            store(parts, 0, linear)
            store(parts, 1, product)
            for lane in range(WIDTH):
                losses[block * WIDTH + lane] += parts[0, lane] + np.log(parts[1, lane])
    return losses


@njit(cache=True, nogil=True)
def bregman_sums(shifts: Floats, best_margins: Floats) -> Floats:
    """Sum each column's losses above their tangents at x*, for margins `best_margins + shifts`.

    Every term is positive, so the sum keeps its digits far below the rounding of f itself.
    """
    sums = np.zeros(shifts.shape[1])
    for sample, best in enumerate(best_margins):
        # The terms are the same for (m, δ) and (−m, −δ); the side with p ≤ 1/2 is accurate.
        sign, depth = (-1.0 if best >= 0 else 1.0), -abs(best)
        p = np.exp(depth) / (1 + np.exp(depth))
        spread, skew, at_best = p * (1 - p), 1 - 2 * p, np.log1p(np.exp(depth))
        third, fourth = skew / 6, (1 - 6 * spread) / 24
        fifth, sixth = skew * (1 - 12 * spread) / 120, (1 - 30 * spread + 120 * spread**2) / 720
        shift = shifts[sample]
        if np.abs(shift).max() < 0.01:
            for column in range(len(sums)):
                d = sign * shift[column]
                series = 0.5 + d * (third + d * (fourth + d * (fifth + d * sixth)))
                sums[column] += spread * d * d * series
            continue
        for column in range(len(sums)):
            d = sign * shift[column]
            if abs(d) < 0.01:
                series = 0.5 + d * (third + d * (fourth + d * (fifth + d * sixth)))
                sums[column] += spread * d * d * series
            else:
                sums[column] += np.logaddexp(0.0, depth + d) - at_best - p * d
    return sums


@njit(forceinline=True)
def _sampled_slope(point: Floats, columns: Any, values: Floats, start: int, end: int) -> Any:
    margin = repeat(0.0)
    for entry in range(start, end):
        margin = margin + load(point, columns[entry]) * values[entry]
    return _slope(margin, exp_minus_abs(margin))


@njit(cache=True, nogil=True)
def sampled_steps(
    state: Floats,
    factors: Floats,
    first_draw: int,
    seeds: Integers,
    batch: int,
    row_starts: Any,
    columns: Any,
    values: Floats,
    l2: float,
) -> None:
    """Take minibatch or SVRG steps of any rule in place, with one trial in each lane.

    `state[seed, part, feature, lane]` has the parts x and v and, for SVRG, the snapshot and the
    data's mean gradient there. `factors[draw, :, lane]` is (mix, step, the pending w).
    The last arguments are the rows in compressed sparse form, and the penalty.
    """
    samples, features = len(row_starts) - 1, state.shape[2]
    corrected = state.shape[1] == 4
    gradient = np.zeros((features, WIDTH))
    share = 1 / batch
    for index, seed in enumerate(seeds):
        key = stream_key(seed, ROWS)
        x, v, snapshot, mean = state[index, 0], state[index, 1], state[index, -2], state[index, -1]
        for draw in range(len(factors)):
            for member in range(batch):
                row = np.uint64(uniform(key, (first_draw + draw) * batch + member) * samples)
                start, end = np.uint64(row_starts[row]), np.uint64(row_starts[row + np.uint64(1)])
                slope = _sampled_slope(x, columns, values, start, end)
                if corrected:
                    slope = slope - _sampled_slope(snapshot, columns, values, start, end)
                slope = slope * share
                for entry in range(start, end):
                    column = columns[entry]
                    store(gradient, column, load(gradient, column) + slope * values[entry])
            mix, step = load(factors, 3 * draw), load(factors, 3 * draw + 1)
            pending = load(factors, 3 * draw + 2)
            for feature in range(features):
                here = load(x, feature)
                g = load(gradient, feature) + here * l2
                if corrected:
                    g = g + load(mean, feature)
                ahead = load(v, feature) - pending * g
                store(v, feature, ahead)
                store(x, feature, here + mix * (ahead - here) - step * g)
                store(gradient, feature, repeat(0.0))
