"""A linear model for torch tensors, so that a pack can run on a GPU."""

from collections.abc import Iterator

import numpy as np
import torch
from typing_extensions import override

from nnag.arrays import Floats
from nnag.convex.linear_model import LinearModel
from nnag.convex.task import Function, SeedBatches

_PREDICTIONS_AT_ONCE = 2**23


class TorchLinearModel(Function[torch.Tensor]):
    """Holds the data on the device."""

    def __init__(self, task: LinearModel, device: str) -> None:
        self.task, self.device, self.lowest = task, device, task.lowest
        self.minimiser = self.array(task.minimiser)
        self.best_predictions = self.array(task.best_predictions[:, None])
        self.labels = self.array(task.labels[:, None])
        self.squared_norms = self.array(task.squared_norms)
        if isinstance(task.rows, np.ndarray):
            self.rows = self.array(task.rows)
            self.columns = self.rows.T
        else:
            entries = task.rows.tocoo()
            indices = torch.stack([torch.tensor(axis) for axis in entries.coords])
            rows = torch.sparse_coo_tensor(
                indices, torch.tensor(entries.data), entries.shape, check_invariants=True
            )
            self.rows, self.columns = rows.coalesce().to(device), rows.t().coalesce().to(device)
            self._sparse_rows = SparseRows(task, device)

    @override
    def array(self, values: Floats) -> torch.Tensor:
        return torch.tensor(values, device=self.device)

    @override
    def gaps(self, points: torch.Tensor) -> torch.Tensor:
        return torch.cat([self._gaps(*block) for block in self._blocks(points)])

    @override
    def gradients(self, points: torch.Tensor) -> torch.Tensor:
        return torch.cat([self._gradients(*block) for block in self._blocks(points)])

    @override
    def gaps_and_gradients(self, points: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        pairs = [(self._gaps(*block), self._gradients(*block)) for block in self._blocks(points)]
        gaps, gradients = zip(*pairs, strict=True)
        return torch.cat(gaps), torch.cat(gradients)

    @override
    def gradients_and_moments(self, points: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
        gradients, moments = [], []
        for block, predictions in self._blocks(points):
            gradients.append(self._gradients(block, predictions))
            slopes = self.task.loss.derivative(predictions, self.labels)
            moments.append(self.squared_norms @ slopes**2 / self.task.facts.samples)
        return torch.cat(gradients), torch.cat(moments)

    @override
    def batch(self, rows: torch.Tensor) -> SeedBatches[torch.Tensor]:
        features = self._sparse_rows.dense(rows) if self.rows.is_sparse else self.rows[rows]
        return SeedBatches(features, self.labels[rows, 0], self.task.loss, self.task.l2)

    def _blocks(self, points: torch.Tensor) -> Iterator[tuple[torch.Tensor, torch.Tensor]]:
        """Some points at a time, with their predictions by sample and point."""
        for block in points.split(max(_PREDICTIONS_AT_ONCE // self.task.facts.samples, 1)):
            yield block, self.rows @ block.T

    def _gradients(self, points: torch.Tensor, predictions: torch.Tensor) -> torch.Tensor:
        slopes = self.task.loss.derivative(predictions, self.labels)
        return self.task.l2 * points + (self.columns @ slopes).T / self.task.facts.samples

    def _gaps(self, points: torch.Tensor, predictions: torch.Tensor) -> torch.Tensor:
        loss, penalty, offsets = self.task.loss, self.task.l2 / 2, points - self.minimiser
        direct = loss.value(predictions, self.labels).mean(0) - self.lowest
        direct += ((penalty * points) * points).sum(1)
        above = loss.sums_above_tangents(self.rows @ offsets.T, self.best_predictions, self.labels)
        near = above / self.task.facts.samples + penalty * (offsets**2).sum(1)
        return torch.where(direct < self.task.near_optimum, near, direct)


class SparseRows:
    """Sparse data on a device, from which a minibatch is read without the host."""

    def __init__(self, task: LinearModel, device: str) -> None:
        starts, columns, values, _ = task.compressed_rows
        self._starts = torch.tensor(starts, device=device)
        self._columns = torch.tensor(columns.astype(np.int64), device=device)
        self._values = torch.tensor(values, device=device)
        # Each row is read as if it were the longest, or the host would have to learn the lengths.
        self._offsets = torch.arange(int(np.diff(starts).max()), device=device)
        self._features = task.facts.features

    def dense(self, rows: torch.Tensor) -> torch.Tensor:
        """Return the samples with these numbers, with one more axis for all their features."""
        entries = self._starts[rows, None] + self._offsets
        is_own = entries < self._starts[rows + 1, None]
        entries = entries.where(is_own, 0)
        columns = self._columns[entries].where(is_own, self._features)  # else to a spare column
        dense = self._values.new_zeros((*rows.shape, self._features + 1))
        return dense.scatter_(-1, columns, self._values[entries])[..., :-1]
