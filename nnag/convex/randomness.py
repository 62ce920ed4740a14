"""Random numbers as pure functions of a seed and a position (SplitMix64).

Only reshuffling carries state, and each seed has its own. So a seed's numbers do not depend on its
pack, its worker or a resume.
"""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from nnag.arrays import Floats, Integers

GOLDEN = np.uint64(0x9E3779B97F4A7C15)
MIXERS = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)
ROWS, NOISE, START = 1, 2, 3  # a seed's independent streams


@njit(forceinline=True)
def _scramble(bits: np.uint64) -> np.uint64:
    bits = (bits ^ (bits >> np.uint64(30))) * MIXERS[0]
    bits = (bits ^ (bits >> np.uint64(27))) * MIXERS[1]
    return bits ^ (bits >> np.uint64(31))


@njit(forceinline=True)
def stream_key(seed: int, stream: int) -> np.uint64:
    """The key of one of a seed's streams, for `uniform`."""
    return _scramble(np.uint64(4 * seed + stream) * GOLDEN)


@njit(forceinline=True)
def uniform(key: np.uint64, position: int) -> float:
    """In [0, 1)."""
    return float(np.int64(_scramble(key + np.uint64(position) * GOLDEN) >> np.uint64(11))) / 2.0**53


def first_orders(seeds: int, samples: int, *, reshuffle: bool) -> NDArray[np.uint32]:
    """Each seed's order of the samples, for `next_row`. Empty for sampling with replacement."""
    return np.tile(np.arange(samples if reshuffle else 0, dtype=np.uint32), (seeds, 1))


@njit(forceinline=True)
def next_row(
    key: np.uint64, position: int, samples: int, orders: NDArray[np.uint32], seed_index: int
) -> np.uint64:
    """The sample at a position of a seed's stream. To reshuffle, ask for each position in turn."""
    if not orders.shape[1]:
        return np.uint64(uniform(key, position) * samples)
    # One step of Fisher and Yates's shuffle, so that no pass has to wait for a whole one.
    place = np.uint64(position) % np.uint64(samples)
    other = place + np.uint64(uniform(key, position) * (np.uint64(samples) - place))
    row = orders[seed_index, other]
    orders[seed_index, other] = orders[seed_index, place]
    orders[seed_index, place] = row
    return np.uint64(row)


@njit(cache=True)
def sampled_rows(
    seeds: Integers, draw: int, batch: int, samples: int, orders: NDArray[np.uint32]
) -> Integers:
    """Each seed's minibatch. Draws count from 0."""
    rows = np.empty((len(seeds), batch), np.int64)
    for index, seed in enumerate(seeds):
        key = stream_key(seed, ROWS)
        for member in range(batch):
            rows[index, member] = next_row(key, draw * batch + member, samples, orders, index)
    return rows


@njit
def fill_with_normals(values: Floats, key: np.uint64, draw: int) -> None:
    """Write a stream's standard normal vector for this draw, by the Box-Muller transform."""
    pairs = (len(values) + 1) // 2
    for pair in range(pairs):
        position = 2 * (draw * pairs + pair)
        radius = np.sqrt(-2 * np.log(1 - uniform(key, position)))
        angle = 2 * np.pi * uniform(key, position + 1)
        values[2 * pair] = radius * np.cos(angle)
        if 2 * pair + 1 < len(values):
            values[2 * pair + 1] = radius * np.sin(angle)


@njit(cache=True)
def normals(seeds: Integers, stream: int, draw: int, features: int) -> Floats:
    """A standard normal vector for each seed."""
    values = np.empty((len(seeds), features))
    for row, seed in enumerate(seeds):
        fill_with_normals(values[row], stream_key(seed, stream), draw)
    return values


class HostDraws:
    """Each seed's minibatch rows and noise, in NumPy. Draws count from 0, and come in turn."""

    def __init__(self, seeds: Integers, samples: int, *, reshuffle: bool) -> None:
        self._seeds, self._samples = seeds, samples
        self._orders = first_orders(len(seeds), samples, reshuffle=reshuffle)

    def rows(self, draw: int, batch: int) -> Integers:
        """Return the numbers of a minibatch's samples, by seed and member."""
        return sampled_rows(self._seeds, draw, batch, self._samples, self._orders)

    def noise(self, draw: int, features: int) -> Floats:
        """Return a standard normal vector for each seed."""
        return normals(self._seeds, NOISE, draw, features)
