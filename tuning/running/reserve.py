"""Estimate how long before its time limit a sweep must stop searching, to confirm its winners."""

import itertools
import statistics
from collections import defaultdict

from tuning.core.trials import Stage, TrialState
from tuning.running.task_driver import TaskDriver

_LATEST = 200  # trials of a task, that are looked at for their times
_TO_SEND_A_PACK = 0.1  # seconds
_MARGIN = 1.25


def seconds_to_confirm(tasks: list[TaskDriver]) -> float:
    """Return the time for the trials that run now to end, and for each winner's confirmation.

    It is 0 if nothing is to be confirmed, or if no trial has been timed yet.
    """
    timings = [_seconds_of_a_trial(task) for task in tasks]
    known = [seconds for timed in timings for seconds in timed.values()]
    if not known:
        return 0.0
    shared_out = longest = running = 0.0
    for task, timed in zip(tasks, timings, strict=True):
        spec, usual = task.plan.spec, statistics.mean(timed.values() or known)
        for search in task.scheduler.awaited_confirmations():
            trial = timed.get(search.label, usual)
            confirmation = trial * spec.confirm / spec.seeds + _TO_SEND_A_PACK
            shared_out += confirmation / max(task.pool.capacity.slots, 1)
            longest, running = max(longest, confirmation), max(running, trial)
    # A pack that waits for a worker may follow one that runs. The last to start may be the longest.
    return _MARGIN * (2 * running + shared_out + longest)


def _seconds_of_a_trial(task: TaskDriver) -> dict[str, float]:
    """Return each method's median, since a trial that was paused has counted the pause too."""
    times = defaultdict(list)
    for trial in itertools.islice(reversed(task.table.trials.values()), _LATEST):
        outcome = trial.outcome
        is_whole = trial.stage is Stage.SEARCH and trial.state is TrialState.COMPLETE
        if is_whole and outcome.started is not None and outcome.ended is not None:
            times[trial.label].append(outcome.ended - outcome.started)
    return {label: statistics.median_low(seconds) for label, seconds in times.items()}
