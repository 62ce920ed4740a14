"""Derive a target for a task that has none, by a rule that treats all methods alike."""

import statistics
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tuning.core.result import TARGET_OVER_ROUNDING, Result
from tuning.results.reading import Results
from tuning.results.winners import MethodResult

RULE = "the median of the methods' final results"


class _Level(NamedTuple):
    """A final score, with the sign that makes the lower value the better one."""

    value: float
    has_improved: bool  # on the first recorded score


def derived_target(results: Results, methods: list[MethodResult]) -> float | None:
    """Return the median of the winners' final results, or the worse one of the middle two.

    The searches have tuned for the end of a run. An easier target would favour methods that gain
    early over those with a schedule, which gain late. A median is not moved far by one method that
    diverges or solves the task. It is read from the curves that it will judge: those of the search
    were picked for their luck, so on a plateau every method could miss their level.
    """
    found = list(filter(None, map(_level_of_method, methods)))
    if not found:
        return None
    # Methods that stand still would make it a target that is met at the start.
    values = [each.value for each in found if each.has_improved] or [each.value for each in found]
    median = statistics.median_high(values)
    if results.objective.maximise:
        return -median
    least = TARGET_OVER_ROUNDING * results.facts.rounding
    return max(median, least) if results.objective.log_scale else median


def with_target(results: Results, target: float) -> Results:
    """Return the results as they would be if the sweep file had given this target."""
    sweep = results.sweep.copy()
    task = sweep["definition"].get("task", {}) | {"target": target}
    sweep["definition"] = sweep["definition"] | {"task": task}
    return replace(results, sweep=sweep)


def _level_of_method(method: MethodResult) -> _Level | None:
    """Return the worst of its repeats, since it misses a target that any of them misses."""
    traces = [found.result for found in method.winners if found and found.result]
    if method.without_result or not traces:
        return None
    return max(map(_level, traces))


def _level(result: Result) -> _Level:
    scores = -result.means if result.objective.maximise else result.means
    scores = scores[np.isfinite(scores)]
    return _Level(float(scores[-1]), bool(scores[-1] < scores[0]))
