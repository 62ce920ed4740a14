"""The logistic task for torch tensors, so that a pack can run on a GPU."""

from typing import Any

import torch
from scipy import sparse

from nnag.arrays import Integers
from nnag.convex.logistic import NEAR_OPTIMUM, Logistic

_MARGINS_AT_ONCE = 2**23


class TorchLogistic:
    def __init__(self, task: Logistic, device: str) -> None:
        self.task, self.device = task, device
        self.minimiser = torch.tensor(task.minimiser, device=device)
        self.best_margins = torch.tensor(task.best_margins, device=device)[:, None]
        if sparse.issparse(task.rows):
            entries = task.rows.tocoo()
            places = torch.stack([torch.tensor(axis) for axis in entries.coords])
            rows = torch.sparse_coo_tensor(
                places, torch.tensor(entries.data), entries.shape, check_invariants=True
            )
            self.rows, self.columns = rows.coalesce().to(device), rows.t().coalesce().to(device)
        else:
            self.rows = torch.tensor(task.rows, device=device)
            self.columns = self.rows.T

    def evaluate(self, points: torch.Tensor, *, gap: bool, gradient: bool) -> tuple[Any, Any]:
        samples, l2 = self.task.facts.samples, self.task.l2
        gaps, gradients = [], []
        for block in points.split(max(_MARGINS_AT_ONCE // samples, 1)):
            margins = self.rows @ block.T
            if gap:
                gaps.append(self._gaps(block, margins))
            if gradient:
                gradients.append(l2 * block - (self.columns @ torch.sigmoid(-margins)).T / samples)
        return torch.cat(gaps) if gap else None, torch.cat(gradients) if gradient else None

    def batch_rows(self, rows: Integers) -> torch.Tensor:
        """The dense rows for indices of any shape."""
        if self.rows.is_sparse:
            picked = torch.tensor(self.task.rows[rows.ravel()].toarray(), device=self.device)
            return picked.reshape(*rows.shape, -1)
        return self.rows[torch.tensor(rows, device=self.device)]

    def batch_gradient(self, x: torch.Tensor, rows: torch.Tensor) -> torch.Tensor:
        """For x[trial, seed, feature] and rows[seed, member, feature]."""
        slopes = torch.sigmoid(-torch.einsum("tsf,smf->tsm", x, rows))
        return self.task.l2 * x - torch.einsum("tsm,smf->tsf", slopes, rows) / rows.shape[1]

    def _gaps(self, points: torch.Tensor, margins: torch.Tensor) -> torch.Tensor:
        penalty, offsets = self.task.l2 / 2, points - self.minimiser
        direct = _softplus(-margins).mean(0) + ((penalty * points) * points).sum(1)
        direct -= self.task.lowest
        # Near x*, the losses above their tangents, as in `kernels.bregman_sums`.
        d = torch.where(self.best_margins >= 0, -1.0, 1.0) * (self.rows @ offsets.T)
        depth = -self.best_margins.abs()
        p = torch.sigmoid(depth)
        spread, skew = p * (1 - p), 1 - 2 * p
        series = spread * d**2 * (0.5 + d * (skew / 6 + d * (1 - 6 * spread) / 24))
        terms = torch.where(d.abs() < 1e-3, series, _softplus(depth + d) - _softplus(depth) - p * d)
        near = terms.mean(0) + penalty * (offsets**2).sum(1)
        return torch.where(direct < NEAR_OPTIMUM, near, direct)


def _softplus(x: torch.Tensor) -> torch.Tensor:
    return torch.logaddexp(x, torch.zeros_like(x))
