"""Slow transcriptions of each method's published update, for one seed. None reads nnag's rules.

Each takes the start, a function that draws the next gradient at a point, the setting and L, and
yields the iterates x_1, x_2, … without end. A method or a loss in a catalogue needs its twin here.
"""

import itertools
from math import cos, pi, sqrt

import numpy as np

from nnag.convex.randomness import NOISE, normals, sampled_rows


class Twins(dict):
    def __missing__(self, name):
        raise AssertionError(f"{name} has no twin. Add one to tests/nnag/literal.py.")


def with_weight_decay(draw, p):
    """For a method that adds it to the gradient. Only a network's setting has the key."""
    return lambda x: draw(x) + p.get("weight_decay", 0) * x


def nnag(x, draw, p, L, energies=None):
    """The paper's NNAG, with its implicit first line solved for x."""
    draw = with_weight_decay(draw, p)
    v, g, k, t = x, draw(x), 0, 0.0
    while True:
        yield x
        k, t = (1, 0.0) if k == p.get("restart") else (k + 1, t)
        s = p["c"] / k ** p["alpha"]
        t += s
        if energies is not None:
            energies.append((t**2 / 4 + t * p["beta"] / (2 * sqrt(L)), v))
        x = (x + 2 * s / t * v - p["beta"] * s / sqrt(L) * g) / (1 + 2 * s / t)
        g = draw(x)
        v = v - (t * s + 2 * s * p["beta"] / sqrt(L)) / 2 * g


def modified_nnag(x, draw, p, L):
    v, g, t = x, draw(x), 0.0
    for k in itertools.count(1):
        yield x
        s = p["c"] / k ** p["alpha"]
        t += s
        x = (x + 2 * s / t * v - s / sqrt(L) * g) / (1 + 2 * s / t)
        g = draw(x)
        v = v - t * s / 2 * g - s**2 * g


def nag(x, draw, p, L):
    """The textbook form."""
    y = x
    for k in itertools.count():
        yield x
        previous, y = y, x - p["lr"] * draw(x)
        x = y + k / (k + 3) * (y - previous)


def gradient_descent(x, draw, p, L):
    draw = with_weight_decay(draw, p)
    for k in itertools.count(1):
        yield x
        x = x - p["lr"] / k ** p["decay"] * draw(x)


def per_fe_c(x, draw, p, L):
    v, t = x, 0.0
    for k in itertools.count(1):
        yield x
        s = p["c"] / k**0.75
        t += s
        y = x + 2 * s / t * (v - x)
        g = draw(y)
        x, v = y - s / sqrt(L) * g, v - s * t / 2 * g


def rate_matching(x, draw, p, L, shift=0):
    z = x
    for k in itertools.count(1):
        yield x
        y = x - p["lr"] * draw(x)
        z = z - p["lr"] * (k + shift) / 2 * draw(y)
        x = 2 / (k + 2) * z + k / (k + 2) * y


def schedule(p, k):
    """The factor on lr at step k of p["steps"]."""
    warmup = p.get("warmup", 0)
    if k <= warmup:
        return k / warmup
    if p["schedule"] == "cosine":
        return (1 + cos(pi * (k - 1 - warmup) / (p["steps"] - warmup))) / 2
    return 1


def momentum(x, draw, p, L):
    """Nesterov's, in the form of Sutskever and others that torch uses."""
    draw, velocity = with_weight_decay(draw, p), 0
    for k in itertools.count(1):
        yield x
        g = draw(x)
        velocity = p["momentum"] * velocity + g
        x = x - p["lr"] * schedule(p, k) * (g + p["momentum"] * velocity)


def adam(x, draw, p, L):
    draw, m, v = with_weight_decay(draw, p), 0, 0
    for k in itertools.count(1):
        yield x
        g = draw(x)
        m, v = 0.9 * m + 0.1 * g, 0.999 * v + 0.001 * g**2
        step = p["lr"] * schedule(p, k)
        x = x - step * (m / (1 - 0.9**k)) / ((v / (1 - 0.999**k)) ** 0.5 + 1e-8)


_UPDATES = {
    "nnag": nnag,
    "nnag+sgd": nnag,
    "nnag+svrg": nnag,
    "modified-nnag": modified_nnag,
    "nag": nag,
    "sgd": gradient_descent,
    "svrg": gradient_descent,
    "perturbed-gd": gradient_descent,
    "per-fe-c": per_fe_c,
    "rate-matching": rate_matching,
    "perturbed-rate-matching": lambda *arguments: rate_matching(*arguments, shift=2),
    "momentum": momentum,
    "adam": adam,
}

# By `task.kind`: the loss of a prediction z for the label y, and its derivative in z.
_LOSSES = {
    "logistic": (lambda z, y: np.log(1 + np.exp(-y * z)), lambda z, y: -y / (1 + np.exp(y * z))),
    "least-squares": (lambda z, y: (z - y) ** 2 / 2, lambda z, y: z - y),
}
UPDATES, LOSSES = Twins(_UPDATES), Twins(_LOSSES)


def loss(features, labels, l2, x, kind="logistic"):
    return np.mean(LOSSES[kind][0](features @ x, labels)) + l2 / 2 * x @ x


def gradient(features, labels, l2, x, kind="logistic"):
    return features.T @ LOSSES[kind][1](features @ x, labels) / len(labels) + l2 * x


def gradient_source(svrg, features, labels, l2, p, seed, kind="logistic"):
    """The function that draws the next gradient at a point."""
    seeds, draws, snapshot = np.array([seed]), itertools.count(), {}

    def on(rows, x):
        return gradient(features[rows], labels[rows], l2, x, kind)

    def draw(x):
        number, every_row = next(draws), slice(None)
        noise = p.get("noise", 0) * normals(seeds, NOISE, number, len(x))[0]
        if "batch" not in p:
            return on(every_row, x) + noise
        rows = sampled_rows(seeds, number, 1, p["batch"], len(labels))[0, 0]
        if not svrg:
            return on(rows, x) + noise
        if number % -(-len(labels) // p["batch"]) == 0:
            snapshot.update(x=x, mean=on(every_row, x))
        return on(rows, x) - on(rows, snapshot["x"]) + snapshot["mean"] + noise

    return draw
