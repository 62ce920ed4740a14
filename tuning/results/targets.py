"""Derive a target for a task that has none, by a rule that treats all methods alike."""

import statistics
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tuning.core.result import TARGET_OVER_ROUNDING, Result
from tuning.results.reading import Results
from tuning.results.winners import MethodResult

RULE = "what the median method has reached halfway through its run"


class _Halfway(NamedTuple):
    """A best score so far, with the sign that makes the lower value the better one."""

    level: float
    has_improved: bool  # on the first recorded score


def derived_target(results: Results, methods: list[MethodResult]) -> float | None:
    """Return the median of what the methods' winners have reached halfway, if any has a result.

    A median is not moved far by one method that diverges or solves the task, and the second half
    of the run is left for the slower ones. It is read from the curves that it will judge. Those of
    the search were picked for their luck, so on a plateau every method could miss their level.
    """
    found = list(filter(None, map(_halfway_of_method, methods)))
    if not found:
        return None
    # Methods that stand still would make it a target that is met at the start.
    levels = [each.level for each in found if each.has_improved] or [each.level for each in found]
    low, high = statistics.median_low(levels), statistics.median_high(levels)
    least = TARGET_OVER_ROUNDING * results.facts.rounding
    if results.objective.log_scale and not results.objective.maximise:
        low, high = max(low, least), max(high, least)
        return low if low == high else low**0.5 * high**0.5
    return (-1 if results.objective.maximise else 1) * (low / 2 + high / 2)


def with_target(results: Results, target: float) -> Results:
    """Return the results as they would be if the sweep file had given this target."""
    sweep = results.sweep.copy()
    task = sweep["definition"].get("task", {}) | {"target": target}
    sweep["definition"] = sweep["definition"] | {"task": task}
    return replace(results, sweep=sweep)


def _halfway_of_method(method: MethodResult) -> _Halfway | None:
    """Return the worst of its repeats, since it misses a target that any of them misses."""
    traces = [found.result for found in method.winners if found and found.result]
    if method.without_result or not traces:
        return None
    return max(map(_halfway, traces))


def _halfway(result: Result) -> _Halfway:
    costs = result.steps_taken if result.passes is None else result.passes
    scores = -result.means if result.objective.maximise else result.means
    defined = np.isfinite(scores)
    early = scores[defined & (costs <= max(costs[-1] / 2, costs[defined][0]))]
    return _Halfway(float(early.min()), bool(early.min() < early[0]))
