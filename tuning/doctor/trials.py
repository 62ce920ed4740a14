"""Train a small network on a device, and compare what it has learnt with the CPU's result.

A GPU draws other random numbers than a CPU. So this network draws none on its device: it has no
dropout, and its weights and its batches are drawn on the host. It has no ReLU and no maximum
either, at whose kinks a rounding error would become a different gradient.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import nn

from nnag.methods.budget import Budget, Unit
from nnag.methods.catalogue import METHODS
from nnag.networks.gradients import flat
from nnag.networks.packs import stacking_of, train_together
from nnag.networks.problem import Problem
from nnag.networks.speed import SpeedOptions
from nnag.networks.stacking.choosing import Stacking
from nnag.networks.task import NetworkTask, TaskOptions
from nnag.networks.training import Training
from nnag.theory.audit import audit

# Of the distance that the weights have moved. docs/doctor.md has the measurements behind them.
TOLERANCE, TOLERANCE_IN_TF32 = 1e-4, 1e-2
STEPS = 20
_METHOD = METHODS["nnag+sgd"]
_SETTINGS = [
    {"c": c, "alpha": 0.5, "beta": 1.0, "batch": 32, "weight_decay": 0.0, "evaluate_every": STEPS}
    for c in (0.05, 0.1)
]
_SEEDS = range(2)
MODELS = len(_SETTINGS) * len(_SEEDS)


class TrialError(Exception):
    """The trials could not be run as they were meant to. The message says why."""


@dataclass(frozen=True)
class Learnt:
    """What the trials have come to, with a row for each model, on the host."""

    moves: torch.Tensor  # from the first weights to the last
    losses: torch.Tensor  # on the validation set, at the end

    def distance_from(self, reference: "Learnt") -> float:
        """Return the largest relative difference of a model's move or loss. NaN is infinite."""
        moves = (self.moves - reference.moves).norm(dim=1) / reference.moves.norm(dim=1)
        losses = (self.losses - reference.losses).abs() / reference.losses
        return float(torch.cat([moves, losses]).nan_to_num(math.inf, math.inf).max())


def network() -> nn.Module:
    """Build the model. Its layers reach cuDNN, cuBLAS and torch's own kernels."""
    return nn.Sequential(
        nn.Conv2d(8, 16, 3, bias=False),  # channels in eights, or TF32's kernels are not chosen
        nn.BatchNorm2d(16),
        nn.Tanh(),
        nn.AvgPool2d(2),
        nn.Flatten(),
        nn.Linear(144, 32),
        nn.Tanh(),
        nn.Linear(32, 4),
    )


def make_task(*, tf32: bool) -> NetworkTask:
    """Make the task. With `tf32`, a GPU may round as it does by default, and else not at all."""
    images = torch.randn(384, 8, 8, 8, generator=torch.Generator().manual_seed(0))
    labels = images[:, :4].mean((2, 3)).argmax(1)
    train, validation = zip(images.split(320), labels.split(320), strict=True)
    problem = Problem(network, nn.functional.cross_entropy, train, validation)
    speed = SpeedOptions(tf32=None if tf32 else False)
    return NetworkTask(problem, TaskOptions(smoothness=1.0, speed=speed))


def train(task: NetworkTask, device: str, *, stacked: bool = False) -> Learnt:
    """Run the trials through the loop that sweeps use, with their audit."""
    budget, device_data = Budget(Unit.STEPS, STEPS), task.recipe.device_data(device)
    stacking = Stacking()
    if stacked:
        stacking = stacking_of(task, _METHOD, _SETTINGS[0], budget, device_data, MODELS)
        if stacking.most < MODELS:
            raise TrialError(f"the models are not stacked, since {stacking.reason}")
    start = partial(Training, task, _METHOD, budget=budget, seeds=_SEEDS, variances={})
    trials = [start(setting=each, device_data=device_data) for each in _SETTINGS]

    def weights() -> torch.Tensor:
        learners = [learner for trial in trials for learner in trial.learners]
        return torch.stack([flat(learner.parameters).cpu().double() for learner in learners])

    first, latest = weights(), {}
    for news in train_together(dict(enumerate(trials)), lambda size: False, lambda _: stacking):
        latest.update(news)
    traces = [latest[number].trace for number in range(len(trials))]
    for found in map(audit, traces):
        if found.failed:
            raise TrialError(f"its audit has failed ({found.sentence.rstrip('.')})")
    losses = [float(loss) for trace in traces for loss in trace.curves["validation_loss"][-1]]
    return Learnt(weights() - first, torch.tensor(losses, dtype=torch.float64))
