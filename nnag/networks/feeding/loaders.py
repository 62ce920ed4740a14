"""Measure one pass of a user's loader, on a copy of it."""

import contextlib
import itertools
import math
import time
from collections.abc import Generator, Iterable
from dataclasses import dataclass, replace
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
    loader_with,
    sampler_of,
    without_data,
)
from nnag.networks.feeding.streams import LoaderFeed, most_in_a_pass
from nnag.networks.isolation.freezing import Frozen
from nnag.networks.isolation.generators import generator_state, set_generator_state
from nnag.optim.batches import size_in_bytes
from nnag.optim.seeding import seeded_apart

_MOST_SECONDS_TO_COUNT = 60
_SECONDS_TO_TRY_COUNTING = 3  # of a stream whose length is not needed, or is out of reach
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


def measure(
    name: str, loader: DataLoader, drawn: list[Any], cpus: int, *, may_be_endless: bool = False
) -> SplitSize:
    """Return the size of a loader's pass, given its sampler's draws, of which a stream has none."""
    batches: Any = loader.batch_sampler
    if isinstance(loader.dataset, IterableDataset):
        return _measure_stream(name, loader, cpus, may_be_endless=may_be_endless)
    if can_rebatch(loader):
        return SplitSize(len(drawn), batches.batch_size, True, batches.drop_last)
    if has_batches(loader) or np.ndim(drawn[:1]) > 1:
        sizes = list(map(len, drawn))
    else:
        with contextlib.closing(_sizes(name, loader, cpus)) as read:
            sizes = list(itertools.islice(read, 1)) * len(drawn)
    return _of_own_batches(sizes)


def _measure_stream(name: str, loader: DataLoader, cpus: int, *, may_be_endless: bool) -> SplitSize:
    """Count a stream's samples by reading it. Its `__len__` may be wrong, and is a last resort."""
    dataset: Any = loader.dataset
    claimed = len(dataset) if hasattr(dataset, "__len__") else None
    most = most_in_a_pass(loader, claimed) if claimed else math.inf
    # With its last short batch, which another batch size may reach.
    whole = loader_with(loader, drop_last=False) if can_rebatch(loader) else loader
    sizes, items, has_ended = [], 0, False
    began = time.monotonic()
    with contextlib.closing(_sizes(name, whole, cpus)) as read:
        for size in read:
            sizes.append(size)
            items += size if has_batches(loader) else 1
            seconds = time.monotonic() - began
            # Only the training set's length is worth waiting for where a __len__ could serve.
            is_worth_it = not may_be_endless
            if claimed:
                is_worth_it = name == "train" and seconds * claimed < items * _MOST_SECONDS_TO_COUNT
            limit = _MOST_SECONDS_TO_COUNT if is_worth_it else _SECONDS_TO_TRY_COUNTING
            if items > most or seconds > limit:
                break
        else:
            has_ended = True

    measured = _of_own_batches(sizes)
    if can_rebatch(loader):
        batches: Any = loader.batch_sampler
        measured = SplitSize(sum(sizes), batches.batch_size, True, batches.drop_last)
    if has_ended:
        return measured
    if claimed and items <= most:
        if can_rebatch(loader):
            return replace(measured, samples=claimed, is_claimed=True)
        return replace(measured, samples=claimed * sizes[0], fixed_steps=claimed, is_claimed=True)
    if not may_be_endless:
        how_far = f"{_MOST_SECONDS_TO_COUNT} s"
        if claimed:
            how_far = f"{items:,} items, though its __len__ is {claimed:,}"
        raise InputError(f"a pass over `{name}` has not ended after {how_far}. {_remedy(name)}")
    fixed_steps = None if can_rebatch(loader) else 0
    return replace(measured, samples=0, fixed_steps=fixed_steps, is_endless=True)


def _of_own_batches(sizes: list[int]) -> SplitSize:
    return SplitSize(sum(sizes), max(sizes, default=1), True, fixed_steps=len(sizes))


def _remedy(name: str) -> str:
    endless = "make it stop, since a score is of the whole set"
    if name == "train":
        endless = "give a budget in `steps` or `samples`, and leave out SVRG and `restart: epoch`"
    return f"If it is endless, {endless}. If it is only large, give it a __len__."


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
        deadline = time.monotonic() + _MOST_SECONDS_TO_COUNT
        with copy.active(), seeded_apart(seed):
            for sample in copy.value:
                samples.append(sample)
                size += size_in_bytes(sample)
                if size > MOST_WHOLE_BYTES or time.monotonic() > deadline:
                    return None
        digests.add(sample_digest(samples))
    return samples if len(digests) == 1 else None


def _as_it_stands(loader: DataLoader) -> LoaderFeed:
    return LoaderFeed(SplitSize(0, 0, fixed_steps=0), loader)


def _sizes(name: str, loader: DataLoader, cpus: int) -> Generator[int, None, None]:
    """Yield the sizes of a pass's batches. Close it, since it holds the process's state."""
    copy = Frozen(_as_it_stands(loader), f"`{name}`").copy()
    with copy.active(), seeded_apart(0):
        yield from (batch.size for batch in copy.value.one_pass(DeviceData([], cpus=cpus), 0))


def _ending(name: str, sampler: Iterable[Any]) -> Iterable[Any]:
    deadline = time.monotonic() + _MOST_SECONDS_TO_COUNT
    for item in sampler:
        yield item
        if time.monotonic() > deadline:
            raise InputError(
                f"the sampler of `{name}` has not ended after {_MOST_SECONDS_TO_COUNT} s. Make it "
                "stop after one pass. nnag starts it again until the budget is spent."
            )
