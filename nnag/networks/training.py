"""Train one trial on a network, with a trace after every epoch and a checkpoint when one is due."""

import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from nnag.methods import rules
from nnag.methods.budget import Budget, clock_for
from nnag.methods.catalogue import Method
from nnag.methods.parameters import Setting
from nnag.networks.estimates import estimate_variance
from nnag.networks.learner import Learner
from nnag.networks.placement import size_in_bytes
from nnag.networks.task import NetworkTask, Split
from nnag.theory.theorem import Theorem
from nnag.trace import Trace

CHECKPOINT_VERSION = 1
_VARIANCE_BATCHES = 16


@dataclass(frozen=True)
class Epoch:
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
    clock = clock_for(budget, method, setting, task.facts.samples, reshuffled=True)
    data, validation = task.split("train", device), task.split("validation", device)
    learners = [Learner(task, method, setting, clock, seed, device) for seed in seeds]
    taken, variance = 0, 0.0
    if checkpoint:
        taken, variance = _restore(learners, checkpoint)
    elif method.rule is rules.NNAG:
        variance = _variance(task, setting, data, device)
    while taken < clock.steps:
        for learner in learners:
            learner.run_epoch(taken, data, validation)
        taken = min(taken + clock.epoch, clock.steps)
        trace = _trace(method, learners, variance)
        states = [learner.state_dict() for learner in learners]
        saved = {"format": CHECKPOINT_VERSION, "steps": taken, "variance": variance}
        last = taken == clock.steps or trace.diverged_at is not None
        if last:
            yield Epoch(trace, _dump(saved | {"seeds": list(map(_for_scoring, states))}), last)
            return
        due = checkpoint_is_due(size_in_bytes(states))
        yield Epoch(trace, _dump(saved | {"seeds": states}) if due else None, last)


def score_winner(task: NetworkTask, checkpoint: bytes, device: str) -> tuple[float | None, bytes]:
    """The mean test error over seeds, and the weights of the seed that validated best."""
    states = _load(checkpoint)["seeds"]
    error = None
    if "test" in task.splits:
        model, test, errors = task.model(0, device), task.split("test", device), []
        for state in states:
            model.load_state_dict(state["model"])
            errors.append(task.score(model, test)[1])
        error = float(np.mean(errors))
    return error, _dump(min(states, key=lambda state: state["record"]["epochs"][-1][2])["model"])


def _restore(learners: list[Learner], checkpoint: bytes) -> tuple[int, float]:
    """Returns the steps taken, and the estimate of σ²."""
    saved = _load(checkpoint)
    for learner, state in zip(learners, saved["seeds"], strict=True):
        learner.load_state_dict(state)
    return saved["steps"], saved["variance"]


def _for_scoring(state: dict[str, Any]) -> dict[str, Any]:
    return {"model": state["model"], "record": {"epochs": state["record"]["epochs"]}}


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
    reached = [k for k in first.energy_steps if all(k in one.record["anchors"] for one in learners)]
    energies = np.empty((len(reached), len(learners)))
    for row, k in enumerate(reached):
        weight = float(Theorem.at(first.setting, facts.smoothness).gap_weight(k))
        for column, learner in enumerate(learners):
            loss, v = learner.record["anchors"][k]
            energies[row, column] = weight * float(loss) + learner.squared_distance_to_best(v) / 2
    return Trace(
        method=method.name,
        setting=dict(first.setting),
        facts=facts,
        first_seed=first.seed,
        variance=variance,
        period=clock.period,
        steps=taken + 1,
        passes=clock.passes(taken),
        gaps=losses,
        energy_steps=np.array(reached, np.int64),
        energies=energies,
        start_distances=np.array(
            [each.squared_distance_to_best(each.record["start"]) for each in learners]
        ),
        curves={"validation_loss": validation_losses, "validation_error": errors},
    )


def _dump(value: Any) -> bytes:
    buffer = io.BytesIO()
    torch.save(value, buffer)
    return buffer.getvalue()


def _load(checkpoint: bytes) -> dict[str, Any]:
    saved = torch.load(io.BytesIO(checkpoint), map_location="cpu", weights_only=True)
    if saved["format"] != CHECKPOINT_VERSION:
        raise RuntimeError(f"The checkpoint has format {saved['format']}. Upgrade nnag.")
    return saved
