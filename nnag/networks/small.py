"""Small networks that need no download: on scikit-learn's data sets, or on synthetic data."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from torch import nn

from nnag.arrays import Floats
from nnag.data.shipped import Samples, ShippedName, read_shipped
from nnag.networks.problem import Problem

_TEST_SHARE = 0.2
_ACTIVATIONS = {"relu": nn.ReLU, "tanh": nn.Tanh, "gelu": nn.GELU}
_SIDE, _BRIGHTEST = 8, 16  # of a digit's image
_TEACHER_WIDTH = 16
_SIGNAL = 4  # the standard deviation of the teacher's outputs, beside noise of about 1


def perceptron(widths: Sequence[int], activation: str) -> nn.Sequential:
    """Build linear layers of these widths, from the inputs to the outputs."""
    layers: list[nn.Module] = []
    for inputs, outputs in itertools.pairwise(widths):
        layers += [nn.Linear(inputs, outputs), _ACTIVATIONS[activation]()]
    return nn.Sequential(*layers[:-1])


def convolutional(channels: int) -> nn.Sequential:
    """Build two convolutions and a linear layer, for the rows of `digits`."""
    return nn.Sequential(
        nn.Unflatten(1, (1, _SIDE, _SIDE)),
        nn.Conv2d(1, channels, 3),
        nn.ReLU(),
        nn.Conv2d(channels, 2 * channels, 2, stride=2),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(2 * channels * 3 * 3, 10),
    )


def teacher_samples(samples: int, features: int, classes: int | None, seed: int) -> Samples:
    """Draw features from N(0, I), and noisy labels from a random network with one hidden layer."""
    rng = np.random.default_rng(seed)
    rows = rng.standard_normal((samples, features))
    # Inputs of size 2 reach the bend of tanh, so that no linear model fits.
    weights = 2 / features**0.5 * rng.standard_normal((features, _TEACHER_WIDTH))
    hidden = np.tanh(rows @ weights + rng.standard_normal(_TEACHER_WIDTH))
    outputs = hidden @ rng.standard_normal((_TEACHER_WIDTH, classes or 1))
    outputs = _SIGNAL * _standardized(outputs, outputs)
    if not classes:
        return Samples(rows, outputs[:, 0] + rng.standard_normal(samples), [])
    labels = (outputs + rng.gumbel(size=outputs.shape)).argmax(axis=1)  # a draw from the softmax
    return Samples(rows, labels, [str(number) for number in range(classes)])


def perceptron_problem(
    data: ShippedName | Samples, hidden: Sequence[int], activation: str
) -> Problem:
    """Make the problem of a perceptron with hidden layers of these widths."""
    samples = data if isinstance(data, Samples) else read_shipped(data)
    widths = (samples.features.shape[1], *hidden, len(samples.classes) or 1)
    return _problem(partial(perceptron, widths, activation), samples, are_pixels=data == "digits")


def convolutional_problem(channels: int) -> Problem:
    """Make the problem of the convolutional network on `digits`."""
    return _problem(partial(convolutional, channels), read_shipped("digits"), are_pixels=True)


def _problem(model: Callable[[], nn.Module], samples: Samples, *, are_pixels: bool) -> Problem:
    """Set the test set apart, and scale all the samples by what the others show."""
    order = np.random.default_rng(0).permutation(len(samples.labels))
    test, train = np.split(order, [round(_TEST_SHARE * len(order))])
    if are_pixels:  # standardizing would blow up those at the edge, which are nearly always 0
        inputs = 2 * samples.features / _BRIGHTEST - 1
    else:
        inputs = _standardized(samples.features, samples.features[train])
    inputs = inputs.astype(np.float32)
    targets: np.ndarray
    if samples.classes:
        targets = samples.labels.astype(np.int64)
    else:
        targets = _standardized(samples.labels, samples.labels[train]).astype(np.float32)[:, None]
    return Problem(
        model,
        nn.functional.cross_entropy if samples.classes else nn.functional.mse_loss,
        train=(inputs[train], targets[train]),
        test=(inputs[test], targets[test]),
    )


def _standardized(values: Floats, reference: Floats) -> Floats:
    return (values - reference.mean(axis=0)) / reference.std(axis=0)
