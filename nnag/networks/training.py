"""A trial on a network between its marks, with its trace and scores. `packs.py` trains it."""

import logging
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np

from nnag.arrays import Floats
from nnag.measurements import as_windows
from nnag.methods.budget import Budget
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.networks import checkpoints
from nnag.networks.backprop import Backprop, Ranks
from nnag.networks.cursor import LostPlaceError
from nnag.networks.feeding.feed import Batch, DeviceData
from nnag.networks.gradients import backward, estimate_variance
from nnag.networks.learner import Learner
from nnag.networks.ranks.choosing import choose_splitting
from nnag.networks.ranks.group import Group
from nnag.networks.replica import Replica
from nnag.networks.scoring import score
from nnag.networks.task import NetworkTask
from nnag.optim.batches import size_in_bytes
from nnag.theory.catalogue import bounds_on
from nnag.trace import ERROR, LOSS, Trace, validation_curve

log = logging.getLogger("nnag")


@dataclass(frozen=True)
class Progress:
    """Where a trial stands at a mark."""

    trace: Trace
    checkpoint: bytes | None  # the last one holds only what `score_winner` needs
    last: bool


class Training:
    """One trial between two marks. Its seeds advance together, so a pruner sees their mean."""

    def __init__(
        self,
        task: NetworkTask,
        method: Method,
        setting: Setting,
        budget: Budget,
        seeds: range,
        device_data: DeviceData,
        checkpoint: bytes | None = None,
        variances: dict[object, float] | None = None,
        group: Group | None = None,
    ) -> None:
        """Start or resume each seed. A pack shares `variances`, its estimates of σ².

        With a `group`, each of its ranks must do the same with its own training.
        """
        self._task, self.method, self.setting = task, method, setting
        self._ranks = None
        if group:
            # Rank 0 alone decides, since rounding could tip a comparison another way elsewhere.
            own = None if group.number else choose_splitting(task.recipe_for(setting), device_data)
            splitting = group.exchange(own)[0]
            assert splitting
            self._ranks = Ranks(group, splitting)

        def start() -> list[Learner]:
            watched = seeds[0], seeds[-1]
            make = partial(new_learner, task, method, setting, budget, ranks=self._ranks)
            return [make(seed, device_data, seed in watched) for seed in seeds]

        self.learners = start()
        if checkpoint:
            try:
                self._variance = checkpoints.restore(self.learners, checkpoint, task.is_repeatable)
                return
            except LostPlaceError:
                log.warning("A trial starts again, since its data does not come as it did before.")
                self.learners = start()
        self._variance = 0.0
        if bounds_on(method):
            known = {} if variances is None else variances
            self._variance = self._estimate_variance(device_data, known)

    @property
    def next_mark(self) -> int:
        """The first mark that one of its seeds has yet to pass."""
        clocks = [learner.clock for learner in self.learners]
        return min((clock.marks for clock in clocks if not clock.is_over), default=0) + 1

    @property
    def has_ended(self) -> bool:
        """Whether its budget is spent, or a seed has diverged."""
        learners = self.learners
        has_diverged = any(learner.has_diverged for learner in learners)
        return has_diverged or all(learner.clock.is_over for learner in learners)

    @cached_property
    def checkpoint_size(self) -> int:
        """The bytes of a checkpoint, as they are at the first mark that they are asked for."""
        return size_in_bytes([learner.state_dict() for learner in self.learners])

    def record_mark(self) -> None:
        """Score each seed, once all have reached a mark."""
        for learner in self.learners:
            learner.record_mark()

    def progress(self, *, with_checkpoint: bool) -> Progress:
        """Return where it stands. One that has ended always has a checkpoint, for scoring."""
        if self.has_ended:
            return Progress(self._trace(), checkpoints.for_scoring(self.learners), last=True)
        saved = checkpoints.to_resume(self.learners, self._variance) if with_checkpoint else None
        return Progress(self._trace(), saved, last=False)

    def _estimate_variance(self, device_data: DeviceData, known: dict[object, float]) -> float:
        first, size = self.learners[0], self.setting["batch"]
        recipe = first.replica.recipe
        key = size, *recipe.arguments.items()
        if key not in known:
            replica = Replica(recipe, 0, device_data)
            backprop = Backprop(replica, self._ranks)

            def take_gradient(batch: Batch) -> None:
                backprop.gradient(partial(backward, replica, [batch]), step=0)

            with replica.active():
                known[key] = estimate_variance(replica, size, take_gradient)
        noise = self.setting.get("noise", 0)
        return known[key] / first.extras.accumulate + _weights(first) * noise * noise

    def _trace(self) -> Trace:
        learners, first = self.learners, self.learners[0]
        records = [learner.record for learner in learners]
        by_row = list(zip(*(record["marks"] for record in records), strict=True))
        # Seeds whose passes or closures differ reach a mark after different numbers of steps.
        steps = np.ceil(np.mean([[mark["steps"] for mark in row] for row in by_row], axis=1))
        is_new = np.append(np.diff(steps) > 0, True)  # a step that was taken back leaves no row
        rows = [row for row, kept in zip(by_row, is_new, strict=True) if kept]

        def by_seed(name: Literal["passes", "loss", "seconds", "share"]) -> Floats:
            return np.array([[mark[name] for mark in row] for row in rows])

        reached = [k for k in first.energy_steps if all(k in each["anchors"] for each in records)]
        watched = [learner.watch.records for learner in learners if learner.watch]
        return Trace(
            method=self.method.name,
            setting=dict(self.setting),
            facts=replace(self._task.facts, features=_weights(first)),
            first_seed=first.replica.seed,
            variance=self._variance,
            period=first.clock.plan.period,
            steps=steps[is_new].astype(np.int64) + 1,
            passes=_mean(by_seed("passes")),
            gaps=by_seed("loss"),
            energy_steps=np.array(reached, np.int64),
            energies=_energies(learners, reached),
            start_distances=np.array(
                [learner.squared_distance_to_best(learner.record["start"]) for learner in learners]
            ),
            curves={
                validation_curve(name): np.array([[m["scores"][name] for m in row] for row in rows])
                for name in dict.fromkeys([LOSS, ERROR, *rows[0][0]["scores"]])
            },
            source=self.method.source.value,
            windows=as_windows([record for records in watched for record in records]),
            seconds=by_seed("seconds").mean(axis=1),
            shares=_mean(by_seed("share")),
            by_step=not first.clock.marks_are_epochs,
            overflowed=any(learner.has_diverged for learner in learners),
        )


def new_learner(
    task: NetworkTask,
    method: Method,
    setting: Setting,
    budget: Budget,
    seed: int,
    device_data: DeviceData,
    watched: bool = False,
    ranks: Ranks | None = None,
) -> Learner:
    """Build one seed of a trial, at its start."""
    replica = Replica(task.recipe_for(setting), seed, device_data)
    replica.compile_if_asked()
    clock = task.clock(budget, method, setting)
    smoothness = task.facts.smoothness
    return Learner(replica, method, setting, clock, smoothness, watched=watched, ranks=ranks)


def scores_on_test_set(
    task: NetworkTask, setting: Setting, checkpoint: bytes, seeds: range, device: str
) -> dict[str, Floats]:
    """Return each seed's test scores by name, from a trial's last checkpoint, or none."""
    if "test" not in task.split_sizes:
        return {}
    device_data, scores = task.recipe.device_data(device), []
    for seed, state in zip(seeds, checkpoints.final_states(checkpoint), strict=True):
        # With its own seed, since a model may have drawn more than its `state_dict` holds.
        replica = Replica(task.recipe_for(setting), seed, device_data)
        with replica.active():
            replica.load_state_dict(state)
            scores.append(score(replica, "test"))
    return {name: np.array([seed_scores[name] for seed_scores in scores]) for name in scores[0]}


def score_winner(
    task: NetworkTask, setting: Setting, checkpoint: bytes, device: str, first_seed: int = 0
) -> tuple[dict[str, float], bytes]:
    """Return the mean test scores, and the weights of the seed that validated best."""
    states = checkpoints.final_states(checkpoint)
    seeds = range(first_seed, first_seed + len(states))
    scores = scores_on_test_set(task, setting, checkpoint, seeds, device)
    choose = max if task.facts.maximise else min
    best = choose(states, key=lambda state: state["scores"][task.facts.metric])
    means = {name: float(each.mean()) for name, each in scores.items()}
    return means, checkpoints.to_bytes(best["model"])


def _mean(by_seed: Floats) -> Floats:
    """Average over the seeds, without rounding where they are all the same."""
    return by_seed[:, 0] + (by_seed - by_seed[:, :1]).mean(axis=1)


def _weights(learner: Learner) -> int:
    return sum(parameter.numel() for parameter in learner.parameters)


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
