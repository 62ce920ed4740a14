"""Compiled sums of the logistic loss, where full gradients and gaps spend their time."""

from functools import partial

import numpy as np
from numba import njit

from nnag.arrays import Floats
from nnag.convex.compiling import compiled
from nnag.convex.elementwise import exp_minus_abs, where_negative
from nnag.convex.lanes import WIDTH, load, repeat, store

_FACTORS_IN_A_PRODUCT = 512  # each is at most 2, so their product cannot overflow


@partial(compiled, cache=True)
def losses(predictions: Floats, labels: Floats, with_derivatives: bool) -> Floats:
    """Sum each column's losses. `with_derivatives`, those take the place of the predictions.

    The number of columns is a multiple of WIDTH. The logarithm is taken of products, not of
    each term, which leaves one exponential for both results.
    """
    samples, columns = predictions.shape
    blocks = columns // WIDTH
    sums, parts = np.zeros(columns), np.empty((2, WIDTH))
    for start in range(0, samples, _FACTORS_IN_A_PRODUCT):
        for block in range(blocks):
            linear, product = repeat(0.0), repeat(1.0)
            for sample in range(start, min(start + _FACTORS_IN_A_PRODUCT, samples)):
                place, label = sample * blocks + block, labels[np.uint64(sample)]
                margin = load(predictions, place) * label
                small = exp_minus_abs(margin)
                linear = linear - where_negative(margin, margin, 0.0)
                product = product * (1.0 + small)
                if with_derivatives:
                    slope = where_negative(margin, 1.0, small) / (-1.0 - small)
                    store(predictions, place, slope * label)
            store(parts, 0, linear)
            store(parts, 1, product)
            for lane in range(WIDTH):
                sums[block * WIDTH + lane] += parts[0, lane] + np.log(parts[1, lane])
    return sums


@njit(cache=True, nogil=True)
def above_tangents(shifts: Floats, best_predictions: Floats) -> Floats:
    """Sum each column's losses above their tangents at x*, for `best_predictions + shifts`.

    Every term is positive, so the sum keeps its digits far below the rounding of f itself.
    """
    sums = np.zeros(shifts.shape[1])
    for sample, best in enumerate(best_predictions):
        # A term is the same for (z, δ) and (−z, −δ), so the label has no part in it.
        # The side with p ≤ 1/2 is the accurate one.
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
