"""Networks: one trial at a time, with an update after each epoch."""

import math
import time
from collections.abc import Iterator

import torch

from nnag.data.options import Remarks
from nnag.methods.catalogue import METHODS
from nnag.networks.task import NetworkTask
from nnag.networks.training import score_winner, train
from tuning.core.trials import Outcome, Stage, TrialState
from tuning.planning.workload import Pack, Update, Workload

# By default a larger model waits longer, so that a trial's checkpoints stay under this rate.
_CHECKPOINT_BYTES_A_SECOND = 4e6
_LEAST_CHECKPOINT_SECONDS = 10.0


class NetworkWorkload(Workload):
    def __init__(self, task: NetworkTask, hashes: dict[str, str]) -> None:
        self.task, self.facts = task, task.facts
        self.hashes = {"data": task.data_hash, **hashes}
        sizes = (f"{len(targets):,} {name}" for name, (_, targets) in task.splits.items())
        self.remarks = Remarks([f"Samples: {', '.join(sizes)}."])

    def run(self, pack: Pack, device: str | None, threads: int) -> Iterator[list[Update]]:
        torch.set_num_threads(threads)
        torch.backends.cudnn.deterministic = True  # a retried trial should end the same
        device = device or "cpu"
        [trial] = pack.trials
        if trial.stage is Stage.TEST:
            yield [self._tested(pack, device)]
            return
        method, due = METHODS[pack.method], CheckpointTimer(pack).is_due
        for epoch in train(
            self.task, method, trial.setting, pack.budget, pack.seeds, device, pack.checkpoint, due
        ):
            update = Update.of(
                trial, epoch.trace, TrialState.COMPLETE if epoch.last else TrialState.RUNNING
            )
            # The last one holds the weights, for the test set should the trial win the search.
            may_win = update.state is TrialState.COMPLETE and trial.stage is Stage.SEARCH
            if epoch.checkpoint and (may_win or not epoch.last):
                update.files["checkpoint"] = epoch.checkpoint
            yield [update]

    def _tested(self, pack: Pack, device: str) -> Update:
        assert pack.checkpoint is not None
        error, weights = score_winner(self.task, pack.checkpoint, device)
        outcome = Outcome(test_error=error)
        if error is not None and not math.isfinite(error):
            outcome = Outcome(
                error="its loss or its error on the test set is not a finite number, so it has no "
                "test error. Look for NaN in the test data, and at `Problem.error`"
            )
        return Update(pack.trials[0].number, TrialState.COMPLETE, outcome, {"weights": weights})


class CheckpointTimer:
    def __init__(self, pack: Pack) -> None:
        self._pack, self._last, self._taken = pack, time.monotonic(), False

    def is_due(self, size: int) -> bool:
        """Whether to take a checkpoint of `size` bytes now. A yes starts the next interval."""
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
