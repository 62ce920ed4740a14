"""Try a user's optimizer on a few samples, and see whether a checkpoint holds all its state."""

import pickle
from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import torch

from nnag.methods.budget import Budget
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.methods.rehearsal import REHEARSED_STEPS, Rehearsal
from nnag.networks import checkpoints
from nnag.networks.learner import Learner
from nnag.networks.task import NetworkTask
from nnag.networks.training import network_clock
from nnag.optim.loop import OptimizerLoop
from nnag.optim.seeding import seed_everything

_MOST_SAMPLES = 32
_DEEPEST = 6  # levels of an optimizer's attributes that are compared


def rehearse(task: NetworkTask, method: Method, setting: Setting, budget: Budget) -> Rehearsal:
    """Take a few steps, and repeat the last one from a checkpoint."""
    clock = network_clock(task, method, setting, budget)
    clock = replace(clock, steps=max(clock.steps, REHEARSED_STEPS), counts_evaluations=False)
    data = task.split("train", "cpu")
    first, second = (Learner(task, method, setting, clock, 0, "cpu") for _ in range(2))
    # From other weights, so that a copy of them which the checkpoint leaves out will show.
    for parameter in second.parameters:
        parameter.detach().add_(1)
    second.loop = OptimizerLoop(method, setting, clock, task.facts.smoothness, second.parameters)

    def step(learner: Learner) -> None:
        seed_everything(learner.loop.steps)
        rows = torch.randperm(len(data[0]))[: min(setting["batch"], _MOST_SAMPLES)]
        learner.train_on(data, [rows], REHEARSED_STEPS)

    step(first)
    evaluations = first.loop.evaluations
    while first.loop.steps < REHEARSED_STEPS - 1:
        step(first)
    try:
        checkpoints.restore([second], checkpoints.to_resume([first], first.loop.steps, 0.0))
        step(second)
        restored = True
    except (pickle.PickleError, AttributeError, LookupError, RuntimeError, TypeError, ValueError):
        restored = False  # its state holds objects, or lacks what it needs
    step(first)
    # State outside `state_dict` may show in the weights only later, so all attributes are compared.
    resumable = restored and _same(first.loop.optimizer, second.loop.optimizer, _DEEPEST)
    moved = torch.cat([each.detach().reshape(-1) for each in first.parameters])
    moved -= first.record["start"]
    return Rehearsal(evaluations, float(moved.double().norm()), resumable)


def _same(one: object, other: object, depth: int) -> bool:
    """Whether the numbers in two objects agree. Two functions, which hold none, always do."""
    if isinstance(one, torch.Tensor | np.ndarray | np.number | int | float):
        if not isinstance(other, torch.Tensor | np.ndarray | np.number | int | float):
            return False
        left, right = (torch.as_tensor(each).detach().to_dense() for each in (one, other))
        return left.shape == right.shape and bool(((left == right) | left.isnan()).all())
    if depth == 0 or isinstance(one, str | bytes):
        return True
    if one is None or other is None:
        return one is other
    ones, others = _parts(one), _parts(other)
    return len(ones) == len(others) and all(
        _same(left, right, depth - 1) for left, right in zip(ones, others, strict=True)
    )


def _parts(value: object) -> list[object]:
    if callable(value):
        return []
    if isinstance(value, Mapping):
        # Loading a state dict may reorder names. A parameter, as a key, keeps its place.
        named = all(isinstance(key, str) for key in value)
        return [value[key] for key in (sorted(value) if named else value)]
    if isinstance(value, Collection):
        return list(value)
    # torch adds to `defaults` when it loads a state dict.
    attributes = getattr(value, "__dict__", {})
    return [attributes[name] for name in sorted(attributes) if name != "defaults"]
