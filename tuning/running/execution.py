"""Run one pack with its runner, and turn a trial's error into that trial's outcome."""

import sys
import time
from collections.abc import Iterator
from dataclasses import replace

from nnag.errors import RankLostError
from tuning.core.trials import Outcome, TrialState
from tuning.runners.runner import Context, Pack, PackAdvice, Runner, Update
from tuning.running.gpu_memory import name_and_peak, raise_if_crowded_out
from tuning.usercode.faults import describe_exception

# By default a larger model waits longer, so that a trial's checkpoints stay under this rate.
_CHECKPOINT_BYTES_A_SECOND = 4e6
_LEAST_CHECKPOINT_SECONDS = 10.0


def execute(runner: Runner, pack: Pack, context: Context) -> Iterator[PackAdvice | list[Update]]:
    """Yield all that the driver should hear of a pack.

    It raises only where the driver has to send the pack's trials again.
    """
    started = time.time()
    try:
        if pack.measure_with is not None and (
            advice := runner.measure(pack, pack.measure_with, context)
        ):
            yield advice
        if not pack.trials:
            return
        if context.rank.number == 0:
            context = replace(context, checkpoint_is_due=CheckpointTimer(pack).is_due)
        for updates in runner.run(pack, context):
            for update in updates:
                update.outcome.device = update.outcome.device or context.device
                update.outcome.ranks = context.rank.count
                if update.outcome.device != "cpu":
                    update.outcome.gpu, update.outcome.gpu_peak_bytes = name_and_peak(runner)
                update.outcome.started = started
                update.outcome.ended = time.time()
            yield updates
        return
    except RankLostError:
        raise
    except Exception as error:
        if context.devices and runner.uses_gpu_itself:
            raise_if_crowded_out(error, context.gpu_share)
        # A CUDA error breaks the process, and only the store has the latest checkpoints.
        if len(pack.trials) > 1 and (context.devices or runner.takes_checkpoints):
            raise
        message = _describe(error)
    if len(pack.trials) == 1:
        outcome = Outcome(error=message, started=started, ended=time.time())
        yield [Update(pack.trials[0].number, TrialState.FAILED, outcome)]
        return
    for trial in pack.trials:  # so that one trial cannot take the others down
        yield from execute(runner, replace(pack, trials=[trial], measure_with=None), context)


def _describe(error: Exception) -> str:
    torch = sys.modules.get("torch")  # a sweep that has not loaded it cannot meet its errors
    if isinstance(error, MemoryError) or (torch and isinstance(error, torch.OutOfMemoryError)):
        return (
            "Out of memory. Lower `batch` or `seeds`, or raise resources.gpus or "
            f"resources.cpus so that fewer trials share a device. {describe_exception(error)}"
        )
    return describe_exception(error)


class CheckpointTimer:
    """Spaces a pack's checkpoints by the time that has passed."""

    def __init__(self, pack: Pack) -> None:
        self._pack = pack
        self._last = time.monotonic()
        self._taken = False

    def is_due(self, size: int) -> bool:
        """Tell whether to take a checkpoint of `size` bytes now. A yes starts the next interval."""
        if not self._pack.resumable:
            return False
        waited = time.monotonic() - self._last
        if waited < self._interval(size) and time.time() < self._pack.pause_at:
            return False
        self._last = time.monotonic()
        self._taken = True
        return True

    def _interval(self, size: int) -> float:
        if self._pack.checkpoint_seconds is not None:
            return self._pack.checkpoint_seconds
        # The first comes early, so that a trial on a node that keeps failing gets further.
        by_size = size / _CHECKPOINT_BYTES_A_SECOND if self._taken else 0
        return max(by_size, _LEAST_CHECKPOINT_SECONDS)
