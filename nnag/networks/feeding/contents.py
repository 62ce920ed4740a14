"""Read a bounded part of a split's samples and hash each, so that equal ones can be found."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, IterableDataset

from nnag.networks.feeding.columns import Columns
from nnag.networks.feeding.samplers import has_batches, loader_with
from nnag.networks.feeding.streams import read_samples
from nnag.networks.isolation.freezing import Copy, Frozen
from nnag.networks.isolation.mapped_files import release_pages
from nnag.optim.nested import leaves
from nnag.optim.seeding import seeded_apart

_MOST_ROWS, _MOST_ROW_BYTES = 500_000, 2**28  # of whole tensors
_MOST_READ, _MOST_READ_BYTES, _MOST_SECONDS = 10_000, 2**26, 1.0  # of anything else
_CHUNK_BYTES = 2**24
_READ_AT_ONCE = 16
# Random data must not draw what the factory or another split has drawn.
_SEEDS = {"train": 2**31 + 1, "validation": 2**31 + 2, "test": 2**31 + 3}

Sample = list[np.ndarray]


@dataclass(frozen=True)
class Contents:
    """Some of a split's samples, or all of them."""

    hashes: np.ndarray
    sample: Callable[[int], Sample]  # by its place in `hashes`
    is_all: bool


def of_tensors(whole: Columns, rows: np.ndarray) -> Contents:
    """Hash these rows of whole tensors."""
    columns = leaves(whole.tensors)
    size = max(sum(column[0].nbytes for column in columns), 1)
    taken = _spread(rows, min(_MOST_ROWS, _MOST_ROW_BYTES // size + 1))
    hashes: list[int] = []
    for chunk in torch.as_tensor(taken).split(_CHUNK_BYTES // size + 1):
        parts = [_array(column[chunk]).reshape(len(chunk), -1) for column in columns]
        joined = np.hstack([np.ascontiguousarray(part).view(np.uint8) for part in parts])
        hashes += map(hash, joined.view(f"V{joined.shape[1]}").ravel().tolist())

    def sample(place: int) -> Sample:
        return [_array(column[int(taken[place])]) for column in columns]

    return Contents(np.array(hashes), sample, len(taken) == len(rows))


def of_dataset(name: str, dataset: Any, rows: np.ndarray) -> Contents:
    """Hash these rows of a data set, in an order that covers all of it however soon it stops."""
    order = np.random.default_rng(0).permutation(rows)[: _MOST_READ + 1].tolist()

    def samples(copy: Any) -> Iterator[object]:
        for start in range(0, len(order), _READ_AT_ONCE):
            yield from read_samples(copy, order[start : start + _READ_AT_ONCE])
            release_pages()

    return _read(name, dataset, samples)


def of_loader(name: str, loader: DataLoader) -> Contents:
    """Hash a stream's first samples, or else the rows of a loader's first batches."""
    if isinstance(loader.dataset, IterableDataset) and has_batches(loader):
        return _read(name, loader.dataset, iter)
    return _read(name, loader_with(loader, num_workers=0), _rows_of_batches)


def _read(name: str, source: Any, samples_of: Callable[[Any], Iterable[object]]) -> Contents:
    samples: list[Sample] = []
    size, is_all = 0, False
    # Data may work only in its loader's processes. Any other fault is the rehearsal's to report.
    with contextlib.suppress(Exception):
        # Reading may change any other data set.
        copy = Copy(source, [], []) if type(source) is list else Frozen(source, f"`{name}`").copy()
        deadline = time.monotonic() + _MOST_SECONDS
        with copy.active(), seeded_apart(_SEEDS[name]):
            for each in samples_of(copy.value):
                samples.append([_array(leaf).copy() for leaf in leaves(each) if leaf is not None])
                size += sum(part.nbytes for part in samples[-1])
                is_enough = len(samples) > _MOST_READ or size > _MOST_READ_BYTES
                if is_enough or time.monotonic() > deadline:
                    break
            else:
                is_all = True
    # Of an unknown object, nothing says whether it equals another.
    known = [each for each in samples if not any(part.dtype.hasobject for part in each)]
    hashes = [hash(b"".join(part.tobytes() for part in each)) for each in known]
    return Contents(np.array(hashes, np.int64), known.__getitem__, is_all)


def _rows_of_batches(batches: Iterable[object]) -> Iterator[object]:
    for batch in batches:
        columns = [_array(leaf) for leaf in leaves(batch) if getattr(leaf, "ndim", 0)]
        if len(set(map(len, columns))) > 1:  # time comes first in some
            columns = [each.swapaxes(0, 1) if each.ndim > 1 else each for each in columns]
        if len(set(map(len, columns))) == 1:
            yield from zip(*columns, strict=True)


def _array(leaf: Any) -> np.ndarray:
    if isinstance(leaf, torch.Tensor):
        leaf = leaf.detach().cpu().to_dense()
        return (leaf.float() if leaf.dtype is torch.bfloat16 else leaf).numpy()
    if isinstance(leaf, str | bytes):  # by words, so that a category's name is one value
        return np.array([hash(word) % 2**52 for word in leaf.split()])
    if isinstance(leaf, int | float) or hasattr(leaf, "__array_interface__"):
        return np.asarray(leaf)
    return np.array(None)


def _spread(rows: np.ndarray, count: int) -> np.ndarray:
    return rows if len(rows) <= count else np.random.default_rng(0).choice(rows, count, False)
