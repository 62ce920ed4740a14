"""The training loop of networks: the cost of a step, a whole `nnag run`, and its memory."""

import json
import math
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from benchmarks.measuring import Row, isolated, peak_gigabytes

_MODELS, _EPOCHS, _STEPS_IN_AN_EPOCH, _BATCH = 32, 100, 100, 32
_TIMED_STEPS, _PAIRS = 2000, 11
_FEW_STEPS = 10_000
_RECIPE = {"schedule": "cosine", "warmup": 0.05, "no_decay": ("bias",), "clip": 1.0}


def measure() -> Iterator[Row]:
    import torch

    torch.set_num_threads(1)
    yield _step("momentum", "momentum", {"lr": 0.01, "momentum": 0.9})
    yield _step("adamw with all extras", "adamw", {"lr": 0.001, "weight_decay": 0.1} | _RECIPE)
    yield _step("adam on an endless stream", "adam", {"lr": 0.001}, streams=True)
    yield _whole_run()
    for streams in (False, True):
        few, many = (isolated(_peak_memory, _FEW_STEPS * n, streams) for n in (1, 10))
        yield Row(
            f"peak memory at ten times the steps, {'streamed' if streams else 'on whole tensors'}",
            f"{1000 * many:.1f} against {1000 * few:.1f} MB",
            many / few,
            at_most=1.01,
        )


def mlp() -> Any:
    from torch import nn

    layers = nn.Linear(20, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 2)
    return nn.Sequential(*layers)


def problem(streams: bool = False) -> Any:
    """A small classifier. The timed sweep names this function as its factory."""
    import torch
    from torch.utils.data import DataLoader, IterableDataset

    from nnag import Problem

    def points(count: int) -> tuple[Any, Any]:
        inputs = torch.randn(count, 20)
        return inputs, (inputs[:, 0] * inputs[:, 1] > 0).long()

    class Endless(IterableDataset):
        def __iter__(self) -> Iterator[Any]:
            while True:
                yield points(_BATCH)

    train = DataLoader(Endless(), None) if streams else points(_STEPS_IN_AN_EPOCH * _BATCH)
    return Problem(mlp, torch.nn.functional.cross_entropy, train, points(400))


def _task(streams: bool) -> Any:
    from nnag.networks.task import NetworkTask, TaskOptions

    return NetworkTask(problem(streams), TaskOptions(smoothness=1.0, may_be_endless=streams))


def _plain_loop(given: Any, name: str, setting: dict[str, Any], steps: int) -> None:
    """What a user would write. It neither scores the model nor keeps its losses."""
    import torch

    model, lr = mlp(), setting["lr"]
    if name == "momentum":
        optimizer = torch.optim.SGD(model.parameters(), lr, setting["momentum"], nesterov=True)
    elif name == "adam":
        optimizer = torch.optim.Adam(model.parameters(), lr)
    else:
        weights, biases = (list(model.parameters())[first::2] for first in (0, 1))
        groups = [{"params": weights}, {"params": biases, "weight_decay": 0.0}]
        optimizer = torch.optim.AdamW(groups, lr, weight_decay=setting["weight_decay"])

    def batches() -> Iterator[Any]:
        while isinstance(given.train, tuple):
            inputs, labels = given.train
            yield from ((inputs[x], labels[x]) for x in torch.randperm(len(labels)).split(_BATCH))
        yield from given.train

    for k, (inputs, labels) in zip(range(1, steps + 1), batches(), strict=False):
        optimizer.zero_grad()
        given.loss(model(inputs), labels).backward()
        if "clip" in setting:
            torch.nn.utils.clip_grad_norm_(model.parameters(), setting["clip"])
            factor = min(k / (setting["warmup"] * steps), (1 + math.cos(math.pi * k / steps)) / 2)
            for group in optimizer.param_groups:
                group["lr"] = lr * factor
        optimizer.step()


def _trial(task: Any, name: str, setting: dict[str, Any], steps: int) -> None:
    from benchmarks.one_trial import train
    from nnag.methods.budget import Budget, Unit
    from nnag.methods.catalogue import METHODS

    arguments = task, METHODS[name], setting | {"batch": _BATCH}, Budget(Unit.STEPS, steps)
    for _ in train(*arguments, range(1), checkpoint_is_due=lambda size: False):
        pass


def _step(what: str, name: str, setting: dict[str, Any], streams: bool = False) -> Row:
    """A lone trial with one score at its end. Short runs in pairs keep drift out of the ratio."""
    task, given = _task(streams), problem(streams)
    ours, theirs = [], []
    for _ in range(_PAIRS):
        once = setting | {"evaluate_every": _TIMED_STEPS}
        ours.append(_seconds(lambda once=once: _trial(task, name, once, _TIMED_STEPS)))
        theirs.append(_seconds(lambda: _plain_loop(given, name, setting, _TIMED_STEPS)))
    each = 1e6 / _TIMED_STEPS
    return Row(
        f"a step of {what}, over a plain loop's",
        f"{each * median(ours):.0f} against {each * median(theirs):.0f} µs",
        median(np.divide(ours, theirs)),
        at_most=1.05,
    )


def _whole_run() -> Row:
    """From typing the command to its end, on all cores. The plain loop runs before and after."""
    rates = np.geomspace(0.001, 0.1, _MODELS).tolist()
    sweep = {
        "task": {"kind": "torch", "factory": "benchmarks.training:problem"},
        "budget": {"epochs": _EPOCHS},
        "trials": _MODELS,
        "search": {"sampler": "grid"},
        "methods": {"momentum": {"lr": rates, "batch": _BATCH}},
    }
    given, steps = problem(), _EPOCHS * _STEPS_IN_AN_EPOCH

    def plain_loop(some: list[float]) -> None:
        for lr in some:
            _plain_loop(given, "momentum", {"lr": lr, "momentum": 0.9}, steps)

    theirs = _seconds(lambda: plain_loop(rates[::2]))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mlps.yaml").write_text(json.dumps(sweep))
        Path(folder, "benchmarks").symlink_to(Path(__file__).parent)
        command = [sys.executable, "-m", "tuning", "run", "mlps.yaml"]
        ours = _seconds(
            lambda: subprocess.run(command, cwd=folder, capture_output=True, check=True)
        )
    theirs += _seconds(lambda: plain_loop(rates[1::2]))
    what = f"`nnag run` of {_MODELS} small MLPs, against a plain loop"
    return Row(what, f"{ours:.1f} against {theirs:.1f} s", theirs / ours, at_least=4)


def _peak_memory(steps: int, streams: bool) -> float:
    setting = {"c": 0.01, "alpha": 0.75, "beta": 2.0} | _RECIPE
    _trial(_task(streams), "nnag+sgd", setting, steps)
    return peak_gigabytes()


def _seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began
