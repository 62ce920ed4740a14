"""Find out whether a data set gives the same samples each time, so whole tensors can stand in."""

import contextlib
import hashlib
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch.utils.data import Subset, TensorDataset, default_collate

from nnag.errors import InputError
from nnag.networks.feeding.columns import Columns
from nnag.networks.feeding.feed import epoch_listeners
from nnag.networks.feeding.streams import read_samples
from nnag.networks.isolation.freezing import Copy, Frozen, UnsendableError
from nnag.networks.isolation.mapped_files import release_pages
from nnag.networks.isolation.pickling import mapped_span
from nnag.optim.batches import size_in_bytes
from nnag.optim.nested import is_dataclass, leaves, with_leaves
from nnag.optim.seeding import seeded_apart

# A larger data set streams.
MOST_WHOLE_BYTES = 2**30
_CHUNK_BYTES = 2**25
_MOST_AT_ONCE = 250
# Of a data set that streams, these many samples stand for the content.
_MOST_HASHED, _MOST_HASHED_BYTES = 2000, 2**27
_MOST_READ_AGAIN = 10_000


@dataclass(frozen=True)
class Findings:
    """What a look at a data set has shown."""

    at_once: int  # how many samples make a batch of modest size
    whole: Columns | None = None  # its content, if that is small and the same at each reading
    stands_in: bool = False  # so that the data set itself is not needed
    digest: bytes = b""  # of a part of the content, where there is no whole
    is_random: bool = False
    has_generators: bool = False


def examine(name: str, dataset: Any) -> Findings:
    """Examine a data set with indices. It reads a copy, since reading may change a data set."""
    if not len(dataset):
        raise InputError(f"`{name}` has no samples.")
    if whole := _held_whole(dataset):
        return Findings(_at_once([whole[0]]), whole, stands_in=True)
    with _copy_of(name, dataset) as (dataset, frozen):
        # Pickled again, since a copy's bytes need not be the original's.
        before = _pickled(dataset)
        rows = _spread(len(dataset), 16)
        some, drew = _read(dataset, rows, seed=0)
        is_random = drew or sample_digest(some) != sample_digest(_read(dataset, rows, seed=1)[0])
        at_once = _at_once(some)
        size = size_in_bytes(_hashed_leaves(some)) / len(rows)
        fits = size * len(dataset) <= MOST_WHOLE_BYTES
        has_generators = bool(frozen and frozen.has_generators)
        if fits and not is_random and (whole := _read_whole(dataset, at_once)):
            stands_in = _pickled(dataset) == before and not epoch_listeners(dataset)
            return Findings(at_once, whole, stands_in, has_generators=has_generators)
        hashed = _spread(len(dataset), int(min(_MOST_HASHED, _MOST_HASHED_BYTES / (size + 1) + 1)))
        digest = _sampled_digest(dataset, hashed, at_once)
    for buffer in frozen.buffers if frozen else ():
        digest += hashlib.sha256(buffer.data).digest()
    return Findings(at_once, digest=digest, is_random=is_random, has_generators=has_generators)


def sample_digest(value: object) -> bytes:
    """Hash the numbers and the text in samples or batches. Any other object is left out."""
    digest = hashlib.sha256()
    for leaf in _hashed_leaves(value):
        if torch.is_tensor(leaf):
            digest.update(leaf.detach().cpu().to_dense().reshape(-1).view(torch.uint8).numpy().data)
        elif hasattr(leaf, "__array_interface__") and not np.asarray(leaf).dtype.hasobject:
            digest.update(np.asarray(leaf).tobytes())  # also of an image
        elif isinstance(leaf, int | float | str | bytes):
            digest.update(repr(leaf).encode())
    return digest.digest()


def _hashed_leaves(value: object) -> list[Any]:
    """Return the leaves, with None for a dataclass, whose content no stored hash has included."""
    return [None if is_dataclass(leaf) else leaf for leaf in leaves(value, is_dataclass)]


def _held_whole(dataset: Any) -> Columns | None:
    """Return the tensors of a data set that only indexes them, unless they are a large file's."""
    if type(dataset) is Subset and (whole := _held_whole(dataset.dataset)):
        rows = torch.as_tensor(dataset.indices)
        return Columns(with_leaves(whole.tensors, (each[rows] for each in leaves(whole.tensors))))
    if type(dataset) not in (Columns, TensorDataset):
        return None
    tensors = dataset.tensors if type(dataset) is Columns else list(dataset.tensors)
    if any(tensor.layout is not torch.strided for tensor in leaves(tensors)):
        return None
    if size_in_bytes(tensors) > MOST_WHOLE_BYTES and any(map(_shows_a_file, leaves(tensors))):
        return None
    return Columns(tensors)


def _shows_a_file(tensor: torch.Tensor) -> bool:
    content = torch.empty(0, dtype=torch.uint8).set_(tensor.cpu().untyped_storage())
    return mapped_span(content.numpy()) is not None


@contextlib.contextmanager
def _copy_of(name: str, dataset: Any) -> Iterator[tuple[Any, Frozen | None]]:
    try:
        frozen = Frozen(dataset, f"`{name}`")
        copy = frozen.copy()
    except UnsendableError:  # no fault, if it turns out that workers need only its content
        frozen, copy = None, Copy(dataset, [], [])
    with copy.active():
        yield copy.value, frozen


def _pickled(dataset: object) -> bytes | None:
    try:
        return Frozen(dataset, "").pickled
    except UnsendableError:
        return None


def _spread(length: int, count: int) -> list[int]:
    return np.unique(np.linspace(0, length - 1, min(count, length)).round().astype(int)).tolist()


def _read(dataset: Any, rows: list[int], seed: int) -> tuple[Any, bool]:
    """Return the samples, and whether reading them drew from a global generator."""

    def next_draws() -> tuple[float, ...]:
        return random.random(), np.random.random(), torch.rand(()).item()

    with seeded_apart(seed):
        undisturbed = next_draws()
    with seeded_apart(seed):
        samples = read_samples(dataset, rows)
        release_pages()
        return samples, next_draws() != undisturbed


def _at_once(samples: Any) -> int:
    try:
        default_collate(samples)
    except (RuntimeError, TypeError):  # they differ in shape
        return 1
    fitting = _CHUNK_BYTES * len(samples) // max(size_in_bytes(samples), 1)
    return max(min(_MOST_AT_ONCE, fitting), 1)


def _chunks(rows: list[int], size: int) -> Iterator[list[int]]:
    return (rows[start : start + size] for start in range(0, len(rows), size))


def _read_whole(dataset: Any, at_once: int) -> Columns | None:
    """Read all samples, if they are tensors of one shape that come the same a second time."""
    parts = []
    for rows in _chunks(list(range(len(dataset))), at_once):
        samples, drew = _read(dataset, rows, seed=0)
        try:
            batch = default_collate(samples)
        except (RuntimeError, TypeError):
            return None
        tensors = _hashed_leaves(batch)
        if drew or not all(_is_dense(tensor) and len(tensor) == len(rows) for tensor in tensors):
            return None
        if rows[0] < _MOST_READ_AGAIN:
            again = default_collate(_read(dataset, rows, seed=1)[0])
            if sample_digest(again) != sample_digest(batch):
                return None
        parts.append(tensors)
    if len({tuple((each.shape[1:], each.dtype) for each in part) for part in parts}) > 1:
        return None
    return Columns(with_leaves(batch, map(torch.cat, zip(*parts, strict=True))))


def _is_dense(value: object) -> bool:
    return isinstance(value, torch.Tensor) and value.layout is torch.strided and value.ndim > 0


def _sampled_digest(dataset: Any, rows: list[int], at_once: int) -> bytes:
    """Hash the length and some rows, or only the length if no seed makes the rows repeat."""
    digest = hashlib.sha256(str(len(dataset)).encode())
    first = rows[:at_once]
    if sample_digest(_read(dataset, first, seed=0)[0]) == sample_digest(
        _read(dataset, first, seed=0)[0]
    ):
        for chunk in _chunks(rows, at_once):
            digest.update(sample_digest(_read(dataset, chunk, seed=0)[0]))
    return digest.digest()
