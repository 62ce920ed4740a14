"""Find samples of the validation or the test set that are also trained on."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np
from torch.utils.data import ConcatDataset, Subset

from nnag.errors import counted
from nnag.networks.feeding.contents import Contents, Sample

_MOST_STUDIED, _MOST_ENTRIES = 500, 256  # samples, and numbers of each
_FEWEST_DISTINCT = 20  # samples, from which anything can be told of their values
_FEWEST_REPEATED = 50


@dataclass(frozen=True)
class Source:
    """Where a split's samples come from."""

    read: Callable[[], Contents]
    dataset: Any = None  # with `rows`, if it has indices
    rows: np.ndarray | None = None


def overlap_warnings(sources: Mapping[str, Source]) -> list[str]:
    """Return a warning for each set that shares samples with `train`."""
    train, warnings = sources["train"], []
    read_train = cache(train.read)
    for name, source in sources.items():
        if name == "train":
            continue
        shared, at_least = _same_rows(train, source), ""
        if not shared:
            trained, held = read_train(), source.read()
            shared = _copies(trained, held)
            at_least = "" if trained.is_all and held.is_all else "at least "
        if shared:
            warnings.append(
                f"`{name}` has {at_least}{counted(shared, 'sample')} that `train` has too, so its "
                f"scores will be too good. Give a `{name}` that shares no sample with `train`: "
                "split the data before you repeat or oversample it, and remove duplicates."
            )
    return warnings


def _same_rows(train: Source, held: Source) -> int:
    """Count the samples that are the same row of one data set, whatever its random transforms."""
    if train.rows is None or held.rows is None:
        return 0
    trained = _origins(train.dataset, train.rows)
    origins = _origins(held.dataset, held.rows)
    return sum(int(np.isin(rows, trained.get(key, [])).sum()) for key, rows in origins.items())


def _origins(dataset: Any, rows: np.ndarray) -> dict[int, np.ndarray]:
    """Follow rows through torch's wrappers. Return them by the id of the data set that has them."""
    if type(dataset) is Subset:
        return _origins(dataset.dataset, np.asarray(dataset.indices)[rows])
    if type(dataset) is not ConcatDataset:
        return {id(dataset): rows}
    found, start = defaultdict(list), 0
    for part, end in zip(dataset.datasets, dataset.cumulative_sizes, strict=True):
        for key, inner in _origins(part, rows[(start <= rows) & (rows < end)] - start).items():
            found[key].append(inner)
        start = end
    return {key: np.concatenate(parts) for key, parts in found.items()}


def _copies(trained: Contents, held: Contents) -> int:
    """Count the held-out samples that equal a trained one, unless chance would explain them."""
    shared = np.flatnonzero(np.isin(held.hashes, trained.hashes))
    if not len(shared):
        return 0
    _, distinct, counts = np.unique(trained.hashes, return_index=True, return_counts=True)
    if _exceeds_chance(len(shared), len(held.hashes), counts) or _is_repeated(trained, held):
        return len(shared)
    if len(distinct) < _FEWEST_DISTINCT:
        return 0
    studied = np.random.default_rng(0).permutation(len(distinct))[:_MOST_STUDIED]
    samples = [trained.sample(place) for place in np.sort(distinct)[studied]]
    if _are_measured(samples):
        return len(shared)
    suspects = [held.sample(place) for place in shared[:_MOST_STUDIED]]
    # Generously, since the entries of a sample, such as a one-hot code's, depend on each other.
    are_rare = _bits(suspects, samples) > 3 * math.log2(len(distinct)) + 8
    return round(len(shared) * are_rare.mean())


def _exceeds_chance(shared: int, held: int, counts: np.ndarray) -> bool:
    """Tell whether held-out samples have a twin in `train` far more often than its own do."""
    rate = (counts[counts > 1].sum() + 1) / (counts.sum() + 2)
    variance = held * rate * (1 - rate) * (1 + 2 * held / counts.sum())
    return bool(shared > held * rate + 5 * math.sqrt(variance) + 2)


def _is_repeated(trained: Contents, held: Contents) -> bool:
    """Tell whether the data is a set several times over. Chance gives uneven counts."""
    counts = np.unique(np.concatenate([trained.hashes, held.hashes]), return_counts=True)[1]
    return len(counts) >= _FEWEST_REPEATED and np.gcd.reduce(counts) > 1


def _are_measured(samples: list[Sample]) -> bool:
    """Tell whether an input is a real number off any grid, which chance does not repeat."""
    inputs = []
    for sample in samples:
        has_target = len(sample) > 1 and sample[-1].size <= sample[0].size
        inputs.append([part for part in sample[: -1 if has_target else None] if _is_real(part)])
    for column in _table(inputs).T:
        values = np.unique(column[np.isfinite(column)])
        if len(values) > len(samples) / 2:
            gaps = np.diff(values)
            steps = gaps / gaps.min()
            if steps.max() > 1e3 or np.abs(steps - steps.round()).mean() > 0.1:
                return True
    return False


def _is_real(part: np.ndarray) -> bool:
    return part.dtype.kind == "f"


def _bits(suspects: list[Sample], samples: list[Sample]) -> np.ndarray:
    """Return how surprising each suspect would be, if its entries were drawn one by one."""
    table = _table(suspects + samples)
    bits = np.zeros(len(suspects))
    for column in table.T:
        own, others = column[: len(suspects)], np.sort(column[len(suspects) :])
        equal = others.searchsorted(own, "right") - others.searchsorted(own, "left")
        bits -= np.log2(np.maximum(equal, 1) / len(others))
    return bits


def _table(samples: list[Sample]) -> np.ndarray:
    """Return some of each sample's numbers as a row. A short one ends in infinities."""
    table = np.full((len(samples), _MOST_ENTRIES), np.inf)
    width = 0
    for row, sample in zip(table, samples, strict=True):
        numbers = [part.ravel() for part in sample if part.dtype.kind in "biuf"]
        entries = np.concatenate(numbers) if numbers else np.empty(0)
        entries = entries[:: len(entries) // _MOST_ENTRIES + 1]
        row[: len(entries)] = entries
        width = max(width, len(entries))
    return table[:, :width]
