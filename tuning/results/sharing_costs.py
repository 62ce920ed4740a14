"""What one setting for all tasks costs a method, against each task's own best trial."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tuning.core.sharing import Yardstick
from tuning.core.trials import Outcome
from tuning.results.comparison import Comparison, compare
from tuning.results.statistics import DIFFERENCE, Interval
from tuning.results.winners import MethodResult

MOST_TO_TRANSFER = 7  # clear differences, which is about twice the gap


class TaskCost(NamedTuple):
    """One task's final results with the shared setting and with its own best, where it has them."""

    shared: float | None
    own: float | None
    regret: float | None  # in clear differences. Luck on the fresh seeds may make it negative.
    loses_target: bool  # which only the own best reaches


@dataclass(frozen=True)
class SharingCost:
    """What one method's shared setting loses on some tasks.

    It goes by the final results. A step that is too long reaches an easy level sooner than the
    right one, so the passes to a level would make it look good.
    """

    tasks: dict[str, TaskCost]  # by label

    @property
    def regrets(self) -> dict[str, float]:
        """The regret on each task where both settings have a result."""
        return {k: cost.regret for k, cost in self.tasks.items() if cost.regret is not None}

    @property
    def regret(self) -> Interval | None:
        """The mean of those. It has no interval if they are all the same."""
        if not (regrets := list(self.regrets.values())):
            return None
        if len(set(regrets)) == 1:
            return Interval(regrets[0])
        return DIFFERENCE.interval_over_searches(np.array(regrets))

    @property
    def without_result(self) -> list[str]:
        """The tasks on which the shared setting diverges or fails."""
        return [task for task, cost in self.tasks.items() if cost.shared is None]

    @property
    def lost(self) -> list[str]:
        """The tasks whose target only their own best reaches."""
        return [task for task, cost in self.tasks.items() if cost.loses_target]

    @property
    def keeps_up(self) -> bool | None:
        """Whether it is never far behind the own best. None if there is none to compare with."""
        if self.without_result or self.lost:
            return False
        return max(self.regrets.values()) <= MOST_TO_TRANSFER if self.regrets else None

    def as_json(self) -> dict[str, object]:
        """Return the mean regret and what it leaves out, with each task's results."""
        regret = self.regret
        return {
            "regret": regret.value if regret else None,
            "interval": regret.ends if regret else None,
            "lost": self.lost,
            "without_result": self.without_result,
            "tasks": {task: cost._asdict() for task, cost in self.tasks.items()},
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
            "held_out": self.held_out.as_json() if self.held_out.tasks else None,
            "transfers": self.held_out.keeps_up,
        }


def with_own_winners(comparison: Comparison) -> Comparison | None:
    """Rank a task by its own best trials, at the same target. None if the seeds would differ."""
    own = compare(comparison.results.with_own_winners())
    repeats = {len(method.winners) for method in (*own.methods, *comparison.methods)}
    if own.confirmed != comparison.confirmed or len(repeats) > 1 or own.lacks_costs:
        return None
    return own


def sharing_of(label: str, pairs: Sequence[tuple[Comparison, Comparison]]) -> Sharing:
    """Gather a method's costs from each task's ranking with the shared settings and its own."""
    searched, held_out = SharingCost({}), SharingCost({})
    for shared, own in pairs:
        if label in shared.results.spaces:
            found = held_out if shared.results.held_out else searched
            found.tasks[shared.results.task] = _cost_on(shared, own, label)
    return Sharing(label, searched, held_out)


def _cost_on(comparison: Comparison, with_own: Comparison, label: str) -> TaskCost:
    results = comparison.results
    methods = [
        next((method for method in each.methods if method.label == label), None)
        for each in (comparison, with_own)
    ]
    shared, own = (method.outcome if method else Outcome() for method in methods)
    yardstick = Yardstick(results.objective, results.sweep["is_share"], results.facts.rounding)
    regrets = yardstick.regrets({0: shared, 1: own})
    regret = regrets[0] - regrets[1] if len(regrets) == 2 else None
    shared_reaches, own_reaches = (_reaches(method, results.target) for method in methods)
    return TaskCost(shared.objective, own.objective, regret, own_reaches and not shared_reaches)


def _reaches(method: MethodResult | None, target: float | None) -> bool:
    return bool(method and method.cost_to_target(target).steps_to_target is not None)
