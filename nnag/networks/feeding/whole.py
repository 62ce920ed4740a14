"""Feeds whose batches are looked up in whole tensors."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import torch
from typing_extensions import override

from nnag.networks.feeding.feed import Batch, Extent, Feed, Site, with_replacement
from nnag.networks.feeding.streams import LoaderFeed
from nnag.networks.nested import with_leaves


@dataclass(frozen=True)
class Lookup:
    """From row numbers to batches."""

    table: int  # its number at the site
    layout: Any  # a batch's containers, with None for each tensor

    def batches(self, site: Site, rows: torch.Tensor, sizes: int | Sequence[int]) -> list[Batch]:
        """The rows of a whole pass go to the device at once, so that no step waits for them."""
        columns = site.columns(self.table)
        parts = rows.to(columns[0].device).split(sizes)
        return [
            Batch(part.shape[0], partial(self._fetch, columns, part, site), part) for part in parts
        ]

    def _fetch(self, columns: list[torch.Tensor], rows: torch.Tensor, site: Site) -> Any:
        tensors = [column.index_select(0, rows).to(site.device) for column in columns]
        # The usual pair is spared the walk, which a small model's step would feel.
        return tensors if self.layout == [None, None] else with_leaves(self.layout, tensors)


@dataclass
class TableFeed(Feed):
    """Some rows of a table, in nnag's own order."""

    extent: Extent
    lookup: Lookup
    rows: np.ndarray

    @override
    def batches(self, site: Site, size: int, *, shuffle: bool) -> Iterable[Batch]:
        rows = torch.from_numpy(self.rows)
        return self.lookup.batches(site, rows[torch.randperm(len(rows))] if shuffle else rows, size)

    @override
    def resampled(self) -> Feed:
        return replace(self, rows=with_replacement(self.rows))


@dataclass
class SampledTableFeed(LoaderFeed):
    """The rows of a table that a loader's sampler picks. `loader` gives their numbers."""

    lookup: Lookup

    @override
    def one_pass(self, site: Site, size: int) -> Iterator[Batch]:
        parts = [batch.fetch() for batch in super().one_pass(Site([]), size)]
        if parts:
            yield from self.lookup.batches(site, torch.cat(parts), [len(part) for part in parts])
