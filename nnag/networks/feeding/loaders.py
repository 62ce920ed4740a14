"""Measure one pass of a user's loader, on a copy of it."""

import itertools
import time
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.utils.data import DataLoader, IterableDataset

from nnag.errors import InputError
from nnag.networks.feeding.examining import MOST_WHOLE_BYTES, sample_digest
from nnag.networks.feeding.feed import DeviceData, SplitSize
from nnag.networks.feeding.samplers import (
    can_rebatch,
    has_batches,
    is_stock,
    sampler_of,
    without_data,
)
from nnag.networks.feeding.streams import LoaderFeed
from nnag.networks.isolation.freezing import Frozen
from nnag.networks.isolation.generators import generator_state, set_generator_state
from nnag.optim.batches import size_in_bytes
from nnag.optim.seeding import seeded_apart

_MOST_SECONDS_TO_COUNT = 60
_HASHED_BATCHES = 8


@dataclass(frozen=True)
class SamplerPass:
    """One pass of a sampler."""

    drawn: list[Any]  # indices, or lists of them
    keeps_state: bool  # so that a later pass cannot be had without the earlier ones


def draws_of(name: str, loader: DataLoader) -> SamplerPass:
    """Draw one pass from the sampler of a loader whose data set has indices."""
    sampler = sampler_of(loader)
    copy = Frozen(without_data(sampler) if is_stock(sampler) else sampler, f"`{name}`").copy()
    states = list(map(generator_state, copy.generators))
    passes = []
    with copy.active():
        for _ in range(1 if is_stock(copy.value) else 2):
            for generator, state in zip(copy.generators, states, strict=True):
                set_generator_state(generator, state)
            with seeded_apart(0):
                passes.append([np.asarray(each).tolist() for each in _ending(name, copy.value)])
    return SamplerPass(passes[0], keeps_state=passes[0] != passes[-1])


def measure(name: str, loader: DataLoader, drawn: list[Any], cpus: int) -> SplitSize:
    """Return the size of a loader's pass, given its sampler's draws.

    `drawn` is empty for an iterable data set, which is read through unless it has a length.
    """
    batches: Any = loader.batch_sampler
    dataset: Any = loader.dataset
    is_iterable = isinstance(dataset, IterableDataset)
    if can_rebatch(loader):
        if not is_iterable:
            samples = len(drawn)
        elif hasattr(dataset, "__len__"):
            samples = len(dataset)
        else:
            samples = sum(_sizes(name, loader, cpus))
        return SplitSize(samples, batches.batch_size, True, batches.drop_last)
    if is_iterable:
        sizes = _sizes(name, loader, cpus, most=1 if hasattr(dataset, "__len__") else None)
        sizes *= len(dataset) if hasattr(dataset, "__len__") else 1
    elif has_batches(loader) or np.ndim(drawn[:1]) > 1:
        sizes = list(map(len, drawn))
    else:
        sizes = _sizes(name, loader, cpus, most=1) * len(drawn)
    return SplitSize(sum(sizes), max(sizes, default=1), True, fixed_steps=len(sizes))


def first_batches_digest(name: str, loader: DataLoader, cpus: int) -> bytes:
    """Hash a loader's first batches. It is empty where no seed makes them come the same twice."""
    digests = set()
    for _ in range(2):
        copy = Frozen(_as_it_stands(loader), f"`{name}`").copy()
        with copy.active(), seeded_apart(0):
            batches = itertools.islice(
                copy.value.one_pass(DeviceData([], cpus=cpus), 0), _HASHED_BATCHES
            )
            digests.add(b"".join(sample_digest(batch.fetch()) for batch in batches))
    return digests.pop() if len(digests) == 1 else b""


def samples_of_stream(loader: DataLoader) -> Any:
    """Return a stream's samples, or None unless it is small, plain, and the same each time."""
    if loader.num_workers or not has_batches(loader):
        return None
    stream: Any = loader.dataset
    copy, digests = Frozen(stream, "`train`").copy(), set()
    for seed in range(2):
        samples, size = [], 0
        with copy.active(), seeded_apart(seed):
            for sample in _ending("train", copy.value):
                samples.append(sample)
                if (size := size + size_in_bytes(sample)) > MOST_WHOLE_BYTES:
                    return None
        digests.add(sample_digest(samples))
    return samples if len(digests) == 1 else None


def _as_it_stands(loader: DataLoader) -> LoaderFeed:
    return LoaderFeed(SplitSize(0, 0, fixed_steps=0), loader)


def _sizes(name: str, loader: DataLoader, cpus: int, most: int | None = None) -> list[int]:
    copy = Frozen(_as_it_stands(loader), f"`{name}`").copy()
    with copy.active(), seeded_apart(0):
        batches = itertools.islice(copy.value.one_pass(DeviceData([], cpus=cpus), 0), most)
        return [batch.size for batch in _ending(name, batches)]


def _ending(name: str, items: Iterable[Any]) -> Iterable[Any]:
    deadline = time.monotonic() + _MOST_SECONDS_TO_COUNT
    for item in items:
        yield item
        if time.monotonic() > deadline:
            raise InputError(
                f"a pass over `{name}` has not ended after {_MOST_SECONDS_TO_COUNT} s, so the "
                "length of an epoch is unknown. If it is endless, make it stop after an epoch's "
                "samples. If it is a large IterableDataset, give it a __len__."
            )
