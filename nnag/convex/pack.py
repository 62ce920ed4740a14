"""Run a pack: several settings of one method, over the same seeds."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nnag.convex.lanes import WIDTH
from nnag.convex.recording import Recording
from nnag.convex.rule_run import run_rule
from nnag.convex.task import ConvexTask
from nnag.methods.budget import Budget, clock_for
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.trace import Trace

_VALUES_IN_AN_ITERATE = 2**22  # 32 MB; more seeds than fit are run in turns


def run_pack(
    task: ConvexTask,
    method: Method,
    settings: Sequence[Setting],
    budget: Budget,
    seeds: range,
    device: str | None = None,
) -> list[Trace]:
    """A trace for each setting. With a `device` the steps are taken by torch."""
    recordings = [
        Recording(task, method, each, clock_for(budget, method, each, task.facts.samples), seeds)
        for each in settings
    ]
    start_distances = np.empty(len(seeds))
    turn = max(_VALUES_IN_AN_ITERATE // (max(len(settings), WIDTH) * task.facts.features), 1)
    with np.errstate(all="ignore"):  # overflow is a result
        for first in range(0, len(seeds), turn):
            columns = slice(first, first + turn)
            starts = task.starts(np.array(seeds[columns]))
            start_distances[columns] = ((starts - task.minimiser) ** 2).sum(axis=1)
            if method.rule:
                for group in _alike(recordings):
                    run_rule(group, columns, device)
            else:
                from nnag.convex.optimizer_run import run_optimizer  # the only use of torch

                for recording in recordings:
                    run_optimizer(recording, columns, device)
        return [each.trace(start_distances) for each in recordings]


def _alike(recordings: list[Recording]) -> list[list[Recording]]:
    """Trials can be stepped together if they draw the same batches."""
    groups: dict[int | None, list[Recording]] = defaultdict(list)
    for each in recordings:
        groups[each.setting.get("batch")].append(each)
    return list(groups.values())
