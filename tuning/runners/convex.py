"""Run trials on a convex task: rules together in the kernel, and torch optimizers one by one."""

from collections.abc import Iterator, Mapping

from typing_extensions import override

from nnag.convex.pack import run_pack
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
        if not (method.rule or method.routine):
            import torch

            torch.set_num_threads(context.threads)
        gpu = context.device if context.devices else None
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
