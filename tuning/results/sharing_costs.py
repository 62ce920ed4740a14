"""What one setting for all tasks costs a method, against each task's own best trial."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tuning.results.comparison import Comparison, compare
from tuning.results.statistics import RATIO, Interval
from tuning.results.task_scores import Fate, TaskScore, score_task, tau_of

MOST_TO_TRANSFER = 2  # times the cost of a held-out task's own best


@dataclass(frozen=True)
class SharingCost:
    """One method's costs to some tasks' targets, each as (shared setting, task's own best)."""

    costs: dict[str, tuple[float, float]]  # by task. A miss costs infinity.
    without_result: list[str]  # the tasks on which the shared setting diverges or fails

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
    def lost(self) -> list[str]:
        """The tasks whose target only their own best reaches."""
        return [task for task, (shared, own) in self.costs.items() if own < shared == math.inf]

    @property
    def gained(self) -> list[str]:
        """The tasks whose target only the shared setting reaches, as luck on fresh seeds allows."""
        return [task for task, (shared, own) in self.costs.items() if shared < own == math.inf]

    @property
    def keeps_up(self) -> bool | None:
        """Whether it is never far behind the own best. None if neither reaches any target."""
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


def with_own_winners(comparison: Comparison, labels: list[str]) -> TaskScore | None:
    """Score a task by its own best trials, at the same target. None if the seeds would differ."""
    own = compare(comparison.results.with_own_winners())
    repeats = {len(method.winners) for method in (*own.methods, *comparison.methods)}
    if own.confirmed != comparison.confirmed or len(repeats) > 1 or own.lacks_costs:
        return None
    return score_task(own, labels)


def sharing_of(label: str, pairs: Sequence[tuple[TaskScore, TaskScore]]) -> Sharing:
    """Gather a method's costs from each task's scores with the shared settings and with its own."""
    searched, held_out = SharingCost({}, []), SharingCost({}, [])
    for shared, own in pairs:
        attempt, found = shared.attempts[label], held_out if shared.held_out else searched
        if attempt.fate is not Fate.NOT_RUN:
            found.costs[shared.label] = attempt.cost, own.attempts[label].cost
        if attempt.fate in (Fate.DIVERGED, Fate.NO_WINNER):
            found.without_result.append(shared.label)
    return Sharing(label, searched, held_out)
