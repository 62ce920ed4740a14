"""What the training loop asks of data, whatever its form."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from nnag.errors import InputError
from nnag.networks.feeding.table import TensorTable

LOADER_SAMPLES_ITSELF = (
    "a loader draws its own batches. Remove `sampling`, or give the problem the loader's data set."
)
_WRAPPED = ("sampler", "batch_sampler", "dataset", "batches")


@dataclass(frozen=True)
class Batch:
    """Each `fetch` gives a new copy on the device, since the user's code may change it in place."""

    size: int
    fetch: Callable[[], Any]
    rows: torch.Tensor | None = None  # the numbers of its samples, if they lie in a table


@dataclass
class DeviceData:
    """Where a trial runs. Its seeds share this, and with it the whole tensors on the device."""

    tables: Sequence[TensorTable]
    device: str = "cpu"
    cpus: int = 1
    _placed: dict[int, list[torch.Tensor]] = field(default_factory=dict)

    def columns(self, table: int) -> list[torch.Tensor]:
        """Of the table with this number."""
        if table not in self._placed:
            self._placed[table] = self.tables[table].columns(self.device)
        return self._placed[table]


@dataclass(frozen=True)
class SplitSize:
    """How much one pass over a feed gives."""

    samples: int
    batch_size: int  # a loader's own, or else the one to score with
    from_loader: bool = False
    drop_last: bool = False
    fixed_steps: int | None = None  # of a loader that forms its batches itself, in no other size
    asked_size: int | None = None  # that the sweep sets in place of the loader's
    is_endless: bool = False  # or too long to count. Then `samples` and `steps` give 0.
    is_claimed: bool = False  # by the `__len__` of a stream that is too long to count

    @property
    def has_several_batches(self) -> bool:
        """Whether a pass in its own batch size has more than one."""
        return self.steps(self.batch_size) > 1

    def steps(self, size: int) -> int:
        """The batches in a pass."""
        if self.fixed_steps is not None:
            return self.fixed_steps
        return self.samples // size if self.drop_last else math.ceil(self.samples / size)

    def modest_size(self, most: int) -> int:
        """A batch size to try things with. A loader's own is kept, since a model may rely on it."""
        if self.from_loader:
            return self.asked_size or self.batch_size
        return min(self.batch_size, most)

    def last_short(self, size: int) -> int:
        """The samples in the last batch if that is a short one, and otherwise 0."""
        return 0 if self.drop_last or self.fixed_steps is not None else self.samples % size


class Feed(ABC):
    """The training, validation or test set. Each seed has a copy of its own."""

    split_size: SplitSize

    @abstractmethod
    def batches(self, device_data: DeviceData, size: int, *, shuffle: bool) -> Iterable[Batch]:
        """One pass, which can be gone through again. A loader has its own order."""

    def resampled(self) -> "Feed":
        """As many samples, drawn from these with replacement. A loader cannot give that."""
        raise InputError(LOADER_SAMPLES_ITSELF)

    def set_epoch(self, epoch: int) -> None:  # noqa: B027
        """Tell those of the user's objects that ask for it which epoch begins, from 0."""

    def processes(self, device_data: DeviceData) -> int:
        """How many read it, beside the trial's own."""
        return 0


def with_replacement(rows: np.ndarray) -> np.ndarray:
    """As many of them, drawn by torch's generator."""
    return rows[torch.randint(len(rows), (len(rows),)).numpy()]


def epoch_listeners(holder: object) -> list[Callable[[int], object]]:
    """Each `set_epoch` of a loader, a sampler or a data set, or of what that is wrapped around.

    A `DistributedSampler`, for one, repeats its order unless it is told the epoch.
    """
    if callable(set_epoch := getattr(holder, "set_epoch", None)):
        return [set_epoch]
    inner = [getattr(holder, name, None) for name in _WRAPPED]
    if isinstance(several := getattr(holder, "datasets", None), list | tuple):
        inner += several
    found = (
        each
        for part in inner
        if part is not None and part is not holder
        for each in epoch_listeners(part)
    )
    return list(dict.fromkeys(found))
