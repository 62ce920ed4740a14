"""Try a user's optimizer on a few samples, and see whether a checkpoint holds all its state."""

import pickle
import random
from dataclasses import replace

import numpy as np
import torch

from nnag.methods.budget import Budget
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.networks import checkpoints
from nnag.networks.learner import Learner
from nnag.networks.task import NetworkTask
from nnag.networks.training import network_clock

_MOST_SAMPLES = 32
_STEPS = 3


def rehearse(
    task: NetworkTask, method: Method, setting: Setting, budget: Budget
) -> tuple[int, bool]:
    """Returns the gradients that its first step took, and whether it resumes exactly."""
    clock = network_clock(task, method, setting, budget)
    clock = replace(clock, steps=max(clock.steps, _STEPS), counts_evaluations=False)
    data = task.split("train", "cpu")
    first, second = (Learner(task, method, setting, clock, 0, "cpu") for _ in range(2))

    def step(learner: Learner) -> None:
        for seed in (random.seed, np.random.seed, torch.manual_seed):
            seed(learner.loop.steps)
        rows = torch.randperm(len(data[0]))[: min(setting["batch"], _MOST_SAMPLES)]
        learner.train_on(data, [rows], _STEPS)

    step(first)
    evaluations = first.loop.evaluations
    step(first)
    try:
        checkpoints.restore([second], checkpoints.to_resume([first], first.loop.steps, 0.0))
        step(second)
    except (pickle.PickleError, AttributeError, LookupError, RuntimeError, TypeError, ValueError):
        return evaluations, False  # its state holds objects, or lacks what it needs
    step(first)
    same_weights = all(
        torch.allclose(one, other, rtol=0, atol=0, equal_nan=True)
        for one, other in zip(first.parameters, second.parameters, strict=True)
    )
    # A counter outside `state_dict` may show in the weights only after many steps.
    return evaluations, same_weights and _counters(first) == _counters(second)


def _counters(learner: Learner) -> dict[str, float]:
    attributes = vars(learner.loop.optimizer).items()
    return {name: value for name, value in attributes if type(value) in (int, float)}
