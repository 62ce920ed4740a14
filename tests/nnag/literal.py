"""Slow transcriptions of each method's published update, for one seed. None reads nnag's rules.

Each takes the start, a function that draws the next gradient at a point, the setting and L, and
yields the iterates x_1, x_2, … without end. A method or a loss in a catalogue needs its twin here.
"""

import itertools
from math import cos, pi, sqrt

import numpy as np
from scipy.optimize._dcsrch import DCSRCH

from nnag.convex.randomness import NOISE, ROWS, normals, stream_key, uniform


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
    k = 0
    while True:
        yield x
        k = 1 if k == p.get("restart") else k + 1
        x = x - p["lr"] / k ** p["decay"] * draw(x)


def averaged_sgd(x, draw, p, L):
    """Shamir and Zhang's polynomial-decay mean."""
    mean = x
    for k, iterate in enumerate(gradient_descent(x, draw, p, L), start=1):
        share = (p["power"] + 1) / (k + p["power"])
        mean = (1 - share) * mean + share * iterate
        yield mean


def katyusha(x, draw, p, L):
    """Allen-Zhu's Algorithm 1, option I, at the L and σ that give this lr and τ1."""
    m, L = draw.epoch, 1 / (3 * p["lr"])
    sigma = 3 * L * p["tau"] ** 2 / m
    tau1, tau2 = min(sqrt(m * sigma / (3 * L)), 1 / 2), 1 / 2
    alpha = 1 / (3 * tau1 * L)
    y = z = snapshot = x
    while True:
        ys = []
        for _ in range(m):
            yield snapshot
            x = tau1 * z + tau2 * snapshot + (1 - tau1 - tau2) * y
            g = draw(x, snapshot)
            z = z - alpha * g
            y = x - g / (3 * L)
            ys.append(y)
        snapshot = np.average(ys, axis=0, weights=(1 + alpha * sigma) ** np.arange(m))


def lbfgs(x, draw, p, L):
    """Nocedal's two-loop recursion, with Moré and Thuente's line search."""
    pairs, g = [], draw(x)
    while True:
        yield x
        q, shares = g, []
        for s, y in reversed(pairs):
            shares.append(s @ q / (s @ y))
            q = q - shares[-1] * y
        if pairs:
            s, y = pairs[-1]
            q = q * (s @ y) / (y @ y)
        for (s, y), share in zip(pairs, reversed(shares), strict=True):
            q = q + (share - y @ q / (s @ y)) * s
        if np.linalg.norm(g) < 1e-9:  # the loss is at its least, to rounding
            continue
        search = DCSRCH(
            lambda t, x=x, q=q: draw.loss(x - t * q),
            lambda t, x=x, q=q: -draw(x - t * q) @ q,
            *(1e-3, 0.9, 0.1, 0, 1e10),
        )
        length = search(1 if pairs else 1 / np.linalg.norm(g), draw.loss(x), -g @ q)[0] or 0
        if length:
            x, before = x - length * q, g
            g = draw.last
            pairs = [*pairs, (-length * q, g - before)][-p["history"] :]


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
    warmup *= p["steps"] if 0 < warmup < 1 else 1
    if k <= warmup:
        return k / warmup
    if p.get("schedule") == "cosine":
        return (1 + cos(pi * max(k - 1 - warmup, 0) / (p["steps"] - warmup))) / 2
    if p.get("schedule") == "linear":
        return 1 - max(k - 1 - warmup, 0) / (p["steps"] - warmup)
    return 1


def momentum(x, draw, p, L):
    """Nesterov's, in the form of Sutskever and others that torch uses."""
    draw, velocity = with_weight_decay(draw, p), 0
    for k in itertools.count(1):
        yield x
        g = draw(x)
        velocity = p["momentum"] * velocity + g
        x = x - p["lr"] * schedule(p, k) * (g + p["momentum"] * velocity)


def betas_and_eps(p):
    return *p.get("betas", (p.get("beta1", 0.9), p.get("beta2", 0.999))), p.get("eps", 1e-8)


def adam(x, draw, p, L):
    """Kingma and Ba's Algorithm 1."""
    draw, m, v = with_weight_decay(draw, p), 0, 0
    beta1, beta2, eps = betas_and_eps(p)
    for k in itertools.count(1):
        yield x
        g = draw(x)
        m, v = beta1 * m + (1 - beta1) * g, beta2 * v + (1 - beta2) * g**2
        step = p["lr"] * schedule(p, k)
        x = x - step * (m / (1 - beta1**k)) / ((v / (1 - beta2**k)) ** 0.5 + eps)


def adamw(x, draw, p, L):
    """Loshchilov and Hutter's, with the decay multiplied by lr as in torch."""
    m = v = 0
    beta1, beta2, eps = betas_and_eps(p)
    for k in itertools.count(1):
        yield x
        g, step = draw(x), p["lr"] * schedule(p, k)
        m, v = beta1 * m + (1 - beta1) * g, beta2 * v + (1 - beta2) * g**2
        direction = (m / (1 - beta1**k)) / ((v / (1 - beta2**k)) ** 0.5 + eps)
        x = x - step * (direction + p["weight_decay"] * x)


def nnag_adam(x, draw, p, L):
    """NNAG, on each gradient over the root of Adam's second moment."""
    draw, steps, mean_square = with_weight_decay(draw, p), itertools.count(1), 0
    beta2, eps = p.get("beta2", 0.999), p.get("eps", 1e-8)

    def scaled(x):
        nonlocal mean_square
        g, k = draw(x), next(steps)
        mean_square = beta2 * mean_square + (1 - beta2) * g**2
        return schedule(p, k) * g / ((mean_square / (1 - beta2**k)) ** 0.5 + eps)

    return nnag(x, scaled, p | {"weight_decay": 0}, L)


_UPDATES = {
    "nnag": nnag,
    "nnag+sgd": nnag,
    "nnag+svrg": nnag,
    "modified-nnag": modified_nnag,
    "nag": nag,
    "sgd": gradient_descent,
    "svrg": gradient_descent,
    "restarting-svrg": gradient_descent,
    "perturbed-gd": gradient_descent,
    "per-fe-c": per_fe_c,
    "rate-matching": rate_matching,
    "perturbed-rate-matching": lambda *arguments: rate_matching(*arguments, shift=2),
    "momentum": momentum,
    "adam": adam,
    "adamw": adamw,
    "nnag+adam": nnag_adam,
    "averaged-sgd": averaged_sgd,
    "saga": gradient_descent,
    "katyusha": katyusha,
    "lbfgs": lbfgs,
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


def row_stream(seed, samples, sampling="replacement"):
    """The samples that a seed draws, one after the other."""
    key, order = np.uint64(stream_key(seed, ROWS)), list(range(samples))
    chances = (uniform(key, position) for position in itertools.count())
    while sampling == "replacement":
        yield int(next(chances) * samples)
    while True:
        for place in range(samples):  # Fisher and Yates's shuffle
            other = place + int(next(chances) * (samples - place))
            order[place], order[other] = order[other], order[place]
        yield from order


class GradientSource:
    """Call it to draw the next gradient at a point."""

    def __init__(self, source, features, labels, l2, p, seed, kind="logistic"):
        self.source, self.p, self.seed, self.draws = source, p, seed, 0
        self.features, self.labels, self.l2, self.kind = features, labels, l2, kind
        self.epoch = -(-len(labels) // p.get("batch", len(labels)))
        self.rows = row_stream(seed, len(labels), p.get("sampling", "replacement"))

    def loss(self, x):
        return loss(self.features, self.labels, self.l2, x, self.kind)

    def on(self, rows, x):
        return gradient(self.features[rows], self.labels[rows], self.l2, x, self.kind)

    def __call__(self, x, snapshot=None):
        """SVRG's snapshot is the first x of each epoch, unless the method has its own."""
        noise = normals(np.array([self.seed]), NOISE, self.draws, len(x))[0]
        rows = list(itertools.islice(self.rows, self.p.get("batch", 0))) or slice(None)
        g = self.on(rows, x) + self.p.get("noise", 0) * noise
        if self.source == "svrg":
            if self.draws % self.epoch == 0:
                self.snapshot = x if snapshot is None else snapshot
            g = g - self.on(rows, self.snapshot) + self.on(slice(None), self.snapshot)
        if self.source == "saga":  # its table holds whole gradients, without the penalty's part
            if self.draws == 0:
                self.table = np.array([self.on([i], x) for i in range(len(self.labels))])
                self.table -= self.l2 * x
            g = g - self.table[rows].mean(axis=0) + self.table.mean(axis=0)
            self.table[rows] = [self.on([i], x) - self.l2 * x for i in rows]
        self.draws, self.last = self.draws + 1, g
        return g
