"""The driver's loop: keep the workers busy with the sweep's tasks, and know when to stop."""

import logging
import math
import sys
import time
from collections.abc import Callable

from nnag.errors import counted
from tuning.core.endings import End, EndReason
from tuning.core.status import SweepState
from tuning.core.trials import TrialState
from tuning.running.control import Control
from tuning.running.reserve import seconds_to_confirm
from tuning.running.task_driver import TaskDriver
from tuning.running.width import width_notice

log = logging.getLogger("nnag")
_HOW_TO_RESUME = "Run the same command again to go on."
_IDLE_TASKS_KEPT = 1  # with their data ready, since they may only be waiting for a proposal
_SECONDS_BETWEEN_ESTIMATES = 0.25


class Driver:
    """Shares the workers among the tasks. Earlier ones go first, so that few are in memory."""

    def __init__(self, tasks: list[TaskDriver], control: Control) -> None:
        self._tasks, self._control = tasks, control
        self._limits = tasks[0].plan.spec.limits
        self._open = list(tasks)  # that may still have work
        self._loaded: dict[TaskDriver, None] = {}  # whose data is ready, the latest in use last
        self._early_end: End | None = None
        self._told_of_width = False
        self._estimated_at = -math.inf
        self._is_confirming = False  # the searches are closed, since the time is nearly up

    def run(self, on_change: Callable[[], None]) -> End:
        """Work until the sweep ends or must stop, and say why it has ended.

        `on_change` is called whenever a table may have changed.
        """
        # Each time this thread waits for the store or Ray, a background one keeps the interpreter
        # for a whole interval. The default of 5 ms would add up to most of a trial's handling.
        interval = sys.getswitchinterval()
        sys.setswitchinterval(0.0002)
        try:
            while not self._control.cancelling and self._do_one_round():
                on_change()
            unfinished = any(task.pool.submitted or task.scheduler.has_work for task in self._tasks)
            for task in self._tasks:
                task.put_back(task.pool.submitted)
        finally:
            sys.setswitchinterval(interval)
            for task in self._tasks:
                task.pool.close()
        self._check_limits()
        end = self._early_end
        if end and (unfinished or end.reason.state is SweepState.FAILED):
            return end
        if any(task.scheduler.is_cut_short for task in self._tasks):
            message = "The time limit has ended the search, and the winners so far are confirmed."
            return End(EndReason.TIME_LIMIT, f"{message} {_HOW_TO_RESUME}")
        return End(EndReason.FINISHED)

    def _do_one_round(self) -> bool:
        """Send what fits, and take what has come back. Return whether more may come."""
        self._check_limits()
        if self._early_end:
            for task in self._open:
                task.put_back([each for each in task.pool.submitted if not each.started])
        else:
            self._fill()
        proposing = any(task.scheduler.proposing for task in self._open)
        undecided = any(task.pool.capacity.undecided for task in self._open)
        busy = [task for task in self._open if task.pool.submitted]
        if not (busy or ((proposing or undecided) and not self._early_end)):
            return False
        # Only one pool can be waited for, so with several the wait is short.
        timeout = 0.01 if proposing or len(busy) > 1 else 0.2
        first, *others = busy or self._open[:1]
        news = [(task, event) for task in others for event in task.events(0)]
        news += [(first, event) for event in first.events(0 if news else timeout)]
        for task, event in news:
            task.take(event)
            self._check_limits()
            if not self._early_end:  # at once, or a burst of results would leave workers idle
                self._fill()
        if len(self._tasks) > 1:
            self._rest_idle_tasks()
        return True

    def _fill(self) -> None:
        tasks = self._open
        if self._limits.time:  # the tasks take turns, so that none is left without trials
            tasks = sorted(tasks, key=_turns_had)
        if tasks and not self._told_of_width:
            plans = [task.plan for task in self._tasks]
            if notice := width_notice(plans, tasks[0].pool.capacity.slots):
                self._told_of_width = True
                log.info(notice)
        # The share of the cluster that is promised, by whether that is on GPUs.
        load = {False: 0.0, True: 0.0}
        for task in tasks:
            load[task.pool.capacity.gpus > 0] += _share_of(task)

        def taken_by_others(task: TaskDriver) -> float:
            capacity = task.pool.capacity
            return round((load[capacity.gpus > 0] - _share_of(task)) * capacity.slots, 6)

        for task in tasks:
            if task.scheduler.proposing:
                task.send_proposed(taken_by_others(task))
        # A search that is idle on a later task comes before a batch on an earlier one.
        for may_batch in (False, True) if len(tasks) > 1 else (True,):
            for task in tasks:
                on_gpu, before = task.pool.capacity.gpus > 0, _share_of(task)
                task.fill(taken_by_others(task), may_batch=may_batch)
                load[on_gpu] -= before
                load[task.pool.capacity.gpus > 0] += _share_of(task)
                if task.pool.submitted:
                    self._loaded.pop(task, None)
                    self._loaded[task] = None

    def _rest_idle_tasks(self) -> None:
        idle = [task for task in self._loaded if not task.pool.submitted]
        done = [task for task in idle if task.scheduler.is_done]
        for task in {*done, *idle[:-_IDLE_TASKS_KEPT]}:
            del self._loaded[task]
            task.pool.rest()
        self._open = [task for task in self._open if task not in done]

    def _check_limits(self) -> None:
        if self._early_end:
            return
        has_packs = any(task.pool.submitted for task in self._open)
        unusable = (task.pool.capacity.all_gpus_unusable for task in self._tasks)
        if why := next(filter(None, unusable), None):
            self._early_end = End(EndReason.NO_USABLE_GPU, why)
        elif failure := self._failure():
            self._early_end = End(EndReason.TRIALS_FAILED, failure)
        elif time.time() > self._control.until:
            self._early_end = End(EndReason.TIME_LIMIT, f"The time limit is up. {_HOW_TO_RESUME}")
            if has_packs:
                log.info(
                    "Pausing: running packs will finish, and networks stop at their next scores."
                )
        elif self._control.draining:
            self._early_end = End(EndReason.STOP_REQUESTED, f"Stopped on request. {_HOW_TO_RESUME}")
            if not self._control.cancelling and has_packs:
                log.info("Running trials will finish. Ctrl-C again, or `stop --now`, cancels them.")
        elif self._limits.time and not self._is_confirming:
            self._keep_time_to_confirm(self._limits.time)

    def _keep_time_to_confirm(self, limit: float) -> None:
        """Close the searches once the time that is left is needed for their winners."""
        now = time.time()
        if now < self._estimated_at + _SECONDS_BETWEEN_ESTIMATES:
            return
        self._estimated_at = now
        left = self._control.until - now
        # The searches keep half, or a sweep that is resumed again and again might never end.
        if left > limit / 2 or left >= seconds_to_confirm(self._open):
            return
        self._is_confirming = True
        if any(task.scheduler.is_cut_short for task in self._open):
            log.info(f"The last {left:.0f} s of limits.time go to confirming the winners so far.")
        for task in self._open:
            task.scheduler.close_searches()

    def _failure(self) -> str | None:
        """Say why too many trials have failed to go on, if they have."""
        failing = [task for task in self._tasks if task.table.counts[TrialState.FAILED]]
        if why := next(filter(None, (task.why_hopeless() for task in failing)), None):
            return why
        failed = sum(task.table.counts[TrialState.FAILED] for task in failing)
        if self._limits.failures and failed >= self._limits.failures:
            _, error = max(task.last_failure() for task in failing)
            return f"{counted(failed, 'trial')} failed, which is limits.failures. {error}"
        return None


def _share_of(task: TaskDriver) -> float:
    """The share of the cluster that a task's packs have or wait for. None if no node fits them."""
    slots = task.pool.capacity.slots
    return task.workers_promised / slots if slots else 0.0


def _turns_had(task: TaskDriver) -> int:
    """Each turn doubles a task's trials, so that workers seldom have to load other data."""
    return min(each.proposed for each in task.scheduler.proposers.values()).bit_length()
