"""Networks: a pack's trials side by side, with an update of each after every epoch."""

import contextlib
import math
import time
from collections.abc import Iterator
from dataclasses import asdict, replace
from functools import partial

import torch
from typing_extensions import override

from nnag.data.options import Remarks
from nnag.methods.budget import Budget, StepPlan
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Setting
from nnag.methods.rehearsal import Rehearsal
from nnag.networks.checkpoints import joined_for_scoring
from nnag.networks.feeding.feed import LOADER_SAMPLES_ITSELF, DeviceData
from nnag.networks.joining import joined
from nnag.networks.packs import StackError, stack_key, stacking_of, train_together
from nnag.networks.rehearsal import rehearse
from nnag.networks.stacking.choosing import Stacking
from nnag.networks.task import NetworkTask
from nnag.networks.training import (
    Epoch,
    Training,
    plan_network_steps,
    score_winner,
    scores_on_test_set,
)
from nnag.trace import ERROR, Trace
from tuning.core.trials import FileKind, Outcome, Stage, Trial, TrialState
from tuning.planning.catching_up import catch_up
from tuning.planning.problem_code import ProblemCode
from tuning.planning.problem_rehearsal import rehearse_problem
from tuning.planning.traits import Traits, network_traits
from tuning.planning.workload import Pack, PackAdvice, TaskSummary, Update, Workload
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.space import SearchSpace

# By default a larger model waits longer, so that a trial's checkpoints stay under this rate.
_CHECKPOINT_BYTES_A_SECOND = 4e6
_LEAST_CHECKPOINT_SECONDS = 10.0
_STEPS_WORTH_MEASURING = 200  # in a shorter trial, the time goes to building and scoring models


class NetworkWorkload(Workload):
    """A trial is long, so it reports each epoch and leaves checkpoints."""

    family = "network"
    takes_checkpoints = True
    can_join = True
    winner_stages = (Stage.TEST,)

    def __init__(
        self, task: NetworkTask, hashes: dict[str, str], code: ProblemCode | None = None
    ) -> None:
        """`code` is the user's. A built-in task has none, and needs no checks of it."""
        self.task, self.facts, self.remarks, self._code = task, task.facts, task.remarks, code
        self.hashes = {"data": task.data_hash, **hashes}
        self.own_batch, self.code_files = task.own_batch, code.files if code else ()
        self.objective_is_share = task.facts.metric == ERROR and bool(task.recipe.error_rule)
        self._caught_up = False  # done once in each worker's process
        self._stackings: dict[object, Stacking] = {}  # as a worker's process has measured them

    @property
    @override
    def summary(self) -> TaskSummary:
        return TaskSummary("weights", "not convex, so f* is unknown", has_minimiser=None)

    @override
    def step_plan(self, budget: Budget, method: Method, setting: Setting) -> StepPlan:
        return plan_network_steps(self.task, method, setting, budget)

    @override
    def traits(self, budget: Budget, method: Method, setting: Setting) -> Traits:
        curvature = None if method.step_size.normalised else self.task.curvature
        return network_traits(curvature, method, setting, self.step_plan(budget, method, setting))

    @override
    def rehearse(self, method: Method, setting: Setting, budget: Budget) -> Rehearsal:
        return rehearse(self.task, method, setting, budget)

    @override
    def rehearse_sweep(self, sweep: SweepFile, spaces: list[SearchSpace], remarks: Remarks) -> None:
        for space in spaces if self.task.split_sizes["train"].from_loader else ():
            if "sampling" in {*space.fixed, *space.searched}:
                raise sweep.mistake(("methods", space.label, "sampling"), LOADER_SAMPLES_ITSELF)
        if self._code:
            self.resumable = rehearse_problem(sweep, spaces, self.task, self._code.place, remarks)

    @override
    def identity(self) -> dict[str, object]:
        if not self._code:
            return {}
        fingerprint, handling = asdict(self._code.fingerprint), self.task.handling
        return {"modules": self._code.hashes, "fingerprint": fingerprint, "handling": handling}

    @override
    def set_smoothness(self, smoothness: float) -> None:
        super().set_smoothness(smoothness)
        self.task.facts = self.facts

    @override
    def remark_on_methods(
        self, spaces: list[SearchSpace], budget: Budget, seeds: int, remarks: Remarks
    ) -> None:
        sizes = {corner["batch"] for space in spaces for corner in space.corners()}
        if single := sorted(filter(self.task.leaves_out_last, sizes)):
            remarks.notes.append(
                f"With batch {single[0]}, an epoch would end with a batch of one sample, which "
                "batch norm cannot train on. That batch is left out."
            )
        sampled = [space for space in spaces if space.method.source is Source.MINIBATCH]
        firsts = {space.method.name: space for space in reversed(sampled)}
        sampled = [space for space in sampled if firsts[space.method.name] is space]
        for space in (space for space in spaces if space.method.source is Source.FULL):
            if space.code_kind and space.corners()[0]["batch"] < self.facts.samples:
                remarks.warnings.append(
                    f"On a network, `source: full` takes minibatch gradients too. For full ones, "
                    f"give {space.label} `batch: {self.facts.samples}`."
                )
            twins = [each.label for each in sampled if each.method.rule == space.method.rule]
            if twins and space.method.rule and space.fixed.get("noise") == 0:
                remarks.warnings.append(
                    f"On a network, {space.label} without noise is the same method as {twins[0]}: "
                    "both take minibatch gradients. Give it a `noise`, or keep one of them."
                )

    @override
    def measures_packs(self, space: SearchSpace, budget: Budget, stack: int | None) -> bool:
        return self._may_stack(space.method, space.corners()[0], budget, stack)

    @override
    def run(
        self, pack: Pack, method: Method, device: str | None, threads: int
    ) -> Iterator[list[Update]]:
        torch.set_num_threads(threads)
        if self._code and not self._caught_up:
            catch_up(self.task.recipe, self._code.fingerprint, self._code.call)
            self._caught_up = True
        device = device or "cpu"
        if pack.trials[0].stage is Stage.TEST:
            yield [self._tested(pack, device)]
            return
        device_data, checkpoints = self.task.recipe.device_data(device), dict(pack.checkpoints)
        try:
            for updates in self._train(pack, method, device_data):
                for update in (each for each in updates if FileKind.CHECKPOINT in each.files):
                    checkpoints[update.number] = update.files[FileKind.CHECKPOINT]
                yield updates
            return
        except StackError:
            if len(pack.trials) > 1:
                raise
        # Out here, since the error's traceback holds on to the stack's memory.
        yield from self._train(replace(pack, checkpoints=checkpoints, stack=1), method, device_data)

    @override
    def join(self, trial: Trial, parts: list[Update]) -> Update:
        trace = joined([Trace.from_bytes(part.files[FileKind.TRACE]) for part in parts])
        is_complete = all(part.state is TrialState.COMPLETE for part in parts)
        update = Update.of(trial, trace, TrialState.COMPLETE if is_complete else TrialState.RUNNING)
        if update.state is TrialState.COMPLETE and trial.stage is Stage.SEARCH:
            weights = [part.files[FileKind.CHECKPOINT] for part in parts]
            update.files[FileKind.CHECKPOINT] = joined_for_scoring(weights)
        return update

    def _train(self, pack: Pack, method: Method, device_data: DeviceData) -> Iterator[list[Update]]:
        by_number, first = {trial.number: trial for trial in pack.trials}, pack.trials[0]
        stacking_for = partial(self._stacking, pack, method, device_data)
        advice = None
        if pack.asks_pack_size or len(pack.trials) * len(pack.seeds) > 1:
            found = stacking_for(first.setting)
            if found.most > 1 or found.reason:  # otherwise nothing has been tried
                advice = PackAdvice(found.trials_at_once(len(pack.seeds)), found.sentence)
        if pack.only_measures:
            yield [Update(first.number, TrialState.WAITING, Outcome(), advice=advice)]
            return
        start = partial(
            Training,
            self.task,
            method,
            budget=pack.budget,
            seeds=pack.seeds,
            device_data=device_data,
            variances={},
        )
        trials = {
            number: start(setting=trial.setting, checkpoint=pack.checkpoints.get(number))
            for number, trial in by_number.items()
        }
        for epochs in train_together(trials, CheckpointTimer(pack).is_due, stacking_for):
            updates = [
                replace(
                    self._update(by_number[number], epoch, pack.seeds, device_data), advice=advice
                )
                for number, epoch in epochs.items()
            ]
            ended = [update.number for update in updates if update.state.finished]
            yield updates
            for number in (*ended, *pack.pruned()):
                trials.pop(number, None)

    def _may_stack(
        self, method: Method, setting: Setting, budget: Budget, stack: int | None
    ) -> bool:
        if stack:
            return stack > 1
        return self.step_plan(budget, method, setting).steps >= _STEPS_WORTH_MEASURING

    def _stacking(
        self, pack: Pack, method: Method, device_data: DeviceData, setting: Setting
    ) -> Stacking:
        if not self._may_stack(method, setting, pack.budget, pack.stack):
            return Stacking()
        key = pack.trials[0].label, stack_key(setting), device_data.device, pack.stack
        if key not in self._stackings:
            found = stacking_of(self.task, method, setting, pack.budget, device_data, pack.stack)
            self._stackings[key] = found
        return self._stackings[key]

    def _update(self, trial: Trial, epoch: Epoch, seeds: range, device_data: DeviceData) -> Update:
        trace = epoch.trace
        if trial.stage is Stage.CONFIRM and epoch.last and not trace.diverged_at:
            assert epoch.checkpoint
            # A fault in the test set must not cost the confirmation. The test stage reports it.
            with contextlib.suppress(Exception):
                scores = scores_on_test_set(self.task, epoch.checkpoint, seeds, device_data.device)
                trace = replace(trace, test_scores=scores)
        update = Update.of(trial, trace, TrialState.COMPLETE if epoch.last else TrialState.RUNNING)
        # The last one holds the weights, for the test set should the trial win the search.
        may_win = update.state is TrialState.COMPLETE and trial.stage is Stage.SEARCH
        if epoch.checkpoint and (may_win or update.state is TrialState.RUNNING):
            update.files[FileKind.CHECKPOINT] = epoch.checkpoint
        return update

    def _tested(self, pack: Pack, device: str) -> Update:
        checkpoint = pack.checkpoints[pack.trials[0].number]
        scores, weights = score_winner(self.task, checkpoint, device, pack.seeds[0])
        finite = {name: value for name, value in scores.items() if math.isfinite(value)}
        outcome = Outcome(test_error=finite.pop(ERROR, None), test_scores=finite)
        if scores and outcome.test_error is None:
            outcome.error = (
                "its loss or its error on the test set is not a finite number, so it has no "
                "test error. Look for NaN in the test data, and at `Problem.error`"
            )
        return Update(
            pack.trials[0].number, TrialState.COMPLETE, outcome, {FileKind.WEIGHTS: weights}
        )


class CheckpointTimer:
    """Spaces a pack's checkpoints by the time that has passed."""

    def __init__(self, pack: Pack) -> None:
        self._pack, self._last, self._taken = pack, time.monotonic(), False

    def is_due(self, size: int) -> bool:
        """Whether to take a checkpoint of `size` bytes now. A yes starts the next interval."""
        if not self._pack.resumable:
            return False
        waited = time.monotonic() - self._last
        if waited < self._interval(size) and time.time() < self._pack.pause_at:
            return False
        self._last, self._taken = time.monotonic(), True
        return True

    def _interval(self, size: int) -> float:
        if self._pack.checkpoint_seconds is not None:
            return self._pack.checkpoint_seconds
        # The first comes early, so that a trial on a node that keeps failing gets further.
        by_size = size / _CHECKPOINT_BYTES_A_SECOND if self._taken else 0
        return max(by_size, _LEAST_CHECKPOINT_SECONDS)
