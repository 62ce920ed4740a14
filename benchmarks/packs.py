"""Packs of networks: their speed on one core, and what they would ask of a GPU."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.measuring import Row, best_times
from benchmarks.training import mlp

_MODELS, _EPOCHS, _SAMPLES, _FEATURES, _BATCH = 32, 4, 20_000, 20, 32


def measure() -> Iterator[Row]:
    import torch

    torch.set_num_threads(1)
    yield from _small_mlps()
    yield from _launches()


def _small_mlps() -> Iterator[Row]:
    """Ours is all that a worker does: the measurement, scoring, the audit and checkpoints."""
    import torch
    from torch.nn.functional import cross_entropy

    from nnag import Problem
    from nnag.methods.budget import Budget, Unit
    from nnag.methods.catalogue import METHODS
    from nnag.networks.task import NetworkTask, TaskOptions
    from tuning.core.trials import Trial
    from tuning.runners.network import NetworkRunner
    from tuning.runners.runner import Context, Pack

    inputs = torch.randn(_SAMPLES + 2000, _FEATURES, generator=torch.Generator().manual_seed(0))
    labels = (inputs[:, 0] * inputs[:, 1] > 0).long()
    train, validation = (
        (inputs[:_SAMPLES], labels[:_SAMPLES]),
        (inputs[_SAMPLES:], labels[_SAMPLES:]),
    )
    task = NetworkTask(Problem(mlp, cross_entropy, train, validation), TaskOptions(smoothness=1.0))
    rates, shapes = np.geomspace(0.001, 0.1, _MODELS).tolist(), [(_MODELS, 1), (4, _MODELS // 4)]

    def in_a_pack(trials: int, seeds: int) -> None:
        fixed = {"momentum": 0.9, "batch": _BATCH, "weight_decay": 0.0}
        some = [Trial(n, "momentum", fixed | {"lr": rates[n * seeds]}) for n in range(trials)]
        pack = Pack("momentum", some, Budget(Unit.EPOCHS, _EPOCHS), range(seeds))
        list(NetworkRunner(task, METHODS).run(pack, Context(checkpoint_is_due=lambda size: True)))

    def plain_loop() -> None:
        for lr in rates:
            model = mlp()
            optimizer = torch.optim.SGD(model.parameters(), lr, momentum=0.9, nesterov=True)
            for _ in range(_EPOCHS):
                for rows in torch.randperm(_SAMPLES).split(_BATCH):
                    optimizer.zero_grad()
                    cross_entropy(model(inputs[rows]), labels[rows]).backward()
                    optimizer.step()

    *packs, theirs = best_times(
        *(partial(in_a_pack, *each) for each in shapes), plain_loop, repeats=2
    )
    for (trials, seeds), ours in zip(shapes, packs, strict=True):
        what = f"{trials} × {seeds} small MLPs (trials × seeds), against a plain loop"
        yield Row(what, f"{ours:.1f} against {theirs:.1f} s", theirs / ours, at_least=4)


def _launches() -> Iterator[Row]:
    from benchmarks.launches import launches_in_a_step
    from nnag.methods.catalogue import METHODS
    from nnag.networks import cifar10
    from nnag.networks.task import NetworkTask, TaskOptions

    rng, arrays = np.random.default_rng(0), {}
    for split, count in (("train", 400), ("test", 16)):
        arrays[f"x_{split}"] = rng.integers(256, size=(count, 32, 32, 3), dtype=np.uint8)
        arrays[f"y_{split}"] = rng.integers(10, size=count)
    task = NetworkTask(cifar10.problem(arrays), TaskOptions(smoothness=1.0))
    nnag = {"c": 0.01, "alpha": 0.75, "beta": 2.0}
    for name, setting in (("nnag+sgd", nnag), ("nnag+svrg", nnag), ("adamw", {"lr": 0.001})):
        setting = setting | {"batch": 8, "weight_decay": 0.01}
        alone, pack = (launches_in_a_step(task, METHODS[name], setting, n) for n in (1, 16))
        yield Row(
            f"{name}: a model's launches in a pack of 16, over a lone one's",
            f"{pack.launches:g} for the pack, and {alone.launches:g} alone",
            pack.launches / 16 / alone.launches,
            at_most=1 / 8,
        )
        yield Row("  waits for the device", "in a step", pack.waits, "", at_most=0)
