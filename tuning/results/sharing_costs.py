"""What one setting for all tasks costs a method, against each task's own best trial."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tuning.results.comparison import Comparison, compare
from tuning.results.statistics import RATIO, Interval
from tuning.results.targets import derived_target
from tuning.results.task_scores import tau_of
from tuning.results.winners import MethodResult

MOST_TO_TRANSFER = 2  # times the cost of a held-out task's own best


@dataclass(frozen=True)
class SharingCost:
    """What one method's shared setting and some tasks' own best trials spend on equal results."""

    costs: dict[str, tuple[float, float]]  # by task: (shared, own best). A miss costs infinity.
    without_result: list[str]  # the tasks on which the shared setting diverges or fails
    lost: list[str]  # those whose target only their own best reaches
    gained: list[str]  # and those whose target only the shared setting does, by luck on fresh seeds

    @property
    def ratios(self) -> dict[str, float]:
        """The shared setting's cost over the own best's, on the tasks where that is a number."""
        both = {k: tau_of(*pair) for k, pair in self.costs.items() if math.isfinite(pair[1])}
        return {task: ratio for task, ratio in both.items() if 0 < ratio < math.inf}

    @property
    def ratio(self) -> Interval | None:
        """The geometric mean of those. It has no interval if they are all the same."""
        if not (ratios := list(self.ratios.values())):
            return None
        if len(set(ratios)) == 1:
            return Interval(ratios[0])
        return RATIO.interval_over_searches(np.array(ratios))

    @property
    def keeps_up(self) -> bool | None:
        """Whether it is never far behind the own best. None if neither has any result."""
        if self.without_result:
            return False
        pairs = [pair for pair in self.costs.values() if math.isfinite(min(pair))]
        return all(shared <= MOST_TO_TRANSFER * own for shared, own in pairs) if pairs else None

    def as_json(self) -> dict[str, object]:
        """Return the mean ratio and what it leaves out, with each task's two costs."""
        ratio = self.ratio
        return {
            "ratio": ratio.value if ratio else None,
            "interval": ratio.ends if ratio else None,
            "lost": self.lost,
            "gained": self.gained,
            "without_result": self.without_result,
            "tasks": {
                task: {"shared": finite(shared), "own": finite(own)}
                for task, (shared, own) in self.costs.items()
            },
        }


@dataclass(frozen=True)
class Sharing:
    """What sharing costs one method."""

    method: str
    searched: SharingCost  # on the tasks that chose the setting
    held_out: SharingCost

    def as_json(self) -> dict[str, object]:
        """Return its row of `sharing`."""
        return {
            "method": self.method,
            **self.searched.as_json(),
            "held_out": self.held_out.as_json() if self.held_out.costs else None,
            "transfers": self.held_out.keeps_up,
        }


def finite(value: float) -> float | None:
    """Return a number as JSON can hold it, with None for infinity."""
    return value if math.isfinite(value) else None


def with_own_winners(comparison: Comparison) -> Comparison | None:
    """Rank a task by its own best trials, at the same target. None if the seeds would differ."""
    own = compare(comparison.results.with_own_winners())
    repeats = {len(method.winners) for method in (*own.methods, *comparison.methods)}
    if own.confirmed != comparison.confirmed or len(repeats) > 1 or own.lacks_costs:
        return None
    return own


def sharing_of(label: str, pairs: Sequence[tuple[Comparison, Comparison]]) -> Sharing:
    """Gather a method's costs from each task's rankings with the shared settings and with its own.

    They are the costs to the worse of the two final results, which both reach. A weak method may
    miss the task's target with either setting.
    """
    searched, held_out = (SharingCost({}, [], [], []) for _ in range(2))
    for comparison, with_own in pairs:
        results = comparison.results
        if label not in results.spaces:
            continue
        found = held_out if results.held_out else searched
        both = [
            next((method for method in each.methods if method.label == label), None)
            for each in (comparison, with_own)
        ]
        level = derived_target(results, list(filter(None, both)))
        shared, own = (_cost(comparison, method, level) for method in both)
        found.costs[results.task] = shared, own
        if not both[0] or both[0].without_result:
            found.without_result.append(results.task)
        shared, own = (_cost(comparison, method, results.target) for method in both)
        if math.isinf(shared) != math.isinf(own):
            (found.lost if math.isinf(shared) else found.gained).append(results.task)
    return Sharing(label, searched, held_out)


def _cost(comparison: Comparison, method: MethodResult | None, target: float | None) -> float:
    if not method:
        return math.inf
    passes, _, steps = method.cost_to_target(target)
    cost = passes if comparison.counts_passes else steps
    return math.inf if cost is None else cost
