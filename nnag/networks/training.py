"""Train one trial on a network, with a trace after every epoch and a checkpoint when one is due."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import torch

from nnag.arrays import Floats
from nnag.methods.budget import Budget, Clock, clock_for
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.networks import checkpoints
from nnag.networks.estimates import estimate_variance
from nnag.networks.learner import Learner
from nnag.networks.placement import size_in_bytes
from nnag.networks.task import NetworkTask, Split
from nnag.theory.catalogue import bounds_on
from nnag.trace import Trace

_VARIANCE_BATCHES = 16


@dataclass(frozen=True)
class Epoch:
    """Where a trial stands after an epoch."""

    trace: Trace
    checkpoint: bytes | None  # the last one holds only what `score_winner` needs
    last: bool


def train(
    task: NetworkTask,
    method: Method,
    setting: Setting,
    budget: Budget,
    seeds: range,
    device: str = "cpu",
    checkpoint: bytes | None = None,
    checkpoint_is_due: Callable[[int], bool] = lambda size: True,
) -> Iterator[Epoch]:
    """The seeds advance together, so that a pruner sees their mean.

    `checkpoint_is_due` is asked after each epoch, with the size in bytes that one would have.
    """
    clock = network_clock(task, method, setting, budget)
    data, validation = task.split("train", device), task.split("validation", device)
    learners = [Learner(task, method, setting, clock, seed, device) for seed in seeds]
    taken, variance = 0, 0.0
    if checkpoint:
        taken, variance = checkpoints.restore(learners, checkpoint)
    elif bounds_on(method):
        variance = _variance(task, setting, data, device)
    while taken < clock.steps:
        for learner in learners:
            learner.run_epoch(taken, data, validation)
        taken = min(taken + clock.epoch, clock.steps)
        trace = _trace(method, learners, variance)
        if taken == clock.steps or trace.diverged_at is not None:
            yield Epoch(trace, checkpoints.for_scoring(learners), last=True)
            return
        saved = None
        if checkpoint_is_due(size_in_bytes([learner.state_dict() for learner in learners])):
            saved = checkpoints.to_resume(learners, taken, variance)
        yield Epoch(trace, saved, last=False)


def network_clock(task: NetworkTask, method: Method, setting: Setting, budget: Budget) -> Clock:
    """A network's batches are reshuffled each epoch, which changes what a step costs."""
    return clock_for(budget, method, setting, task.facts.samples, reshuffled=True)


def score_winner(task: NetworkTask, checkpoint: bytes, device: str) -> tuple[float | None, bytes]:
    """The mean test error over seeds, and the weights of the seed that validated best."""
    results = checkpoints.final_weights(checkpoint)
    error = None
    if "test" in task.splits:
        model, test, errors = task.model(0, device), task.split("test", device), []
        for weights, _ in results:
            model.load_state_dict(weights)
            errors.append(task.score(model, test)[1])
        error = float(np.mean(errors))
    best, _ = min(results, key=lambda result: result[1])
    return error, checkpoints.to_bytes(best)


def _variance(task: NetworkTask, setting: Setting, data: Split, device: str) -> float:
    model = task.model(0, device)
    batches = torch.randint(len(data[0]), (_VARIANCE_BATCHES, setting["batch"])).to(device)
    losses = (task.loss(model(data[0][rows]), data[1][rows]) for rows in batches)
    noise = setting.get("noise", 0)
    return estimate_variance(model, losses) + task.facts.features * noise * noise


def _trace(method: Method, learners: list[Learner], variance: float) -> Trace:
    first = learners[0]
    clock, facts = first.clock, first.task.facts
    losses, validation_losses, errors = np.array([each.record["epochs"] for each in learners]).T
    taken = np.minimum(clock.epoch * np.arange(1, len(losses) + 1), clock.steps)
    extra_evaluations = np.mean([each.record["extra_evaluations"] for each in learners], axis=0)
    reached = [k for k in first.energy_steps if all(k in one.record["anchors"] for one in learners)]
    return Trace(
        method=method.name,
        setting=dict(first.setting),
        facts=facts,
        first_seed=first.seed,
        variance=variance,
        period=clock.period,
        steps=taken + 1,
        passes=clock.passes(taken, extra_evaluations),
        gaps=losses,
        energy_steps=np.array(reached, np.int64),
        energies=_energies(learners, reached),
        start_distances=np.array(
            [each.squared_distance_to_best(each.record["start"]) for each in learners]
        ),
        curves={"validation_loss": validation_losses, "validation_error": errors},
    )


def _energies(learners: list[Learner], steps: list[int]) -> Floats:
    """By step and seed, with the batch's loss for the gap and the best iterate for x*."""
    energies = np.empty((len(steps), len(learners)))
    for column, learner in enumerate(learners):
        for row, k in enumerate(steps):
            assert learner.energy
            loss, v = learner.record["anchors"][k]
            weighted_gap = float(learner.energy.gap_weight(k)) * float(loss)
            energies[row, column] = weighted_gap + learner.squared_distance_to_best(v) / 2
    return energies
