"""Small networks to search on. Each public function is a factory for `task: {kind: torch}`."""

import itertools
import json
from pathlib import Path

import numpy as np
import torch
from sklearn import datasets
from torch import nn
from torch.nn import functional

from nnag import Problem


def _problem(model: object, inputs: np.ndarray, targets: np.ndarray, batch: int = 64) -> Problem:
    """A quarter of the samples is held out, and any that would leave a short last batch."""
    order = np.random.default_rng(0).permutation(len(inputs))
    has_classes = targets.dtype.kind == "i"
    x = torch.tensor(inputs[order], dtype=torch.float32)
    y = torch.tensor(targets[order], dtype=torch.int64 if has_classes else torch.float32)
    loss, held = functional.cross_entropy if has_classes else functional.mse_loss, len(x) // 4
    held += (len(x) - held) % batch
    return Problem(model, loss, train=(x[held:], y[held:]), validation=(x[:held], y[:held]))


def _perceptron(widths: list[int], activation: str = "ReLU", *, norm: bool = False) -> nn.Module:
    layers: list[nn.Module] = []
    for before, after in itertools.pairwise(widths[:-1]):
        layers += [nn.Linear(before, after), *[nn.LayerNorm(after)] * norm]
        layers.append(getattr(nn, activation)())
    return nn.Sequential(*layers, nn.Linear(*widths[-2:]))


def digits() -> Problem:
    images, labels = datasets.load_digits(return_X_y=True)
    return _problem(lambda: _perceptron([64, 32, 10]), images / 16, labels)


def digits_convolved() -> Problem:
    """With pixels in [−1, 1], a convolution and a pooling, as the paper's CIFAR-10 network has."""
    images, labels = datasets.load_digits(return_X_y=True)

    def model() -> nn.Module:
        convolution = nn.Conv2d(1, 4, 3, stride=2, padding=1)
        return nn.Sequential(convolution, nn.ReLU(), nn.Flatten(), _perceptron([64, 24, 10]))

    return _problem(model, images.reshape(-1, 1, 8, 8) / 8 - 1, labels)


def friedman() -> Problem:
    """Regression, with targets that are not scaled."""
    inputs, targets = datasets.make_friedman1(1200, noise=1.0, random_state=0)
    return _problem(lambda: _perceptron([10, 32, 1], "Tanh"), inputs, targets[:, None])


def shells() -> Problem:
    """Three nested shells, which no line separates."""
    inputs, labels = datasets.make_gaussian_quantiles(n_samples=1400, n_features=6, random_state=0)
    return _problem(lambda: _perceptron([6, 24, 24, 3]), inputs, labels)


def drawn(description: Path) -> Problem:
    """A perceptron on synthetic data, as a file from `tasks.training_tasks` describes it."""
    given = json.loads(description.read_text())
    rng, features = np.random.default_rng(given["seed"]), given["features"]
    inputs = rng.standard_normal((given["samples"], features))
    inputs = inputs @ (rng.standard_normal((features, features)) / np.arange(1, features + 1)).T
    inputs /= inputs.std()
    hidden = np.tanh(inputs @ rng.standard_normal((features, 8)) * 1.5 / features**0.5)
    scores = hidden @ rng.standard_normal((8, given["outputs"]))
    scores += 0.2 * rng.standard_normal(scores.shape)
    targets = scores.argmax(axis=1) if given["outputs"] > 1 else scores * given["target_scale"]
    widths = [features, *given["hidden"], given["outputs"]]
    return _problem(
        lambda: _perceptron(widths, given["activation"], norm=given["norm"]),
        inputs * given["scale"] + given["shift"],
        targets,
        batch=1,
    )
