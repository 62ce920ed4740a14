"""Run a pack: several settings of one method, over the same seeds."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from nnag.convex.compiled_run import run_compiled
from nnag.convex.lanes import WIDTH
from nnag.convex.recording import Recording
from nnag.convex.rule_run import run_rule
from nnag.convex.task import ConvexTask
from nnag.methods.budget import Budget, plan_steps
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Setting, reshuffles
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
    """A trace for each setting. With a `device`, torch takes the steps that it can."""
    recordings = [
        Recording(task, method, each, plan_steps(budget, method, each, task.facts.samples), seeds)
        for each in settings
    ]
    start_distances = np.empty(len(seeds))
    turn = max(_VALUES_IN_AN_ITERATE // _values_of_a_seed(task, method, settings), 1)
    with np.errstate(all="ignore"):  # overflow is a result
        for first in range(0, len(seeds), turn):
            columns = slice(first, first + turn)
            starts = task.starts(np.array(seeds[columns]))
            start_distances[columns] = ((starts - task.minimiser) ** 2).sum(axis=1)
            if calls_torch_optimizer(method, on_device=bool(device)):
                from nnag.convex.optimizer_run import run_optimizer  # which imports torch

                for recording in recordings:
                    run_optimizer(recording, columns, device)
                continue
            for group in _alike(recordings):
                if method.rule:
                    run_rule(group, columns, device)
                elif method.routine:
                    method.routine.reference(group, columns)
                else:
                    run_compiled(group, columns)
        return [each.trace(start_distances) for each in recordings]


def calls_torch_optimizer(method: Method, *, on_device: bool) -> bool:
    """Tell whether each step of each trial is a call of its own torch optimizer, which is slow."""
    return not (method.rule or method.routine or (method.compiled and not on_device))


def _values_of_a_seed(task: ConvexTask, method: Method, settings: Sequence[Setting]) -> int:
    """In the pack's iterates, and in what it keeps for each sample."""
    lanes, samples = max(len(settings), WIDTH), task.facts.samples
    table = lanes * samples if method.source is Source.SAGA else 0
    return lanes * task.facts.features + table + (samples if any(map(reshuffles, settings)) else 0)


def _alike(recordings: list[Recording]) -> list[list[Recording]]:
    """Trials can be stepped together if they draw the same batches."""
    groups: dict[tuple[int | None, bool], list[Recording]] = defaultdict(list)
    for each in recordings:
        groups[each.setting.get("batch"), reshuffles(each.setting)].append(each)
    return list(groups.values())
