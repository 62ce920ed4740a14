"""Run trials on a convex task: together in the kernel, or else a torch optimizer's one by one."""

from collections.abc import Iterator, Mapping

from typing_extensions import override

from nnag.convex.pack import calls_torch_optimizer, run_pack
from nnag.convex.task import ConvexTask
from nnag.methods.method import Method
from tuning.core.result import Result
from tuning.runners.runner import Context, Pack, Runner, Update


class ConvexRunner(Runner):
    """Runs each trial to its end and reports it once, since such a trial is quick."""

    def __init__(self, task: ConvexTask, methods: Mapping[str, Method]) -> None:
        self._task = task
        self._methods = methods

    @override
    def run(self, pack: Pack, context: Context) -> Iterator[list[Update]]:
        method = self._methods[pack.label]
        gpu = context.device if context.devices else None
        if calls_torch_optimizer(method, on_device=bool(gpu)):
            import torch

            torch.set_num_threads(context.threads)
        settings = [trial.setting for trial in pack.trials]
        traces = run_pack(self._task, method, settings, pack.budget, pack.seeds, gpu)
        updates = [
            Update.of(trial, Result.of(trace))
            for trial, trace in zip(pack.trials, traces, strict=True)
        ]
        if method.cpu_only:
            for update in updates:
                update.outcome.device = "cpu"
        yield updates
