"""Read a loader's sampler, and build loaders like it that draw other samples or batches."""

import copy
import inspect
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch.utils import data
from torch.utils.data import BatchSampler, DataLoader

from nnag.errors import InputError

# These draw a whole pass at its start, and keep no state but their generator's.
_STOCK = (
    data.SequentialSampler,
    data.RandomSampler,
    data.SubsetRandomSampler,
    data.WeightedRandomSampler,
    data.DistributedSampler,
    list,
    range,
)
# A loader keeps each argument of its constructor as an attribute, but these depend on each other.
_SAMPLING = {"batch_size", "shuffle", "sampler", "batch_sampler", "drop_last"}
_OTHER_ARGUMENTS = [
    name
    for name in inspect.signature(DataLoader.__init__).parameters
    if name not in {"self", *_SAMPLING}
]
_WITHOUT_WORKERS = {
    "prefetch_factor": None,
    "persistent_workers": False,
    "multiprocessing_context": None,
    "timeout": 0,
}


@dataclass(frozen=True)
class _Without:
    """What a sampler gives, one index or a list of them at a time, but for some samples."""

    sampler: Iterable[Any]
    left_out: frozenset[int]

    def __iter__(self) -> Iterator[Any]:
        for drawn in self.sampler:
            if not np.ndim(drawn):
                if int(drawn) not in self.left_out:
                    yield drawn
            elif kept := [row for row in drawn if int(row) not in self.left_out]:
                yield kept


def has_batches(loader: DataLoader) -> bool:
    """Tell whether a loader collates lists of samples. If not, each item of its data is a batch."""
    return loader.batch_sampler is not None


def can_rebatch(loader: DataLoader) -> bool:
    """Tell whether a loader cuts a row of samples into batches, and so could use another size."""
    return type(loader.batch_sampler) is BatchSampler


def sampler_of(loader: DataLoader) -> Any:
    """Return the sampler that decides which samples come. It may give batches of indices."""
    batches: Any = loader.batch_sampler
    if can_rebatch(loader):
        return batches.sampler
    return loader.sampler if batches is None else batches


def loader_with(loader: DataLoader, **changes: Any) -> DataLoader:
    """Construct a loader of the same class, with some of `DataLoader`'s arguments changed.

    `sampler` takes the place of `sampler_of(loader)`. `batch_size` and `drop_last` apply only to
    a loader that `can_rebatch`.
    """
    arguments = {name: getattr(loader, name) for name in _OTHER_ARGUMENTS}
    arguments |= {name: value for name, value in changes.items() if name not in _SAMPLING}
    arguments |= _sampling_arguments(loader, changes)
    if not arguments["num_workers"]:
        arguments |= _WITHOUT_WORKERS
    with warnings.catch_warnings(action="ignore"):  # the user's own loader has given them
        new = DataLoader(**arguments)
    if type(loader) is DataLoader:
        return new
    # A subclass's constructor may take anything, so a copy gets what torch's constructor has set.
    own = copy.copy(loader)
    vars(own).update(vars(new))
    if has_batches(loader) and not can_rebatch(loader):  # it may have put in one of its own
        vars(own)["batch_sampler"] = changes.get("sampler", loader.batch_sampler)
    return own


def _sampling_arguments(loader: DataLoader, changes: dict[str, Any]) -> dict[str, Any]:
    batches: Any = loader.batch_sampler
    sampler = changes.get("sampler", sampler_of(loader))
    size, drop_last = loader.batch_size, loader.drop_last
    if can_rebatch(loader):
        size = changes.get("batch_size", batches.batch_size)
        drop_last = changes.get("drop_last", batches.drop_last)
        if changes.get("batch_size", loader.batch_size) is None:  # it was given a `batch_sampler`
            return {"batch_sampler": BatchSampler(sampler, size, drop_last)}
    elif has_batches(loader):
        if size is None:
            return {"batch_sampler": sampler}
        sampler = loader.sampler  # of a subclass, which has replaced torch's batch sampler
    if isinstance(loader.dataset, data.IterableDataset):
        sampler = None  # torch gives a stream its own, and takes no other
    return {"sampler": sampler, "batch_size": size, "drop_last": drop_last}


def is_stock(sampler: object) -> bool:
    """Tell whether a sampler is one of torch's own."""
    return is_stock(sampler.sampler) if isinstance(sampler, _Without) else type(sampler) in _STOCK


def takes_each_once(loader: DataLoader) -> bool:
    """Tell whether a pass is the whole data set, shuffled or not."""
    sampler = sampler_of(loader)
    if type(sampler) is data.RandomSampler and sampler.replacement:
        return False
    dataset: Any = loader.dataset
    is_plain = type(sampler) in (data.RandomSampler, data.SequentialSampler)
    return is_plain and len(sampler) == len(sampler.data_source) == len(dataset)


def over_row_numbers(loader: DataLoader) -> DataLoader:
    """Return a loader with the same stock sampler that gives row numbers, and holds no data."""
    dataset: Any = loader.dataset
    sampler = without_data(sampler_of(loader))
    return loader_with(loader, sampler=sampler, dataset=range(len(dataset)), num_workers=0)


def rows_of(loader: DataLoader, drawn: Sequence[Any]) -> np.ndarray:
    """Return the sorted rows that a loader can give. `drawn` is one pass of its sampler."""
    sampler = sampler_of(loader)
    if type(sampler) is data.WeightedRandomSampler:
        return np.flatnonzero(sampler.weights.numpy())
    if type(sampler) is data.RandomSampler:
        return np.arange(len(sampler.data_source))
    rows = [row for each in drawn for row in (each if isinstance(each, list) else [each])]
    if any(isinstance(row, tuple | str) for row in rows):
        raise InputError(
            "no validation set can be split from `train`, since its sampler gives keys that are "
            "not numbers. Give `validation`."
        )
    return np.unique(np.asarray([np.asarray(row) for row in rows]))


def split_loader(
    loader: DataLoader, drawn: Sequence[Any], held: np.ndarray, kept: np.ndarray
) -> tuple[DataLoader, DataLoader]:
    """Return a loader that trains on the `kept` rows, and one that gives each `held` row once."""
    sampler = sampler_of(loader)
    training: object = _Without(sampler, frozenset(held.tolist()))
    if takes_each_once(loader) and type(sampler) is data.RandomSampler:
        training = data.SubsetRandomSampler(kept.tolist(), sampler.generator)
    validation: list[Any] = held.tolist()
    if np.ndim(drawn[0]):  # its batches are kept, since only those may fit together
        validation, unseen = [], set(validation)
        for batch in drawn:
            if rows := list(dict.fromkeys(int(row) for row in batch if int(row) in unseen)):
                validation.append(rows)
                unseen.difference_update(rows)
    scoring = loader_with(loader, sampler=validation, drop_last=False, generator=None)
    return loader_with(loader, sampler=training), scoring


def without_data(sampler: Any) -> Any:
    """Return a stock sampler that draws the same, and knows only the length of its data set."""
    if isinstance(sampler, _Without):
        return _Without(without_data(sampler.sampler), sampler.left_out)
    sampler = copy.copy(sampler)
    for name in ("data_source", "dataset"):
        if hasattr(sampler, name):
            setattr(sampler, name, range(len(getattr(sampler, name))))
    return sampler
