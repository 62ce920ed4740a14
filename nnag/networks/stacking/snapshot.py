"""SVRG's snapshot for all the models of a stack."""

from collections.abc import Sequence

import torch

from nnag.networks.learner import Learner
from nnag.networks.stacking.model import StackedModel
from nnag.optim.stacked import as_parts, as_row


class Snapshot:
    """The weights at the start of a pass and the mean gradient there, with a row for each model."""

    def __init__(self, model: StackedModel, weights: torch.Tensor, mean: torch.Tensor) -> None:
        self._weights = weights
        self.views = model.views(weights)
        self.mean = mean

    @classmethod
    def taken(cls, model: StackedModel, batches: Sequence[torch.Tensor]) -> "Snapshot":
        """Take one at the present weights, over batches that are given by their rows."""
        total = torch.zeros_like(model.x)
        for rows in batches:
            total.add_(model.gradients(rows, keep_buffers=True)[1], alpha=rows.shape[-1])
        return cls(model, model.x.clone(), total.div_(sum(rows.shape[-1] for rows in batches)))

    @classmethod
    def of_learners(cls, learners: Sequence[Learner], model: StackedModel) -> "Snapshot":
        """Gather the snapshots that learners hold in the middle of a pass."""
        states = [learner.svrg.state_dict() for learner in learners if learner.svrg]

        def stacked(key: str) -> torch.Tensor:
            trained = ([each for each in state[key] if each is not None] for state in states)
            return torch.stack([as_row(tensors) for tensors in trained])

        return cls(model, stacked("snapshot"), stacked("mean"))

    def hand_to(self, learners: Sequence[Learner]) -> None:
        """Give each learner its own row, so that it can go on alone or from a checkpoint."""
        for learner, weights, mean in zip(learners, self._weights, self.mean, strict=True):
            assert learner.svrg
            state = {"snapshot": _by_parameter(learner, weights)}
            state["mean"] = _by_parameter(learner, mean)
            learner.svrg.load_state_dict(state | {"mean_may_be_scaled": False})


def _by_parameter(learner: Learner, row: torch.Tensor) -> list[torch.Tensor | None]:
    """Split a row as `SVRG.state_dict` lists it, with None for each frozen weight."""
    parts = iter(as_parts(row, learner.parameters))
    weights = learner.replica.layers.parameters()
    return [next(parts) if weight.requires_grad else None for weight in weights]
