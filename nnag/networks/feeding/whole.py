"""Feeds whose batches are looked up in whole tensors."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from typing_extensions import override

from nnag.networks.feeding.feed import Batch, DeviceData, Feed, SplitSize, with_replacement
from nnag.networks.feeding.streams import LoaderFeed
from nnag.networks.feeding.table import look_up
from nnag.optim.nested import with_leaves


@dataclass(frozen=True)
class TablePass:
    """The batches of a pass. A stack of models takes only their rows, and looks them up itself."""

    rows: torch.Tensor
    sizes: list[int]
    fetch: Callable[[torch.Tensor], Any]

    def __iter__(self) -> Iterator[Batch]:
        return self.after(0)

    def after(self, batches: int) -> Iterator[Batch]:
        """Yield the batches that follow the first so many."""
        start = sum(self.sizes[:batches])
        for size in self.sizes[batches:]:
            rows = self.rows[start : start + size]
            start += size
            yield Batch(size, partial(self.fetch, rows), rows)


@dataclass(frozen=True)
class Lookup:
    """Turns row numbers into batches."""

    table: int  # its number in `DeviceData`
    layout: Any  # a batch's containers, with None for each tensor

    def batches(self, device_data: DeviceData, rows: torch.Tensor, sizes: list[int]) -> "TablePass":
        """Return a pass over these rows, which go to the device at once so that no step waits."""
        columns = device_data.columns(self.table)
        return TablePass(
            rows.to(columns[0].device), sizes, partial(self._fetch, columns, device_data)
        )

    def _fetch(
        self, columns: list[torch.Tensor], device_data: DeviceData, rows: torch.Tensor
    ) -> Any:
        tensors = look_up(columns, rows, device_data.device)
        # The usual pair is spared the walk, which a small model's step would feel.
        return tensors if self.layout == [None, None] else with_leaves(self.layout, tensors)


@dataclass
class TableFeed(Feed):
    """Some rows of a table, in nnag's own order."""

    split_size: SplitSize
    lookup: Lookup
    rows: np.ndarray

    @override
    def batches(self, device_data: DeviceData, size: int, *, shuffle: bool) -> Iterable[Batch]:
        rows = torch.from_numpy(self.rows)
        whole, rest = divmod(len(rows), size)
        sizes = [size] * whole + ([rest] if rest else [])
        return self.lookup.batches(
            device_data, rows[torch.randperm(len(rows))] if shuffle else rows, sizes
        )

    @override
    def resampled(self) -> Feed:
        return replace(self, rows=with_replacement(self.rows))


@dataclass
class SampledTableFeed(LoaderFeed):
    """The rows of a table that a loader's sampler picks. `loader` gives their numbers."""

    lookup: Lookup

    @override
    def batches(self, device_data: DeviceData, size: int, *, shuffle: bool) -> Iterable[Batch]:
        return _SampledPasses(partial(self._draw, device_data, size))

    def _draw(self, device_data: DeviceData, size: int) -> TablePass:
        parts = [batch.fetch() for batch in self.one_pass(DeviceData([]), size)]
        rows = torch.cat(parts) if parts else torch.empty(0, dtype=torch.long)
        return self.lookup.batches(device_data, rows, [len(part) for part in parts])


@dataclass(frozen=True)
class _SampledPasses:
    """A loader's passes. Its sampler draws anew each time that they are gone through."""

    draw: Callable[[], TablePass]

    def __iter__(self) -> Iterator[Batch]:
        yield from self.draw()


def as_table_pass(batches: Iterable[Batch], *, skips_single: bool) -> TablePass | None:
    """Return a pass with all its rows drawn, or None if its batches are not looked up.

    With `skips_single`, a last batch of one sample is left out.
    """
    if isinstance(batches, _SampledPasses):
        batches = batches.draw()
    if not isinstance(batches, TablePass):
        return None
    if skips_single and batches.sizes[-1:] == [1]:
        return replace(batches, rows=batches.rows[:-1], sizes=batches.sizes[:-1])
    return batches
