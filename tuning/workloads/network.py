"""Networks: one trial at a time, with an update after each epoch."""

from collections.abc import Iterator

import torch

from nnag.data.options import Remarks
from nnag.methods import METHODS
from nnag.networks.task import NetworkTask
from nnag.networks.training import score_winner, train
from tuning.trials import Outcome, Stage, State
from tuning.workloads.base import Pack, Update, Workload


class NetworkWorkload(Workload):
    def __init__(
        self, task: NetworkTask, hashes: dict[str, str], import_folders: tuple[str, ...]
    ) -> None:
        self.task, self.facts, self.import_folders = task, task.facts, import_folders
        self.hashes = {"data": task.data_hash, **hashes}
        sizes = (f"{len(targets):,} {name}" for name, (_, targets) in task.splits.items())
        self.remarks = Remarks([f"Samples: {', '.join(sizes)}."])

    def run(self, pack: Pack, device: str | None, threads: int) -> Iterator[list[Update]]:
        torch.set_num_threads(threads)
        torch.backends.cudnn.deterministic = True  # a retried trial should end the same
        device = device or "cpu"
        [trial] = pack.trials
        if trial.stage is Stage.TEST:
            assert pack.checkpoint is not None
            error, weights = score_winner(self.task, pack.checkpoint, device)
            outcome = Outcome(test_error=error)
            yield [Update(trial.number, State.COMPLETE, outcome, {"weights": weights})]
            return
        method = METHODS[pack.method]
        for epoch in train(
            self.task, method, trial.setting, pack.budget, pack.seeds, device, pack.checkpoint
        ):
            update = Update.of(trial, epoch.trace, State.COMPLETE if epoch.last else State.RUNNING)
            update.files["checkpoint"] = epoch.checkpoint
            yield [update]
