"""Turn a problem's data into feeds for training, validation and test, and say what was done."""

import hashlib
from collections.abc import Collection, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
from torch.utils.data import (
    DataLoader,
    IterableDataset,
    RandomSampler,
    TensorDataset,
    default_collate,
)

from nnag.data.options import Remarks
from nnag.errors import InputError
from nnag.networks.feeding import contents, loaders, samplers
from nnag.networks.feeding.columns import are_columns, as_columns
from nnag.networks.feeding.examining import Findings, examine
from nnag.networks.feeding.feed import Feed, SplitSize
from nnag.networks.feeding.overlap import Source, overlap_warnings
from nnag.networks.feeding.ready_batches import doubt_on_list
from nnag.networks.feeding.streams import (
    DatasetFeed,
    LoaderFeed,
    ReadyBatches,
    as_it_is,
    workers_for,
)
from nnag.networks.feeding.table import TensorTable
from nnag.networks.feeding.whole import Lookup, SampledTableFeed, TableFeed
from nnag.networks.isolation.freezing import Frozen
from nnag.optim.nested import is_dataclass, leaves, map_leaves

_STREAM_BATCH = 64  # for an iterable data set that comes without a loader


class Splits:
    """The feeds for training, validation and test, with a hash of their data.

    `share` of the training set is held out if `data` has no `validation`.

    `shared_with_model` has the ids of data sets and samplers that the model or loss may change.
    """

    def __init__(
        self,
        data: Mapping[str, object],
        share: float,
        cpus: int,
        shared_with_model: Collection[int],
        may_be_endless: bool = False,
    ) -> None:
        self._may_be_endless = may_be_endless
        self._shared_with_model = shared_with_model
        self.feeds: dict[str, Feed] = {}
        self.tables: list[TensorTable] = []
        self.remarks = Remarks()
        self.resumable = True
        self.processes: int | None = None  # that read a loader, where results depend on that
        self._cpus, self._digest = cpus, hashlib.sha256()
        # By the data set's id. It is kept alive here, so that no other object gets that id.
        self._examined: dict[int, tuple[object, Findings]] = {}
        self._lookups: dict[int, Lookup] = {}
        self._sources: dict[str, Source] = {}
        for name, given in data.items():
            held = share if name == "train" and "validation" not in data else None
            if doubt := doubt_on_list(name, given):
                self.remarks.warnings.append(doubt)
            source = _source(name, given)
            if held is not None and isinstance(getattr(source, "dataset", None), IterableDataset):
                source = self._with_indices(source, in_order=isinstance(given, DataLoader))
            if isinstance(source, DataLoader):
                self._add_loader(name, source, held)
            else:
                self._add_dataset(name, source, held)
        self.remarks.warnings += overlap_warnings(self._sources)
        self.data_hash = self._digest.hexdigest()

    def _with_indices(self, loader: DataLoader, *, in_order: bool) -> Any:
        """Read a small stream that never changes into memory, so that it can be split."""
        if not (samples := loaders.samples_of_stream(loader)):
            raise InputError(
                "no validation set can be split from `train`, since it is a stream that cannot be "
                "held in memory as a list of samples. Give `validation`."
            )
        self.remarks.notes.append(
            "`train` is read once into a list, so that a validation set can be split from it. To "
            "stream it, give `validation`."
        )
        if not in_order:
            return samples
        collate, drop_last = loader.collate_fn, loader.drop_last
        return DataLoader(samples, loader.batch_size, collate_fn=collate, drop_last=drop_last)

    def _add_dataset(self, name: str, dataset: Any, held: float | None) -> None:
        found, lookup = self._examine(name, dataset, try_whole=True)
        parts = {name: np.arange(len(dataset))}
        if held is not None:
            parts["validation"], parts[name] = _hold_out(parts[name], held)
            self._note_random_validation(found)
        for each, rows in parts.items():
            self._sources[each] = _rows_source(each, dataset, rows, found)
            split_size = SplitSize(len(rows), found.at_once)
            if lookup:
                self.feeds[each] = TableFeed(split_size, lookup, rows)
            else:
                self.feeds[each] = DatasetFeed(split_size, dataset, rows, not found.has_generators)

    def _add_loader(self, name: str, loader: DataLoader, held: float | None) -> None:
        if isinstance(loader.dataset, IterableDataset):
            self._sources[name] = Source(partial(contents.of_loader, name, loader))
            self._add_stream(name, loader, [], Findings(0, is_random=True, has_generators=True))
            return
        draws = loaders.draws_of(name, loader)
        if draws.keeps_state:
            self.resumable = False
        # A data set that takes lists or other keys can be read only through its loader.
        by_number = samplers.has_batches(loader) and _are_numbers(draws.drawn)
        found, lookup = Findings(0, is_random=True), None
        has_rows = by_number and hasattr(loader.dataset, "__len__")
        if has_rows:
            plain = (
                _only_looks_up(loader)
                and id(samplers.sampler_of(loader)) not in self._shared_with_model
            )
            found, lookup = self._examine(name, loader.dataset, try_whole=plain)
        if not _is_the_whole_set(name, loader):
            self._digest.update(repr(draws.drawn).encode())
        parts = {name: loader}
        if held is not None:
            rows = _hold_out(samplers.rows_of(loader, draws.drawn), held)
            parts[name], parts["validation"] = samplers.split_loader(loader, draws.drawn, *rows)
            self._note_random_validation(found)
        for each, part in parts.items():
            drawn = draws.drawn if held is None else loaders.draws_of(each, part).drawn
            self._sources[each] = Source(partial(contents.of_loader, each, part))
            if has_rows:
                in_use = samplers.rows_of(part, drawn).astype(int)
                self._sources[each] = _rows_source(each, loader.dataset, in_use, found)
            if lookup:
                split_size = self._measure(each, part, drawn)
                self.feeds[each] = SampledTableFeed(
                    split_size, samplers.over_row_numbers(part), lookup
                )
            else:
                self._add_stream(each, part, drawn, found)

    def _add_stream(self, name: str, loader: DataLoader, drawn: list[Any], found: Findings) -> None:
        # Processes that start anew get each epoch's seed, so a trial can be resumed. But they would
        # also repeat the draws of a generator that is the data set's own, or is seeded by hand.
        if not (found.has_generators or loader.worker_init_fn):
            loader = samplers.loader_with(loader, persistent_workers=False)
        self.feeds[name] = LoaderFeed(self._measure(name, loader, drawn), loader)
        if not (found.digest or found.whole):
            self._digest.update(loaders.first_batches_digest(name, loader, self._cpus))
        asked, processes = loader.num_workers, workers_for(loader, self._cpus)
        if processes > self._cpus:
            self.remarks.warnings.append(
                f"`{name}` keeps its {asked} loader workers, since they decide what a stream "
                f"gives, but a trial has CPUs for {self._cpus}. Raise resources.cpus, or lower "
                "num_workers."
            )
        elif processes < asked:
            self.remarks.notes.append(
                f"`{name}` asks for {asked} loader workers and gets {processes}. For more, raise "
                "resources.cpus."
            )
        if asked and (found.is_random or loader.collate_fn is not default_collate):
            self.processes = max(self.processes or 0, processes)

    def _measure(self, name: str, loader: DataLoader, drawn: list[Any]) -> SplitSize:
        may_be_endless = self._may_be_endless and name == "train"
        split_size = loaders.measure(name, loader, drawn, self._cpus, may_be_endless=may_be_endless)
        if not (split_size.is_endless or split_size.steps(split_size.batch_size)):
            cause = (
                "has fewer samples than a batch, and drop_last"
                if split_size.samples
                else "is empty"
            )
            raise InputError(f"`{name}` gives no batch, since it {cause}.")
        if split_size.is_claimed and name == "train":
            self.remarks.warnings.append(
                f"`train` is too long to count, so its __len__ is trusted: {split_size.samples:,} "
                "samples. If that is wrong, so are the first epoch's schedule and passes, and a "
                "budget that ends in it. To depend on none of that, remove its __len__, and give a "
                "budget in `steps`."
            )
        return split_size

    def _examine(
        self, name: str, dataset: Any, *, try_whole: bool
    ) -> tuple[Findings, Lookup | None]:
        """Examine a data set, and keep it whole if possible. Splits that share it do so once."""
        if id(dataset) not in self._examined:
            self._examined[id(dataset)] = dataset, examine(name, dataset)
        _, found = self._examined[id(dataset)]
        self._digest.update(found.digest)
        if not found.whole:
            return found, None
        table = TensorTable(leaves(found.whole.tensors))
        for array in table.arrays:
            self._digest.update(array.data)
        if self._shared_with_model and type(dataset) is not TensorDataset:
            try_whole &= Frozen(dataset, f"`{name}`").data_ids.isdisjoint(self._shared_with_model)
        if not (try_whole and found.stands_in):
            return found, None
        if id(dataset) not in self._lookups:
            layout = map_leaves(lambda _: None, found.whole.tensors)
            self._lookups[id(dataset)] = Lookup(len(self.tables), layout)
            self.tables.append(table)
        return found, self._lookups[id(dataset)]

    def _note_random_validation(self, found: Findings) -> None:
        if found.is_random and found.digest:
            self.remarks.notes.append(
                "The validation set is split from `train`, so it has the same random transforms. "
                "To score without them, give `validation`."
            )


def _source(name: str, data: Any) -> Any:
    """Return the user's data as a loader, or else as a data set with indices."""
    if isinstance(data, DataLoader):
        return samplers.loader_with(data)  # without the processes of a pass that has begun
    if isinstance(data, IterableDataset):
        return DataLoader(data, _STREAM_BATCH)
    if are_columns(data):
        return as_columns(name, data)
    has_indices = hasattr(data, "__getitem__") and hasattr(data, "__len__")
    if has_indices and not (isinstance(data, str) or hasattr(data, "iloc")):
        return data
    if isinstance(data, Iterable) and not (has_indices or isinstance(data, Iterator)):
        return DataLoader(ReadyBatches(data), batch_size=None, collate_fn=as_it_is)
    reason = ", which can be read only once" if isinstance(data, Iterator) else ""
    raise InputError(
        f"`{name}` is a {type(data).__name__}{reason}. Give a DataLoader, a Dataset, an "
        "IterableDataset, a list of samples, or a pair (inputs, targets) of tensors or arrays."
    )


def _rows_source(name: str, dataset: Any, rows: np.ndarray, found: Findings) -> Source:
    if found.whole:
        return Source(partial(contents.of_tensors, found.whole, rows), dataset, rows)
    return Source(partial(contents.of_dataset, name, dataset, rows), dataset, rows)


def _hold_out(rows: np.ndarray, share: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows for validation, and the rest."""
    held = round(share * len(rows))
    if not 0 < held < len(rows):
        raise InputError(
            f"task.validation = {share} of {len(rows)} samples leaves one side of the "
            "split empty. Change it, or give more data."
        )
    shuffled = rows[np.random.default_rng(0).permutation(len(rows))]
    return shuffled[:held], shuffled[held:]


def _are_numbers(drawn: list[Any]) -> bool:
    return all(isinstance(key, int) for key in leaves(drawn, is_dataclass))


def _only_looks_up(loader: DataLoader) -> bool:
    """Tell whether all that a loader does is to pick samples and stack them."""
    is_stock = type(loader) is DataLoader and samplers.is_stock(samplers.sampler_of(loader))
    stacks = samplers.can_rebatch(loader) and loader.collate_fn is default_collate
    return is_stock and stacks and not loader.worker_init_fn


def _is_the_whole_set(name: str, loader: DataLoader) -> bool:
    """Tell whether a loader gives what its data set alone would, and so has the same hash."""
    shuffles = type(samplers.sampler_of(loader)) is RandomSampler
    is_whole = samplers.takes_each_once(loader) and not loader.drop_last
    is_whole &= loader.collate_fn is default_collate
    return is_whole and (shuffles or name != "train")
