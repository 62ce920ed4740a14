"""A trial on a network between its epochs, with its trace and scores. `packs.py` trains it."""

from dataclasses import dataclass

import numpy as np

from nnag.arrays import Floats
from nnag.measurements import as_windows
from nnag.methods.budget import Budget, StepPlan, plan_steps
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.networks import checkpoints
from nnag.networks.feeding.feed import DeviceData
from nnag.networks.gradients import estimate_variance
from nnag.networks.learner import Learner, Record
from nnag.networks.replica import Replica
from nnag.networks.scoring import score
from nnag.networks.task import NetworkTask
from nnag.optim.batches import size_in_bytes
from nnag.theory.catalogue import bounds_on
from nnag.trace import ERROR, LOSS, TaskFacts, Trace, validation_curve


@dataclass(frozen=True)
class Epoch:
    """Where a trial stands after an epoch."""

    trace: Trace
    checkpoint: bytes | None  # the last one holds only what `score_winner` needs
    last: bool


class Training:
    """One trial between two epochs. Its seeds advance together, so a pruner sees their mean."""

    def __init__(
        self,
        task: NetworkTask,
        method: Method,
        setting: Setting,
        budget: Budget,
        seeds: range,
        device_data: DeviceData,
        checkpoint: bytes | None = None,
        variances: dict[int, float] | None = None,
    ) -> None:
        """Start or resume each seed. A pack shares `variances`, which has σ² by batch size."""
        self._task = task
        self._method = method
        self.setting = setting
        self.step_plan = plan_network_steps(task, method, setting, budget)
        self.learners = [
            Learner(
                Replica(task.recipe, seed, device_data),
                method,
                setting,
                self.step_plan,
                task.facts.smoothness,
                watched=seed in (seeds[0], seeds[-1]),
            )
            for seed in seeds
        ]
        self.taken = 0
        self._variance = 0.0
        if checkpoint:
            self.taken, self._variance = checkpoints.restore(self.learners, checkpoint)
        elif bounds_on(method):
            self._variance = self._estimate_variance(
                device_data, {} if variances is None else variances
            )

    def after_epoch(self) -> Epoch:
        """Count the epoch that each learner has run. Only a trial's last gets a checkpoint here."""
        self.taken = min(self.taken + self.step_plan.epoch, self.step_plan.steps)
        trace = _trace(self._task.facts, self._method, self.learners, self._variance)
        if self.taken == self.step_plan.steps or trace.diverged_at is not None:
            return Epoch(trace, checkpoints.for_scoring(self.learners), last=True)
        return Epoch(trace, None, last=False)

    def checkpoint_size(self) -> int:
        """Return the bytes that a checkpoint would have, without making one."""
        return size_in_bytes([learner.state_dict() for learner in self.learners])

    def checkpoint(self) -> bytes:
        """Return a checkpoint from which the trial can go on."""
        return checkpoints.to_resume(self.learners, self.taken, self._variance)

    def _estimate_variance(self, device_data: DeviceData, known: dict[int, float]) -> float:
        batch = self.setting["batch"]
        if batch not in known:
            replica = Replica(self._task.recipe, 0, device_data)
            with replica.active():
                known[batch] = estimate_variance(replica, batch)
        noise = self.setting.get("noise", 0)
        return known[batch] + self._task.facts.features * noise * noise


def plan_network_steps(
    task: NetworkTask, method: Method, setting: Setting, budget: Budget
) -> StepPlan:
    """Plan a trial's steps. An epoch is one pass over the data, which sets what a step costs."""
    steps = task.epoch_steps(setting["batch"])
    return plan_steps(budget, method, setting, task.facts.samples, pass_steps=steps)


def scores_on_test_set(
    task: NetworkTask, checkpoint: bytes, seeds: range, device: str
) -> dict[str, Floats]:
    """Return each seed's test scores by name, from a trial's last checkpoint, or none."""
    if "test" not in task.split_sizes:
        return {}
    device_data, scores = task.recipe.device_data(device), []
    for seed, state in zip(seeds, checkpoints.final_states(checkpoint), strict=True):
        # With its own seed, since a model may have drawn more than its `state_dict` holds.
        replica = Replica(task.recipe, seed, device_data)
        with replica.active():
            replica.load_state_dict(state)
            scores.append(score(replica, "test"))
    return {name: np.array([seed_scores[name] for seed_scores in scores]) for name in scores[0]}


def score_winner(
    task: NetworkTask, checkpoint: bytes, device: str, first_seed: int = 0
) -> tuple[dict[str, float], bytes]:
    """Return the mean test scores, and the weights of the seed that validated best."""
    states = checkpoints.final_states(checkpoint)
    seeds = range(first_seed, first_seed + len(states))
    scores = scores_on_test_set(task, checkpoint, seeds, device)
    choose = max if task.facts.maximise else min
    best = choose(states, key=lambda state: _scores(state["record"])[task.facts.metric][-1])
    means = {name: float(each.mean()) for name, each in scores.items()}
    return means, checkpoints.to_bytes(best["model"])


def _scores(record: Record) -> dict[str, list[float]]:
    """Return a seed's scores on the validation set, by name and epoch."""
    _, losses, errors = map(list, zip(*record["epochs"], strict=True))
    return {LOSS: losses, ERROR: errors, **record["metrics"]}


def _trace(facts: TaskFacts, method: Method, learners: list[Learner], variance: float) -> Trace:
    first = learners[0]
    step_plan = first.step_plan
    records = [learner.record for learner in learners]
    losses = np.array([record["epochs"] for record in records]).T[0]
    scores = list(map(_scores, records))
    taken = np.minimum(step_plan.epoch * np.arange(1, len(losses) + 1), step_plan.steps)
    extra_evaluations = np.mean([record["extra_evaluations"] for record in records], axis=0)
    reached = [k for k in first.energy_steps if all(k in record["anchors"] for record in records)]
    return Trace(
        method=method.name,
        setting=dict(first.setting),
        facts=facts,
        first_seed=first.replica.seed,
        variance=variance,
        period=step_plan.period,
        steps=taken + 1,
        passes=step_plan.passes(taken, extra_evaluations),
        gaps=losses,
        energy_steps=np.array(reached, np.int64),
        energies=_energies(learners, reached),
        start_distances=np.array(
            [learner.squared_distance_to_best(learner.record["start"]) for learner in learners]
        ),
        curves={
            validation_curve(name): np.array([seed_scores[name] for seed_scores in scores]).T
            for name in scores[0]
        },
        source=method.source.value,
        windows=as_windows([each for one in learners if one.watch for each in one.watch.records]),
    )


def _energies(learners: list[Learner], steps: list[int]) -> Floats:
    """Return energies by step and seed, with a batch's loss as the gap and the best x as x*."""
    energies = np.empty((len(steps), len(learners)))
    for column, learner in enumerate(learners):
        for row, k in enumerate(steps):
            assert learner.energy
            loss, v = learner.record["anchors"][k]
            weighted_gap = float(learner.energy.gap_weight(k)) * float(loss)
            energies[row, column] = weighted_gap + learner.squared_distance_to_best(v) / 2
    return energies
