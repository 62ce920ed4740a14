"""Take a few samples of a set as one batch, and the same samples as several smaller batches."""

import contextlib
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch.utils.data import IterableDataset

from nnag.errors import InputError
from nnag.networks.feeding.feed import Batch
from nnag.networks.feeding.samplers import loader_with, sampler_of
from nnag.networks.feeding.streams import LoaderFeed
from nnag.networks.replica import Replica
from nnag.optim.batches import copy_to, tensors_in
from nnag.optim.nested import leaves, map_leaves
from nnag.optim.seeding import seeded_apart

_MOST_SAMPLES = 32  # in a batch that nnag forms
_FEWEST_COMPARED, _MOST_COMPARED = 6, 24
_MOST_DRAWN = 100_000  # from a sampler
_LOOKED_AT = 8  # of a loader's own batches


@dataclass(frozen=True)
class Batchings:
    """One batch, and smaller ones that together have its samples."""

    whole: Batch
    parts: list[Batch]
    is_sure: bool  # that the samples are the same, so that any difference is the batching's


def some_batches(replica: Replica, split: str, count: int = 1) -> list[Batch]:
    """Return a split's first batches, in a size that is quick to try."""
    size = replica.feeds[split].split_size.modest_size(_MOST_SAMPLES)
    one_pass = replica.feeds[split].batches(replica.device_data, size, shuffle=False)
    batches = list(itertools.islice(one_pass, count))
    if not batches:
        raise InputError(f"`{split}` gave no batch. Can it be read only once?")
    return batches


def batchings_of(replica: Replica, split: str, turn: int = 0) -> list[Batchings]:
    """Return what can be compared. A score that agrees within any one of them is confirmed.

    Each turn has other samples, from all over the set, since a set may be sorted.
    """
    found = []
    if rebatched := _rebatched(replica, split, turn):
        if rebatched.is_sure:
            return [rebatched]
        found.append(rebatched)
    # Its batches are its own, or its samples are random. The samples may lie along either axis.
    size = replica.feeds[split].split_size.modest_size(_MOST_SAMPLES)
    batches = []
    with seeded_apart(turn), contextlib.suppress(Exception):  # only neighbours may fit together
        batches = _batches_from_all_over(replica, split, size, _LOOKED_AT)
    batches = batches or some_batches(replica, split, _LOOKED_AT)
    by_size = sorted(batches, key=lambda batch: -batch.size)
    chosen = by_size[turn % len(by_size)]
    axes = (1, 0) if _seem_time_first(batches) else (0, 1)
    device = replica.device_data.device
    return found + [each for axis in axes if (each := _cut(chosen, axis, device))]


def _seem_time_first(batches: list[Batch]) -> bool:
    """Tell whether the first axis varies as lengths of texts do, or is not that of the samples."""
    firsts = [next(iter(tensors_in(batch.fetch())), torch.empty(0)) for batch in batches]
    if any(tensor.ndim < 2 for tensor in firsts):
        return False
    if any(len(tensor) != batch.size for tensor, batch in zip(firsts, batches, strict=True)):
        return True
    rows, columns = ({tensor.shape[axis] for tensor in firsts} for axis in (0, 1))
    return len(rows) > 2 >= len(columns)  # the last batch may be short


def _batches_from_all_over(replica: Replica, split: str, size: int, count: int) -> list[Batch]:
    """Return batches of random samples. A stream has only its first, and a loader's own stay."""
    feed = replica.feeds[split]
    if isinstance(feed, LoaderFeed) and not isinstance(feed.loader.dataset, IterableDataset):
        drawn = list(itertools.islice(sampler_of(feed.loader), _MOST_DRAWN))
        order = [drawn[place] for place in torch.randperm(len(drawn))[: size * count].tolist()]
        loader = loader_with(feed.loader, sampler=order, persistent_workers=False)
        feed = replace(feed, loader=loader, _adjusted={})
    return list(itertools.islice(feed.batches(replica.device_data, size, shuffle=True), count))


def _rebatched(replica: Replica, split: str, turn: int) -> Batchings | None:
    """Let the feed form both batchings, so that each has the padding that it would really have."""
    split_size = replica.feeds[split].split_size
    samples = max(2 * split_size.modest_size(_MOST_COMPARED), _FEWEST_COMPARED)
    samples = min(samples, _MOST_COMPARED, split_size.samples)
    if split_size.fixed_steps is not None or samples < 4:  # `squeeze` breaks a batch of one
        return None
    size = max(samples // 4, 2)
    count = samples // size
    try:
        with _from_the_same_state(replica, turn):
            [whole] = _batches_from_all_over(replica, split, size * count, 1)
        with _from_the_same_state(replica, turn):
            parts = _batches_from_all_over(replica, split, size, count)
    except Exception:  # the samples fit together only in the loader's own size
        return None
    return Batchings(whole, parts, _hold_the_same(whole, parts))


@contextlib.contextmanager
def _from_the_same_state(replica: Replica, seed: int) -> Iterator[None]:
    """Let a loader that shuffles give the same order each time."""
    states = replica.generator_states()
    try:
        with seeded_apart(seed):
            yield
    finally:
        replica.set_generator_states(states)


def _hold_the_same(whole: Batch, parts: list[Batch]) -> bool:
    """Tell whether each tensor has the same values in both batchings, but for its padding."""
    columns = [tensors_in(batch.fetch()) for batch in (whole, *parts)]
    if len(set(map(len, columns))) > 1 or not columns[0]:
        return False
    for entire, *pieces in zip(*columns, strict=True):
        if entire.layout is not torch.strided or entire.is_complex():
            continue
        one, other = entire.flatten(), torch.cat([each.flatten() for each in pieces])
        if one.equal(other):
            continue
        values, places = torch.cat([one, other]).double().nan_to_num().unique(return_inverse=True)
        counts = [each.bincount(minlength=len(values)) for each in places.tensor_split([len(one)])]
        if (counts[0] != counts[1]).sum() > 1:
            return False
    return True


def _cut(batch: Batch, axis: int, device: str) -> Batchings | None:
    """Cut a batch in two along an axis of its first tensor, if all its tensors have one such."""
    content = batch.fetch()
    found = [leaf for leaf in leaves(content) if not isinstance(leaf, int | float | None)]
    if not found or not all(map(torch.is_tensor, found)) or found[0].ndim <= axis:
        return None
    length = found[0].shape[axis]
    if length < 2 or any(each.ndim and length not in each.shape[:2] for each in found):
        return None

    def piece(start: int, stop: int, leaf: Any) -> Any:
        if not getattr(leaf, "ndim", 0):
            return leaf
        along = axis if leaf.shape[axis : axis + 1] == (length,) else leaf.shape.index(length)
        return leaf.narrow(along, start, stop - start).contiguous()

    middle = max(length // 3, min(length // 2, 2))
    parts = []
    for start, stop in ((0, middle), (middle, length)):
        part = map_leaves(partial(piece, start, stop), content)
        size = stop - start if length == batch.size else batch.size
        parts.append(Batch(size, partial(copy_to, device, part)))
    return Batchings(batch, parts, is_sure=length == batch.size)
