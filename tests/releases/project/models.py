"""The factories of the stored sweeps. Each workspace holds its own copy of this file."""

import os
import time

import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, Dataset, SubsetRandomSampler, TensorDataset

import nnag


def points(count=200):
    inputs = torch.randn(count, 2)
    return inputs, (inputs.sum(1) + torch.randn(count) > 0).long()


def classifier():
    return nn.Linear(2, 2)


class Held(nn.Module):
    """While a workspace is recorded, it counts a worker's steps and hangs in the second epoch."""

    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 2))
        self.register_buffer("recorded_steps", torch.tensor(0))

    def forward(self, inputs):
        recorder = os.environ.get("NNAG_TEST_RECORDER")
        if self.training and recorder not in (None, str(os.getpid())):
            self.recorded_steps += 1
            if self.recorded_steps > 35:
                time.sleep(600)
        return self.layers(inputs)


class Noisy(Dataset):
    def __init__(self):
        self.inputs, self.targets = points()

    def __len__(self):
        return len(self.inputs)

    def __getitem__(self, row):
        return self.inputs[row] + torch.randn(2), self.targets[row]


def binary_loss(outputs, targets):
    return functional.binary_cross_entropy_with_logits(outputs.flatten(), targets.float())


def network():
    return nnag.Problem(Held, functional.cross_entropy, points(), test=points(20))


def binary():
    return nnag.Problem(
        lambda: nn.Sequential(nn.Linear(2, 1), nn.Flatten(0)), binary_loss, points()
    )


def column():
    return nnag.Problem(lambda: nn.Linear(2, 1), binary_loss, points())


def augmented():
    return nnag.Problem(classifier, functional.cross_entropy, Noisy())


def loader():
    return nnag.Problem(classifier, functional.cross_entropy, DataLoader(TensorDataset(*points())))


def sampled():
    samples = TensorDataset(*points())
    train = DataLoader(samples, 30, sampler=SubsetRandomSampler(range(150)))
    validation = DataLoader(samples, 30, sampler=SubsetRandomSampler(range(150, 200)))
    return nnag.Problem(classifier, functional.cross_entropy, train, validation)
