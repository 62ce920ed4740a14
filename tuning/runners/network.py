"""Train a pack's networks side by side, with news of each trial at every mark."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial

import torch
from typing_extensions import override

from nnag.methods.budget import Budget
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.networks.checkpoints import joined_for_scoring
from nnag.networks.feeding.feed import DeviceData
from nnag.networks.joining import joined
from nnag.networks.packs import StackError, stack_key, stacking_of, train_together
from nnag.networks.ranks.group import Group
from nnag.networks.stacking.choosing import Stacking
from nnag.networks.task import NetworkTask
from nnag.networks.training import Progress, Training, score_winner, scores_on_test_set
from nnag.trace import ERROR, Trace
from tuning.core.result import Result
from tuning.core.trials import FileKind, Outcome, Stage, Trial, TrialState
from tuning.runners.runner import Context, Pack, PackAdvice, Runner, Update

_STEPS_WORTH_MEASURING = 200  # in a shorter trial, the time goes to building and scoring models
_QUIET_SECONDS_A_TRIAL = 0.5  # its news costs the store and MLflow about a tenth of that


def may_stack(
    task: NetworkTask, method: Method, setting: Setting, budget: Budget, stack: int | None
) -> bool:
    """Say whether a worker will try to train several such models as one."""
    if task.recipe.autocast is torch.float16:  # each model needs a loss scale of its own
        return False
    if stack:
        return stack > 1
    return task.clock(budget, method, setting).plan.steps >= _STEPS_WORTH_MEASURING


class NetworkRunner(Runner):
    """Reports at each mark and leaves checkpoints, since such a trial is long."""

    takes_checkpoints = True
    can_join = True
    takes_ranks = True
    winner_stages = (Stage.TEST,)

    def __init__(
        self,
        task: NetworkTask,
        methods: Mapping[str, Method],
        prepare: Callable[[], None] | None = None,
    ) -> None:
        """`prepare` is called once in each worker's process, before its first pack."""
        self._task = task
        self._methods = methods
        self._prepare = prepare
        # Kept past an error, or the other ranks would report a lost one before its cause is known.
        self._group: Group | None = None
        self._stackings: dict[object, Stacking] = {}  # as this process or another has measured them

    @override
    def measure(self, pack: Pack, setting: Setting, context: Context) -> PackAdvice | None:
        if not may_stack(self._task, self._methods[pack.label], setting, pack.budget, pack.stack):
            return None
        self._set_up(context)
        found = self._stacking(pack, self._task.recipe.device_data(context.device), setting)
        if found.most == 1 and not found.reason:  # nothing has been tried
            return None
        return PackAdvice(
            found.trials_at_once(len(pack.seeds)), found.sentence, dict(self._stackings)
        )

    @override
    def run(self, pack: Pack, context: Context) -> Iterator[list[Update]]:
        self._set_up(context)
        if pack.trials[0].stage is Stage.TEST:
            yield [self._test(pack, context)]
            return
        if (rank := context.rank).count > 1:
            self._group = Group(rank.number, rank.count, rank.host, rank.port, context.device)
        device_data = self._task.recipe.device_data(context.device)
        latest = dict(context.checkpoints)
        try:
            for updates in self._train(pack, context, device_data):
                for update in updates:
                    if FileKind.CHECKPOINT in update.files:
                        latest[update.number] = update.files[FileKind.CHECKPOINT]
                yield updates
            return
        except StackError:
            if len(pack.trials) > 1:
                raise
        # Out here, since the error's traceback holds on to the stack's memory.
        unstacked = replace(pack, stack=1)
        yield from self._train(unstacked, replace(context, checkpoints=latest), device_data)

    @override
    def join(self, trial: Trial, parts: list[Update]) -> Update:
        is_complete = all(part.state is TrialState.COMPLETE for part in parts)
        traces = [Trace.from_bytes(part.files[FileKind.TRACE]) for part in parts]
        trace = joined(traces, have_ended=is_complete)
        state = TrialState.COMPLETE if is_complete else TrialState.RUNNING
        update = Update.of(trial, Result.of(trace), state)
        if update.state is TrialState.COMPLETE and trial.stage is Stage.SEARCH:
            weights = [part.files[FileKind.CHECKPOINT] for part in parts]
            update.files[FileKind.CHECKPOINT] = joined_for_scoring(weights)
        return update

    def _set_up(self, context: Context) -> None:
        torch.set_num_threads(context.threads)
        if self._prepare:
            self._prepare()
            self._prepare = None

    def _train(
        self, pack: Pack, context: Context, device_data: DeviceData
    ) -> Iterator[list[Update]]:
        trials = {trial.number: trial for trial in pack.trials}
        start = partial(
            Training,
            self._task,
            self._methods[pack.label],
            budget=pack.budget,
            seeds=pack.seeds,
            device_data=device_data,
            variances={},
            group=self._group,
        )
        trainings = {
            number: start(setting=trial.setting, checkpoint=context.checkpoints.get(number))
            for number, trial in trials.items()
        }
        stacking_for = partial(self._stacking, pack, device_data)
        quiet = 0 if pack.may_be_pruned else _QUIET_SECONDS_A_TRIAL * len(trials)
        for news in train_together(trainings, context.checkpoint_is_due, stacking_for, quiet):
            if context.rank.number:  # its news would be rank 0's
                continue
            updates = [
                self._update(trials[number], progress, pack.seeds, context.device)
                for number, progress in news.items()
            ]
            ended = [update.number for update in updates if update.state.finished]
            yield updates
            for number in (*ended, *context.should_stop()):
                trainings.pop(number, None)

    def _stacking(self, pack: Pack, device_data: DeviceData, setting: Setting) -> Stacking:
        method = self._methods[pack.label]
        if not may_stack(self._task, method, setting, pack.budget, pack.stack):
            return Stacking()
        device = device_data.device
        kind = device if device == "cpu" else torch.cuda.get_device_name(device)
        key = pack.label, stack_key(method, setting), kind, pack.stack
        self._stackings = {**pack.findings, **self._stackings}
        if key not in self._stackings:
            self._stackings[key] = stacking_of(
                self._task, method, setting, pack.budget, device_data, pack.stack
            )
        return self._stackings[key]

    def _update(self, trial: Trial, progress: Progress, seeds: range, device: str) -> Update:
        trace = progress.trace
        if trial.stage is Stage.CONFIRM and progress.last and not trace.diverged_at:
            assert progress.checkpoint
            # A fault in the test set must not cost the confirmation. The test stage reports it.
            with contextlib.suppress(Exception):
                scores = scores_on_test_set(
                    self._task, trial.setting, progress.checkpoint, seeds, device
                )
                trace = replace(trace, test_scores=scores)
        state = TrialState.COMPLETE if progress.last else TrialState.RUNNING
        update = Update.of(trial, Result.of(trace), state)
        # The last one holds the weights, for the test set should the trial win the search.
        may_win = update.state is TrialState.COMPLETE and trial.stage is Stage.SEARCH
        if progress.checkpoint and (may_win or update.state is TrialState.RUNNING):
            update.files[FileKind.CHECKPOINT] = progress.checkpoint
        return update

    def _train_again(self, pack: Pack, context: Context) -> bytes:
        """Return the last checkpoint of a trial that had lost, until an amendment made it win."""
        search = replace(pack, trials=[replace(pack.trials[0], stage=Stage.SEARCH)], stack=1)
        context = replace(context, checkpoint_is_due=lambda size: False)
        *_, [last] = self._train(search, context, self._task.recipe.device_data(context.device))
        if last.state is not TrialState.COMPLETE:
            raise RuntimeError(f"It was trained again for its weights, and has {last.state}.")
        return last.files[FileKind.CHECKPOINT]

    def _test(self, pack: Pack, context: Context) -> Update:
        """Score a winner's last weights on the test set."""
        number, setting = pack.trials[0].number, pack.trials[0].setting
        checkpoint = context.checkpoints.get(number) or self._train_again(pack, context)
        scores, weights = score_winner(
            self._task, setting, checkpoint, context.device, pack.seeds[0]
        )
        finite = {name: value for name, value in scores.items() if math.isfinite(value)}
        outcome = Outcome(test_error=finite.pop(ERROR, None), test_scores=finite)
        if scores and outcome.test_error is None:
            outcome.error = (
                "its loss or its error on the test set is not a finite number, so it has no "
                "test error. Look for NaN in the test data, and at `Problem.error`"
            )
        return Update(number, TrialState.COMPLETE, outcome, {FileKind.WEIGHTS: weights})
