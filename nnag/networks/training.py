"""Train one trial on a network, with a trace after every epoch and a checkpoint when one is due."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from nnag.arrays import Floats
from nnag.measurements import as_windows
from nnag.methods.budget import Budget, Clock, clock_for
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.networks import checkpoints
from nnag.networks.gradients import estimate_variance
from nnag.networks.learner import Learner, Record
from nnag.networks.placement import size_in_bytes
from nnag.networks.replica import Replica
from nnag.networks.scoring import score
from nnag.networks.task import NetworkTask
from nnag.theory.catalogue import bounds_on
from nnag.trace import ERROR, LOSS, TaskFacts, Trace, validation_curve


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
    site, smoothness = task.recipe.site(device), task.facts.smoothness
    learners = []
    for seed in seeds:
        replica, watched = Replica(task.recipe, seed, site), seed in (seeds[0], seeds[-1])
        learners.append(Learner(replica, method, setting, clock, smoothness, watched=watched))
    taken, variance = 0, 0.0
    if checkpoint:
        taken, variance = checkpoints.restore(learners, checkpoint)
    elif bounds_on(method):
        variance = _variance(Replica(task.recipe, 0, site), setting, task.facts)
    while taken < clock.steps:
        for learner in learners:
            learner.run_epoch(taken)
        taken = min(taken + clock.epoch, clock.steps)
        trace = _trace(task.facts, method, learners, variance)
        if taken == clock.steps or trace.diverged_at is not None:
            yield Epoch(trace, checkpoints.for_scoring(learners), last=True)
            return
        saved = None
        if checkpoint_is_due(size_in_bytes([learner.state_dict() for learner in learners])):
            saved = checkpoints.to_resume(learners, taken, variance)
        yield Epoch(trace, saved, last=False)


def network_clock(task: NetworkTask, method: Method, setting: Setting, budget: Budget) -> Clock:
    """A network's epoch is one pass over its training data, which sets what a step costs."""
    steps = task.epoch_steps(setting["batch"])
    return clock_for(budget, method, setting, task.facts.samples, pass_steps=steps)


def scores_on_test_set(
    task: NetworkTask, checkpoint: bytes, seeds: range, device: str
) -> dict[str, Floats]:
    """Each seed's, by name, from a trial's last checkpoint. Empty where there is no test set."""
    if "test" not in task.extents:
        return {}
    site, scores = task.recipe.site(device), []
    for seed, state in zip(seeds, checkpoints.final_states(checkpoint), strict=True):
        # With its own seed, since a model may have drawn more than its `state_dict` holds.
        replica = Replica(task.recipe, seed, site)
        with replica.active():
            replica.load_state_dict(state)
            scores.append(score(replica, "test"))
    return {name: np.array([each[name] for each in scores]) for name in scores[0]}


def score_winner(
    task: NetworkTask, checkpoint: bytes, device: str, first_seed: int = 0
) -> tuple[dict[str, float], bytes]:
    """The test scores' means over seeds, and the weights of the seed that validated best."""
    states = checkpoints.final_states(checkpoint)
    seeds = range(first_seed, first_seed + len(states))
    scores = scores_on_test_set(task, checkpoint, seeds, device)
    choose = max if task.facts.maximise else min
    best = choose(states, key=lambda state: _scores(state["record"])[task.facts.metric][-1])
    means = {name: float(each.mean()) for name, each in scores.items()}
    return means, checkpoints.to_bytes(best["model"])


def _variance(replica: Replica, setting: Setting, facts: TaskFacts) -> float:
    with replica.active():
        of_batches = estimate_variance(replica, setting["batch"])
    noise = setting.get("noise", 0)
    return of_batches + facts.features * noise * noise


def _scores(record: Record) -> dict[str, list[float]]:
    """A seed's scores on the validation set, by name and epoch."""
    _, losses, errors = map(list, zip(*record["epochs"], strict=True))
    return {LOSS: losses, ERROR: errors, **record["metrics"]}


def _trace(facts: TaskFacts, method: Method, learners: list[Learner], variance: float) -> Trace:
    first, clock = learners[0], learners[0].clock
    losses = np.array([each.record["epochs"] for each in learners]).T[0]
    scores = [_scores(each.record) for each in learners]
    taken = np.minimum(clock.epoch * np.arange(1, len(losses) + 1), clock.steps)
    extra_evaluations = np.mean([each.record["extra_evaluations"] for each in learners], axis=0)
    reached = [k for k in first.energy_steps if all(k in one.record["anchors"] for one in learners)]
    return Trace(
        method=method.name,
        setting=dict(first.setting),
        facts=facts,
        first_seed=first.replica.seed,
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
        curves={
            validation_curve(name): np.array([each[name] for each in scores]).T
            for name in scores[0]
        },
        source=method.source.value,
        windows=as_windows([each for one in learners if one.watch for each in one.watch.records]),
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
