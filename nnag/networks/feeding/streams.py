"""Feeds that read the user's data anew in each pass, and never hold more than a few batches."""

import io
import logging
import pickle
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch.utils.data import DataLoader, Dataset, IterableDataset, default_collate, get_worker_info
from typing_extensions import override

from nnag.errors import InputError
from nnag.networks.feeding.feed import (
    Batch,
    DeviceData,
    Feed,
    SplitSize,
    epoch_listeners,
    with_replacement,
)
from nnag.networks.feeding.samplers import has_batches, loader_with
from nnag.networks.feeding.starting import FORK, context_for
from nnag.networks.isolation.mapped_files import release_pages
from nnag.optim.batches import copy_to, samples_in
from nnag.optim.internals import stop_workers
from nnag.optim.seeding import seeded_apart

log = logging.getLogger("nnag")
_MOST_OVER_ITS_LENGTH = 10


@dataclass(frozen=True)
class _Repeatable(Iterable[Batch]):
    one_pass: Callable[[], Iterator[Batch]]

    def __iter__(self) -> Iterator[Batch]:
        return self.one_pass()


@dataclass
class DatasetFeed(Feed):
    """Some samples of a data set, in the same order as a `TableFeed` would take them."""

    split_size: SplitSize
    dataset: Any
    rows: np.ndarray
    # False if it has generators of its own, whose draws each process would repeat, or needs CUDA.
    parallel: bool

    @override
    def batches(self, device_data: DeviceData, size: int, *, shuffle: bool) -> Iterable[Batch]:
        # From the epoch's seed, without a draw that would change the model's dropout.
        first_seed = int(
            np.random.SeedSequence([torch.initial_seed(), shuffle]).generate_state(1)[0]
        )
        rows = self.rows[torch.randperm(len(self.rows)).numpy()] if shuffle else self.rows
        batches = _SeededBatches(self.dataset, rows, size, first_seed)
        if device_data.device.startswith("cuda"):
            return _Repeatable(partial(self._read_on_gpu, batches, device_data))
        return _Repeatable(partial(batches.read, 0, self.processes(device_data), device_data))

    def _read_on_gpu(self, batches: "_SeededBatches", device_data: DeviceData) -> Iterator[Batch]:
        """Yield the batches, of which this process reads those that a forked one cannot.

        A data set that uses CUDA fails in a fork. Any other fault will be raised here again.
        """
        processes = self.processes(device_data)
        done = 0
        try:
            for batch in batches.read(0, processes, device_data):
                yield batch
                done += 1
            return
        except RuntimeError:
            if not processes:
                raise
            self.parallel = False
            log.warning(
                "The data is read without loader workers from now on, since one has failed."
            )
        yield from batches.read(done, 0, device_data)

    @override
    def resampled(self) -> Feed:
        return replace(self, rows=with_replacement(self.rows))

    @override
    def set_epoch(self, epoch: int) -> None:
        for tell in epoch_listeners(self.dataset):
            tell(epoch)

    @override
    def processes(self, device_data: DeviceData) -> int:
        if not self.parallel:
            return 0
        return device_data.cpus // 2 if device_data.device == "cpu" else device_data.cpus - 1


@dataclass(frozen=True)
class _SeededBatches(Dataset):
    """Reads each batch from a seed of its own, so it is the same whichever process reads it."""

    dataset: Any
    rows: np.ndarray
    size: int
    first_seed: int

    def __len__(self) -> int:
        return -(-len(self.rows) // self.size)

    def __getitem__(self, number: int) -> tuple[int, object]:
        rows = self.rows[number * self.size : (number + 1) * self.size].tolist()
        with seeded_apart(self.first_seed + number):
            return _counted(default_collate, True, read_samples(self.dataset, rows))

    def read(self, first: int, processes: int, device_data: DeviceData) -> Iterator[Batch]:
        """Yield the batches from the one with this number on."""
        loader = DataLoader(
            self,
            batch_size=None,
            sampler=range(first, len(self)),
            collate_fn=as_it_is,
            num_workers=processes,
            multiprocessing_context=FORK if processes else None,
            generator=torch.Generator(),
        )
        return _on_device(loader, device_data)


@dataclass
class LoaderFeed(Feed):
    """The user's loader, with its sampler, its `collate_fn` and the rest."""

    split_size: SplitSize
    loader: DataLoader
    _adjusted: dict[int, DataLoader] = field(default_factory=dict, kw_only=True)

    @override
    def batches(self, device_data: DeviceData, size: int, *, shuffle: bool) -> Iterable[Batch]:
        return _Repeatable(partial(self.one_pass, device_data, size))

    def one_pass(self, device_data: DeviceData, size: int) -> Iterator[Batch]:
        """Yield the batches that `for batch in loader` would take."""
        if size not in self._adjusted:  # kept, since it may have persistent workers
            self._adjusted[size] = self._adjust(device_data, size)
        most = most_in_a_pass(self.loader, self.split_size.samples)
        samples = 0
        for batch in _on_device(self._adjusted[size], device_data):
            if 0 < most < (samples := samples + batch.size):
                raise InputError(
                    f"a pass over data of {self.split_size.samples:,} samples has given "
                    f"over {most:,}. "
                    "Make each pass end, or else the first one endless too."
                )
            yield batch

    @override
    def set_epoch(self, epoch: int) -> None:
        for tell in epoch_listeners(self.loader):
            tell(epoch)

    @override
    def processes(self, device_data: DeviceData) -> int:
        return workers_for(self.loader, device_data.cpus)

    def _adjust(self, device_data: DeviceData, size: int) -> DataLoader:
        loader = self.loader
        collate = loader.collate_fn
        if _is_plain(loader):
            collate = partial(_counted, collate, has_batches(loader))
        resized = {"batch_size": size} if self.split_size.fixed_steps is None else {}
        return loader_with(
            loader,
            collate_fn=collate,
            num_workers=self.processes(device_data),
            multiprocessing_context=context_for(loader, device_data.device),
            pin_memory=loader.pin_memory and device_data.device.startswith("cuda"),
            in_order=True,
            **resized,
        )


def most_in_a_pass(loader: DataLoader, length: int) -> int:
    """Return how much a pass of this length may give before it is taken for an endless one."""
    # Workers that do not share a stream out each give all of it.
    return _MOST_OVER_ITS_LENGTH * length * max(loader.num_workers, 1)


def workers_for(loader: DataLoader, cpus: int) -> int:
    """Return how many workers a loader gets. A stream keeps all, since each may have a share."""
    is_stream = isinstance(loader.dataset, IterableDataset)
    return loader.num_workers if is_stream else min(loader.num_workers, cpus)


def read_samples(dataset: Any, rows: list[int]) -> Any:
    """Read some rows of a data set as a loader would."""
    if getattr(dataset, "__getitems__", None):
        return dataset.__getitems__(rows)
    return [dataset[row] for row in rows]


def as_it_is(value: Any) -> Any:
    """Return the value, as a `collate_fn` that changes nothing."""
    return value


@dataclass(frozen=True)
class ReadyBatches(IterableDataset):
    """The user's own kind of loader, as a data set for torch's."""

    batches: Iterable[object]

    def __iter__(self) -> Iterator[object]:
        return iter(self.batches)


def _is_plain(loader: DataLoader) -> bool:
    """Tell whether a loader hands on its batches as collated. A subclass may work on them."""
    return type(loader).__iter__ is DataLoader.__iter__


def _counted(collate: Callable[[Any], object], is_list: bool, samples: Any) -> tuple[int, object]:
    """Collate samples, and return their number too, which a time-first batch does not show."""
    size = len(samples) if is_list and isinstance(samples, list) else None
    batch = collate(samples)
    release_pages()
    if get_worker_info():
        _check_it_can_leave_the_process(batch)
    return size or samples_in(batch), batch


def _check_it_can_leave_the_process(batch: object) -> None:
    """Raise if a batch cannot be pickled. On torch's own thread that would hang the trial."""

    class WithoutTensors(pickle.Pickler):
        def persistent_id(self, value: object) -> int | None:
            return 0 if isinstance(value, torch.Tensor | np.ndarray) else None

    WithoutTensors(io.BytesIO()).dump(batch)


def _on_device(loader: DataLoader, device_data: DeviceData) -> Iterator[Batch]:
    iterator = iter(loader)
    try:
        for each in iterator:
            size, batch = each if _is_plain(loader) else (samples_in(each), each)
            yield Batch(size, partial(copy_to, device_data.device, batch))
    finally:
        # After an error its workers would linger until the next garbage collection, and stall it.
        if not loader.persistent_workers:
            stop_workers(iterator)
