"""The packed kernel for wide, sparse data, where a step visits only its rows' own coordinates.

`drift.py` has the algebra. A coordinate that was last visited in an earlier segment is brought up
to date when a row needs it, and all of them are at the end of a call.
"""

import functools
from collections.abc import Callable

import numpy as np
from numba import njit
from numba.extending import register_jitable
from numpy.typing import NDArray

from nnag.arrays import Floats, Integers
from nnag.convex.compiling import compiled
from nnag.convex.drift import MAP, PLANNED
from nnag.convex.kernel import add_row, entries_of, times_row
from nnag.convex.lanes import WIDTH, load, repeat, store
from nnag.convex.loss import Loss
from nnag.convex.randomness import ROWS, next_row, stream_key

_MOST_SEGMENTS = 255  # then every coordinate is brought up to date, and the count starts again
_Map = tuple[Floats, Floats, Floats, Floats, Floats, Floats]
_Three = tuple[Floats, Floats, Floats]


@functools.cache
def lazy_kernel_for(loss: type[Loss]) -> Callable[..., None]:
    """The function `lazy_steps` below, with this loss's derivative inlined."""
    derivative = register_jitable(forceinline=True)(loss.derivative)

    def lazy_steps(
        state: Floats,
        factors: Floats,
        tallies: Floats,
        last_step: Floats,
        plan: Floats,
        ends: NDArray[np.bool_],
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
        """As `sampled_steps`, for minibatch and SVRG gradients. `plan_drift` gives the plan."""
        samples, features, is_svrg = len(labels), state.shape[2], state.shape[1] == 4
        tallied = (factors[:, 3] != 0).any()
        visited_in = np.zeros(features, np.uint8)  # each coordinate's segment
        # The maps from each earlier segment's u to this one's.
        since = np.empty((_MOST_SEGMENTS, MAP, WIDTH))
        rows, slopes = np.empty(batch, np.uint64), np.empty((batch, WIDTH))
        summed = np.zeros((features if tallied and batch > 1 else 0, WIDTH))
        share, zero = 1 / batch, repeat(0.0)
        watched_draw = len(factors) - 1 if len(last_step) else -1
        for index, seed in enumerate(seeds):
            key, own, segment, now = stream_key(seed, ROWS), state[index], 0, _identity()
            squares = _dense_squares(own, l2) if tallied else (zero, zero, zero)
            for draw in range(len(factors)):
                with_x, with_v = zero, zero  # the products of e with l2·x + mean, and l2·v + mean
                for member in range(batch):
                    position = (first_draw + draw) * batch + member
                    row = rows[member] = next_row(key, position, samples, orders, index)
                    start, end = entries_of(row_starts, row)
                    if segment:
                        _catch_up(own, columns, start, end, visited_in, since, segment)
                    stored = _row_products(own, columns, values, start, end)
                    at_x, at_v = _applied(now, stored)
                    slope = derivative(at_x, labels[row])
                    if is_svrg:
                        at_snapshot = times_row(own, 2 * features, columns, values, start, end)
                        slope = slope - derivative(at_snapshot, labels[row])
                    slope = slope * share
                    store(slopes, member, slope)
                    with_x = with_x + slope * (at_x * l2 + stored[2])
                    with_v = with_v + slope * (at_v * l2 + stored[2])
                if tallied:
                    alone = _square_of_rows(rows, slopes, summed, row_starts, columns, values)
                    square, squares = _stepped(squares, with_x, with_v, alone, factors, draw, l2)
                    store(
                        tallies, index, load(tallies, index) + load(factors, 4 * draw + 3) * square
                    )
                if draw == watched_draw:
                    _write_out(last_step[index], own, now, visited_in, since, segment, l2)
                    for member, row in enumerate(rows):
                        start, end = entries_of(row_starts, row)
                        slope, place = load(slopes, member), (3 * index + 2) * features
                        add_row(last_step, place, slope, columns, values, start, end)

                now = _load_map(plan, PLANNED * draw)
                if ends[draw]:
                    _end_segment(since, segment, now)
                    segment, now = segment + 1, _identity()
                    if segment == _MOST_SEGMENTS:
                        _settle(own, now, visited_in, since, segment)
                        segment = 0
                to_first, to_second = (
                    load(plan, PLANNED * draw + MAP),
                    load(plan, PLANNED * draw + MAP + 1),
                )
                for member in range(batch):
                    start, end = entries_of(row_starts, rows[member])
                    if ends[draw]:
                        _catch_up(own, columns, start, end, visited_in, since, segment)
                    slope = load(slopes, member)
                    add_row(own, 0, slope * to_first, columns, values, start, end)
                    add_row(own, features, slope * to_second, columns, values, start, end)
            _settle(own, now, visited_in, since, segment)

    return compiled(lazy_steps, loss, cache=True)


@njit(forceinline=True)
def _identity() -> _Map:
    zero, one = repeat(0.0), repeat(1.0)
    return one, zero, zero, zero, one, zero


@njit(forceinline=True)
def _load_map(maps: Floats, first: int) -> _Map:
    of_x = load(maps, first), load(maps, first + 1), load(maps, first + 2)
    return of_x + (load(maps, first + 3), load(maps, first + 4), load(maps, first + 5))  # noqa: RUF005


@njit(forceinline=True)
def _applied(m: _Map, stored: _Three) -> tuple[Floats, Floats]:
    """From u's two parts and the mean to x and v."""
    first, second, mean = stored
    return m[0] * first + m[1] * second + m[2] * mean, m[3] * first + m[4] * second + m[5] * mean


@njit(forceinline=True)
def _stored(own: Floats, feature: int) -> _Three:
    """A coordinate's u and mean, from one seed's state."""
    features = own.shape[1]
    mean = load(own, 3 * features + feature) if len(own) == 4 else repeat(0.0)
    return load(own, feature), load(own, features + feature), mean


@njit(forceinline=True)
def _in_this_segment(
    own: Floats, feature: int, visited_in: NDArray[np.uint8], since: Floats, segment: int
) -> _Three:
    stored, earlier = _stored(own, feature), visited_in[np.uint64(feature)]
    if earlier == segment:
        return stored
    first, second = _applied(_load_map(since, MAP * earlier), stored)
    return first, second, stored[2]


@njit(forceinline=True)
def _catch_up(
    own: Floats,
    columns: NDArray[np.uint32],
    start: int,
    end: int,
    visited_in: NDArray[np.uint8],
    since: Floats,
    segment: int,
) -> None:
    """Bring a row's coordinates into the present segment."""
    for entry in range(start, end):
        feature = columns[entry]
        first, second, _ = _in_this_segment(own, feature, visited_in, since, segment)
        store(own, feature, first)
        store(own, own.shape[1] + feature, second)
        visited_in[feature] = segment


@njit(forceinline=True)
def _row_products(
    own: Floats, columns: NDArray[np.uint32], values: Floats, start: int, end: int
) -> _Three:
    """A row times each part of u, and times the mean."""
    with_first = with_second = with_mean = repeat(0.0)
    for entry in range(start, end):
        first, second, mean = _stored(own, columns[entry])
        with_first = with_first + first * values[entry]
        with_second = with_second + second * values[entry]
        with_mean = with_mean + mean * values[entry]
    return with_first, with_second, with_mean


@njit(forceinline=True)
def _end_segment(since: Floats, segment: int, last: _Map) -> None:
    """Let the maps of all segments so far lead to the next one."""
    for earlier in range(segment + 1):
        m = _load_map(since, MAP * earlier) if earlier < segment else _identity()
        for part, (x, v) in enumerate(((m[0], m[3]), (m[1], m[4]), (m[2], m[5]))):
            x, v = _applied(last, (x, v, repeat(1.0 if part == 2 else 0.0)))
            store(since, MAP * earlier + part, x)
            store(since, MAP * earlier + 3 + part, v)


@njit(forceinline=True)
def _settle(
    own: Floats, now: _Map, visited_in: NDArray[np.uint8], since: Floats, segment: int
) -> None:
    """Turn every u into its x and v."""
    for feature in range(own.shape[1]):
        x, v = _applied(now, _in_this_segment(own, feature, visited_in, since, segment))
        store(own, feature, x)
        store(own, own.shape[1] + feature, v)
    visited_in[:] = 0


@njit(forceinline=True)
def _write_out(
    seen: Floats,
    own: Floats,
    now: _Map,
    visited_in: NDArray[np.uint8],
    since: Floats,
    segment: int,
    l2: float,
) -> None:
    """x, v and the gradient without e, for a window. The step itself goes on as any other."""
    features = own.shape[1]
    for feature in range(features):
        stored = _in_this_segment(own, feature, visited_in, since, segment)
        x, v = _applied(now, stored)
        store(seen, feature, x)
        store(seen, features + feature, v)
        store(seen, 2 * features + feature, x * l2 + stored[2])


# A tally needs ‖g‖² over all coordinates. With h = l2·x + mean and y = l2·v + mean, g is h + e, and
# a step moves h and y as it moves x and v. So ‖h‖², ⟨h, y⟩ and ‖y‖² follow from their last values.
@njit(forceinline=True)
def _dense_squares(own: Floats, l2: float) -> _Three:
    hh = hy = yy = repeat(0.0)
    for feature in range(own.shape[1]):
        x, v, mean = _stored(own, feature)
        h, y = x * l2 + mean, v * l2 + mean
        hh, hy, yy = hh + h * h, hy + h * y, yy + y * y
    return hh, hy, yy


@njit(forceinline=True)
def _stepped(
    squares: _Three, he: Floats, ye: Floats, ee: Floats, factors: Floats, draw: int, l2: float
) -> tuple[Floats, _Three]:
    """‖g‖², and the three after the step y ← y − p g, h ← (1 − mix) h + mix y − s g."""
    hh, hy, yy = squares
    mix, s, p = (
        load(factors, 4 * draw),
        load(factors, 4 * draw + 1) * l2,
        load(factors, 4 * draw + 2) * l2,
    )
    gg, gh, gy, rest = hh + he * 2.0 + ee, hh + he, hy + ye, 1.0 - mix
    hy, yy, gy = hy - p * gh, yy - p * (gy * 2.0 - p * gg), gy - p * gg  # with the new y
    hh = (
        rest * (rest * hh + mix * hy * 2.0)
        + mix * mix * yy
        - s * ((rest * gh + mix * gy) * 2.0 - s * gg)
    )
    return gg, (hh, rest * hy + mix * yy - s * gy, yy)


@njit(forceinline=True)
def _square_of_rows(
    rows: NDArray[np.uint64],
    slopes: Floats,
    summed: Floats,
    row_starts: Integers,
    columns: NDArray[np.uint32],
    values: Floats,
) -> Floats:
    """‖e‖². Several rows may share a column, so they are added up in `summed`, and taken out."""
    if len(rows) == 1:
        start, end = entries_of(row_starts, rows[0])
        return load(slopes, 0) * load(slopes, 0) * _sum_of_squares(values, start, end)
    for member, row in enumerate(rows):
        start, end = entries_of(row_starts, row)
        add_row(summed, 0, load(slopes, member), columns, values, start, end)
    square = repeat(0.0)
    for row in rows:
        start, end = entries_of(row_starts, row)
        for entry in range(start, end):
            e = load(summed, columns[entry])
            square = square + e * e
            store(summed, columns[entry], repeat(0.0))
    return square


@njit(fastmath={"reassoc", "contract"})
def _sum_of_squares(values: Floats, start: int, end: int) -> float:
    total = 0.0
    for entry in range(start, end):
        total += values[entry] * values[entry]
    return total
