"""What a factory returns to describe a model, a loss and data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import torch
from numpy.typing import ArrayLike
from torch.utils.data import DataLoader, Dataset

Data: TypeAlias = Sequence[torch.Tensor | ArrayLike] | Dataset | DataLoader


@dataclass(frozen=True)
class Problem:
    """A training problem for `task: {kind: torch, factory: module:function}`.

    Args:
        model: Builds a fresh module, once for each seed. A module itself is copied instead,
            so every seed starts from its weights.
        loss: The mean loss of a batch, from (outputs, targets).
        train: A pair (inputs, targets) of tensors or arrays, or a `Dataset` of such pairs,
            which is read once. It must fit on the device.
        validation: The same form. By default it is split from `train`.
        test: The same form. Only the winners are scored on it.
        error: The mean error of a batch, from (outputs, targets), which the sweep minimises.
            By default the share of wrong classes for integer targets, and otherwise the loss.
    """

    model: Callable[[], torch.nn.Module] | torch.nn.Module
    loss: Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
    train: Data
    validation: Data | None = None
    test: Data | None = None
    error: Callable[[torch.Tensor, torch.Tensor], torch.Tensor] | None = None
