"""Slow transcriptions of each method's published update, for one seed. None reads nnag's rules.

Each takes the start, a function that draws the next gradient at a point, the setting and L, and
yields the iterates x_1, x_2, … without end.
"""

import itertools
from math import sqrt

import numpy as np

from nnag.convex.randomness import NOISE, normals, sampled_rows


def nnag(x, draw, p, L, energies=None):
    """The paper's NNAG, with its implicit first line solved for x."""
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


UPDATES = {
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
}


def loss(features, labels, l2, x):
    return np.mean(np.log(1 + np.exp(-labels * (features @ x)))) + l2 / 2 * x @ x


def gradient(features, labels, l2, x):
    slopes = -labels / (1 + np.exp(labels * (features @ x)))
    return features.T @ slopes / len(labels) + l2 * x


def gradient_source(method, features, labels, l2, p, seed):
    seeds, draws, snapshot = np.array([seed]), itertools.count(), {}

    def draw(x):
        number = next(draws)
        if "batch" not in p:
            noise = normals(seeds, NOISE, number, len(x))[0]
            return gradient(features, labels, l2, x) + p["noise"] * noise
        rows = sampled_rows(seeds, number, 1, p["batch"], len(labels))[0, 0]
        sampled = gradient(features[rows], labels[rows], l2, x)
        if "svrg" not in method:
            return sampled
        if number % -(-len(labels) // p["batch"]) == 0:
            snapshot.update(x=x, mean=gradient(features, labels, l2, x))
        return (
            sampled - gradient(features[rows], labels[rows], l2, snapshot["x"]) + snapshot["mean"]
        )

    return draw
