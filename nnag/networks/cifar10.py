"""CIFAR-10, with the paper's network or ResNet-18."""

from collections.abc import Mapping
from functools import partial

import numpy as np
import torch
from torch import nn

from nnag.networks.problem import Problem

_MOST_SHIFT = 4  # pixels, in each direction


class ScaledPixels(nn.Module):
    """Bytes (N, H, W, C) to floats (N, C, H, W) in [−1, 1], a whole batch at a time.

    The data stays a quarter of the size, and the result is laid out channels-last, which
    convolutions and pooling are quickest in. With `augment`, training images are first flipped and
    shifted at random. As part of the model, that is done on its device.
    """

    def __init__(self, augment: bool = False) -> None:
        super().__init__()
        self.augment = augment

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        """The scaled images."""
        if self.augment and self.training:
            images = flipped_and_shifted(images)
        return images.permute(0, 3, 1, 2).float().div(127.5).sub_(1)


def flipped_and_shifted(images: torch.Tensor) -> torch.Tensor:
    """Each square image (N, H, W, C) with its own draws, and mirrored at its edges."""
    count, last, device = len(images), images.shape[1] - 1, images.device
    shifts = torch.randint(-_MOST_SHIFT, _MOST_SHIFT + 1, (2, count, 1), device=device)
    positions = torch.arange(last + 1, device=device) + shifts
    rows, columns = last - (last - positions.abs()).abs()
    columns = torch.where(torch.rand(count, 1, device=device) < 0.5, columns.flip(1), columns)
    each = torch.arange(count, device=device)
    return images[each[:, None, None], rows[:, :, None], columns[:, None, :]]


def network(augment: bool = False) -> nn.Sequential:
    """Two convolutions and three linear layers, as in the authors' code."""
    # Pooling before the ReLU gives the same function on a quarter of the values.
    return nn.Sequential(
        ScaledPixels(augment),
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


def resnet18(augment: bool = False) -> nn.Sequential:
    """torchvision's, without the stride and the pooling at its start that suit larger images."""
    from torchvision import models

    resnet = models.resnet18(num_classes=10)
    resnet.conv1 = nn.Conv2d(3, 64, kernel_size=3, padding=1, bias=False)
    nn.init.kaiming_normal_(resnet.conv1.weight, mode="fan_out", nonlinearity="relu")  # as the rest
    resnet.maxpool = nn.Identity()
    return nn.Sequential(ScaledPixels(augment), resnet)


_MODELS = {"paper": network, "resnet18": resnet18}


def problem(
    arrays: Mapping[str, np.ndarray], model: str = "paper", augment: bool = False
) -> Problem:
    """A network on the arrays that `nnag.data.cifar10.read` gives."""
    train, test = (
        (arrays[f"x_{split}"], arrays[f"y_{split}"].astype(np.int64)) for split in ("train", "test")
    )
    return Problem(partial(_MODELS[model], augment), nn.functional.cross_entropy, train, test=test)
