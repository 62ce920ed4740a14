"""The numbers of `randomness.py`, computed on a torch device so that no step uploads any.

They come in blocks of many steps, since a block takes as many launches as a single step would.
torch has no arithmetic on unsigned 64-bit numbers, but the signed ones overflow to the same bits.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

from nnag.arrays import Integers
from nnag.convex.randomness import GOLDEN, MIXERS, NOISE, ROWS, stream_key

_VALUES_IN_A_BLOCK = 2**15


class DeviceDraws:
    """Each seed's minibatch rows and noise, on a device. Draws count from 0, and come in turn."""

    def __init__(self, seeds: Integers, samples: int, device: str, *, reshuffle: bool) -> None:
        self._samples = samples
        row_keys, noise_keys = (_keys(seeds, stream, device) for stream in (ROWS, NOISE))
        self._rows = _Stream(self._shuffled if reshuffle else self._replaced, row_keys)
        self._normals = _Stream(_normals, noise_keys)
        self._order = torch.arange(samples if reshuffle else 0, device=device).repeat(len(seeds), 1)

    def rows(self, draw: int, batch: int) -> torch.Tensor:
        """Return the numbers of a minibatch's samples, by seed and member."""
        return self._rows.take(draw * batch, batch)

    def noise(self, draw: int, features: int) -> torch.Tensor:
        """Return a standard normal vector for each seed."""
        in_pairs = features + features % 2
        return self._normals.take(draw * in_pairs, in_pairs)[:, :features]

    def _replaced(self, keys: torch.Tensor, start: int, count: int) -> torch.Tensor:
        return (_uniform(keys, start, count) * self._samples).long()

    def _shuffled(self, keys: torch.Tensor, start: int, count: int) -> torch.Tensor:
        """Return the pass that begins at `start`, whatever the `count`."""
        places = torch.arange(self._samples, device=keys.device)
        others = places + (_uniform(keys, start, self._samples) * (self._samples - places)).long()
        self._order = self._order.gather(1, _after_swaps(others))
        return self._order


class _Stream:
    """Each seed's values by position, which are made a block at a time and read in order."""

    def __init__(self, block_at: Callable[..., torch.Tensor], keys: torch.Tensor) -> None:
        """`block_at(keys, start, count)` gives about so many values for each key."""
        self._block_at, self._keys = block_at, keys
        self._values = keys[:, :0]
        self._end = 0  # the position after the last of them

    def take(self, start: int, count: int) -> torch.Tensor:
        draws = max(_VALUES_IN_A_BLOCK // (count * len(self._keys)), 1)
        while self._end < start + count:
            block = self._block_at(self._keys, self._end, draws * count)
            self._values = torch.cat([self._from(start), block], dim=1)
            self._end += block.shape[1]
        return self._from(start)[:, :count]

    def _from(self, start: int) -> torch.Tensor:
        return self._values[:, self._values.shape[1] - (self._end - start) :]


def _keys(seeds: Integers, stream: int, device: str) -> torch.Tensor:
    keys = np.array([[stream_key(seed, stream)] for seed in seeds], np.uint64)
    return torch.tensor(keys.view(np.int64), device=device)


def _uniform(keys: torch.Tensor, start: int, count: int) -> torch.Tensor:
    """Return `randomness.uniform` for each key, at so many positions from `start`."""
    bits = keys + torch.arange(start, start + count, device=keys.device) * _signed(GOLDEN)
    bits = (bits ^ _shifted(bits, 30)) * _signed(MIXERS[0])
    bits = (bits ^ _shifted(bits, 27)) * _signed(MIXERS[1])
    return _shifted(bits ^ _shifted(bits, 31), 11).double() / 2.0**53


def _signed(number: np.uint64) -> int:
    return int(number.view(np.int64))


def _shifted(bits: torch.Tensor, places: int) -> torch.Tensor:
    """Shift to the right as an unsigned number would, with zeros for the sign's copies."""
    return (bits >> places) & (2 ** (64 - places) - 1)


def _normals(keys: torch.Tensor, start: int, count: int) -> torch.Tensor:
    first, second = _uniform(keys, start, count).unflatten(1, (-1, 2)).unbind(2)
    radius, angle = (-2 * (1 - first).log()).sqrt(), 2 * math.pi * second
    return torch.stack([radius * angle.cos(), radius * angle.sin()], dim=2).flatten(1)


def _after_swaps(others: torch.Tensor) -> torch.Tensor:
    """Return where each value was before a pass of Fisher and Yates's shuffle, by seed and place.

    Step i swaps place i with `others[:, i]`, which is no earlier. So place i ends with what the
    last earlier step has left at that other place, or else with what was there from the start.
    What a step j leaves is what place j held before it, which goes back in the same way.
    """
    samples = others.shape[1]
    places = torch.arange(samples, device=others.device).expand_as(others)
    # In this order, the steps that swap with one place follow each other, the earliest first.
    targets, steps = others.sort(dim=1, stable=True)
    follows = (targets == targets.roll(1, dims=1)) & (places > 0)
    earlier = torch.empty_like(steps).scatter_(1, steps, steps.roll(1, dims=1).where(follows, -1))

    # For each place, the last step before its own that has swapped with it, or else itself.
    moving = places.where(others != places, -1)
    last = torch.full_like(others, -1).scatter_reduce_(1, others, moving, "amax")
    source = last.where(last >= 0, places)
    for _ in range(samples.bit_length()):  # each round follows twice as many steps back
        source = source.gather(1, source)
    return source.gather(1, earlier.clamp(min=0)).where(earlier >= 0, others)
