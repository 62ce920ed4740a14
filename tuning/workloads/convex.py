"""Convex tasks, on the packed engine."""

import math
from collections.abc import Iterator

from nnag.budget import Budget, clock_for
from nnag.data.options import Remarks
from nnag.engine.lanes import WIDTH
from nnag.engine.pack import run_pack
from nnag.methods import METHODS, Source
from nnag.tasks.base import ConvexTask
from tuning.sweepfile.space import Arm
from tuning.workloads.base import Pack, Update, Workload

_LARGEST_PACK = 32
# About a quarter of a second of work, beside which sending a pack costs little.
_OPERATIONS_IN_A_PACK = 5e8


class ConvexWorkload(Workload):
    def __init__(self, task: ConvexTask, remarks: Remarks, hashes: dict[str, str]) -> None:
        self.task, self.facts, self.remarks, self.hashes = task, task.facts, remarks, hashes

    def run(self, pack: Pack, device: str | None, threads: int) -> Iterator[list[Update]]:
        settings = [trial.setting for trial in pack.trials]
        method = METHODS[pack.method]
        traces = run_pack(self.task, method, settings, pack.budget, pack.seeds, device)
        yield [Update.of(trial, trace) for trial, trace in zip(pack.trials, traces, strict=True)]

    def pack_size(self, arm: Arm, budget: Budget, seeds: int, on_card: bool) -> int:
        if on_card:
            return _LARGEST_PACK
        clock = clock_for(budget, arm.method, arm.corners()[0], self.facts.samples)
        values = float(clock.passes(clock.steps)) * self.facts.samples * self.facts.features * seeds
        size = math.ceil(_OPERATIONS_IN_A_PACK / values)
        if arm.method.source is not Source.FULL:
            size = math.ceil(size / WIDTH) * WIDTH  # an empty lane costs as much as a full one
        return min(size, _LARGEST_PACK)
