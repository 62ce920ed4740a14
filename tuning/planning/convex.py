"""Convex tasks, on the packed engine."""

import math
from collections.abc import Iterator
from typing import Any

from scipy import sparse

from nnag.convex.lanes import WIDTH
from nnag.convex.pack import run_pack
from nnag.convex.task import ConvexTask
from nnag.data.options import Remarks
from nnag.methods.budget import Budget, clock_for
from nnag.methods.catalogue import METHODS, Source
from nnag.methods.parameters import Setting
from tuning.planning.workload import Pack, Update, Workload
from tuning.sweepfile.space import SearchSpace

_LARGEST_PACK = 32
# About a quarter of a second of work, beside which sending a pack costs little.
_OPERATIONS_IN_A_PACK = 5e8
# For `gpus: auto`, in operations on one value, which take a CPU about a nanosecond each.
_LAUNCHES_OF_A_STEP = 160e3  # what the host spends on a step that a GPU computes
_START_OF_A_PROCESS = 5e9  # each pack on a GPU imports torch and starts CUDA anew
_CLEAR_GAIN = 10  # these figures are rough, and a GPU's own time comes on top


class ConvexWorkload(Workload):
    def __init__(self, task: ConvexTask, remarks: Remarks, hashes: dict[str, str]) -> None:
        self.task, self.facts, self.remarks, self.hashes = task, task.facts, remarks, hashes

    def run(self, pack: Pack, device: str | None, threads: int) -> Iterator[list[Update]]:
        settings = [trial.setting for trial in pack.trials]
        method = METHODS[pack.method]
        traces = run_pack(self.task, method, settings, pack.budget, pack.seeds, device)
        yield [Update.of(trial, trace) for trial, trace in zip(pack.trials, traces, strict=True)]

    def pack_size(self, space: SearchSpace, budget: Budget, seeds: int, on_gpu: bool) -> int:
        if on_gpu:
            return _LARGEST_PACK
        clock = clock_for(budget, space.method, space.corners()[0], self.facts.samples)
        values = float(clock.passes(clock.steps)) * self.facts.samples * self.facts.features * seeds
        size = math.ceil(_OPERATIONS_IN_A_PACK / values)
        if space.method.source is not Source.FULL:
            size = math.ceil(size / WIDTH) * WIDTH  # an empty lane costs as much as a full one
        return min(size, _LARGEST_PACK)

    def gains_from_gpu(self, space: SearchSpace, budget: Budget, seeds: int, trials: int) -> bool:
        return all(
            self._outweighs_the_host(space, corner, budget, seeds, min(trials, WIDTH))
            for corner in space.corners()
        )

    def _outweighs_the_host(
        self, space: SearchSpace, setting: Setting, budget: Budget, seeds: int, pack_size: int
    ) -> bool:
        """Whether a pack's work on a CPU is well above what feeding a GPU would cost that CPU."""
        samples, features = self.facts.samples, self.facts.features
        rows: Any = getattr(self.task, "rows", None)
        row_entries = rows.nnz / samples if sparse.issparse(rows) else features
        on_cpu = pack_size * seeds * (features + setting.get("batch", samples) * row_entries)
        # The host also makes the noise, and makes sparse rows dense.
        host_values = features if setting.get("noise") else 0
        if sparse.issparse(rows):
            host_values += setting.get("batch", 0) * features
        on_host = _LAUNCHES_OF_A_STEP + seeds * host_values
        steps = clock_for(budget, space.method, setting, samples).steps
        return steps * on_cpu > _CLEAR_GAIN * (steps * on_host + _START_OF_A_PROCESS)
