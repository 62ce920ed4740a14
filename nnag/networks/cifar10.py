"""The paper's CIFAR-10 problem."""

from collections.abc import Mapping

import numpy as np
import torch
from torch import nn

from nnag.networks.problem import Problem


class ScaledPixels(nn.Module):
    """Bytes (N, H, W, C) to floats (N, C, H, W) in [−1, 1], a whole batch at a time.

    The data stays a quarter of the size, and the result is laid out channels-last, which
    convolutions and pooling are quickest in.
    """

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        """The scaled images."""
        return images.permute(0, 3, 1, 2).float().div(127.5).sub_(1)


def network() -> nn.Sequential:
    """Two convolutions and three linear layers, as in the authors' code."""
    # Pooling before the ReLU gives the same function on a quarter of the values.
    return nn.Sequential(
        ScaledPixels(),
        nn.Conv2d(3, 6, 5),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Conv2d(6, 16, 5),
        nn.MaxPool2d(2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(400, 120),
        nn.ReLU(),
        nn.Linear(120, 84),
        nn.ReLU(),
        nn.Linear(84, 10),
    )


def problem(arrays: Mapping[str, np.ndarray]) -> Problem:
    """The network on the arrays that `nnag.data.cifar10.read` gives."""
    train, test = (
        (arrays[f"x_{split}"], arrays[f"y_{split}"].astype(np.int64)) for split in ("train", "test")
    )
    return Problem(network, nn.functional.cross_entropy, train, test=test)
