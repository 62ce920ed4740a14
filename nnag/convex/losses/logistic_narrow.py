"""The logistic loss and its gradient on dense data with few features, in one compiled pass.

With so few features, BLAS spends its time on moving predictions through memory. Here a tile of
them stays in the first cache from the product with the points to the product with the slopes.
"""

from functools import partial

import numpy as np
from numba import njit

from nnag.arrays import Floats
from nnag.convex.compiling import compiled
from nnag.convex.elementwise import exp_minus_abs, where_negative
from nnag.convex.lanes import WIDTH, load, repeat, store

_TILE = 64  # samples
_TILES_IN_A_PRODUCT = 8  # each factor is at most 2, so their product cannot overflow


@partial(compiled, cache=True)
def narrow_sums(
    rows: Floats,
    labels: Floats,
    squared_norms: Floats,
    points: Floats,
    gradients: Floats,
    moments: Floats,
) -> Floats:
    """Return each point's sum of losses, for `points[block, feature, lane]`.

    Unless they are empty, `gradients` of the same shape gets the sums of the samples' gradients
    added, and `moments[block, lane]` those of their squares.
    """
    samples, features = rows.shape
    values = rows.reshape(-1)
    sums = np.zeros((len(points), WIDTH))
    tile = np.empty((_TILE, WIDTH))
    product_lanes = np.empty(WIDTH)
    for block in range(len(points)):
        product = repeat(1.0)
        for start in range(0, samples, _TILE):
            count = min(_TILE, samples - start)
            own_values = values[start * features :]
            _predict(own_values, count, points[block], tile)
            linear = repeat(0.0)
            for member in range(count):
                label = labels[np.uint64(start + member)]
                margin = load(tile, member) * label
                small = exp_minus_abs(margin)
                linear = linear - where_negative(margin, margin, 0.0)
                product = product * (1.0 + small)
                if len(gradients):
                    slope = where_negative(margin, 1.0, small) / (-1.0 - small)
                    store(tile, member, slope * label)
            store(sums, block, load(sums, block) + linear)
            if len(gradients):
                _add_gradients(own_values, count, tile, gradients[block])
            if len(moments):
                squares = repeat(0.0)
                for member in range(count):
                    slope = load(tile, member)
                    squares = squares + slope * slope * squared_norms[np.uint64(start + member)]
                store(moments, block, load(moments, block) + squares)
            if (start // _TILE + 1) % _TILES_IN_A_PRODUCT == 0 or start + count == samples:
                store(product_lanes, 0, product)
                for lane in range(WIDTH):
                    sums[block, lane] += np.log(product_lanes[lane])
                product = repeat(1.0)
    return sums.reshape(-1)


@njit(forceinline=True)
def _predict(values: Floats, count: int, points: Floats, tile: Floats) -> None:
    """Fill the tile with the first rows' predictions. Four sums at once keep a core busy."""
    features = len(points)
    stride = np.uint64(features)
    for member in range(0, count - 3, 4):
        first = second = third = fourth = repeat(0.0)
        for feature in range(features):
            point = load(points, feature)
            place = np.uint64(member * features + feature)
            first = first + point * values[place]
            second = second + point * values[place + stride]
            third = third + point * values[place + stride + stride]
            fourth = fourth + point * values[place + stride + stride + stride]
        store(tile, member, first)
        store(tile, member + 1, second)
        store(tile, member + 2, third)
        store(tile, member + 3, fourth)
    for member in range(count - count % 4, count):
        first = repeat(0.0)
        for feature in range(features):
            first = first + load(points, feature) * values[np.uint64(member * features + feature)]
        store(tile, member, first)


@njit(forceinline=True)
def _add_gradients(values: Floats, count: int, slopes: Floats, gradients: Floats) -> None:
    """Add the first rows, each times its slopes, to the gradients."""
    features = len(gradients)
    stride = np.uint64(features)
    for member in range(0, count - 3, 4):
        first, second = load(slopes, member), load(slopes, member + 1)
        third, fourth = load(slopes, member + 2), load(slopes, member + 3)
        for feature in range(features):
            place = np.uint64(member * features + feature)
            total = load(gradients, feature) + first * values[place]
            total = total + second * values[place + stride]
            total = total + third * values[place + stride + stride]
            total = total + fourth * values[place + stride + stride + stride]
            store(gradients, feature, total)
    for member in range(count - count % 4, count):
        for feature in range(features):
            value = values[np.uint64(member * features + feature)]
            store(gradients, feature, load(gradients, feature) + load(slopes, member) * value)
