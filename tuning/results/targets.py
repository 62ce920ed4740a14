"""Derive a target for a task that has none, by a rule that treats all methods alike."""

import math
from dataclasses import replace

import numpy as np

from tuning.core.result import TARGET_OVER_ROUNDING
from tuning.results.reading import Results
from tuning.results.winners import MethodResult

RULE = "the median final result, or a better one that the best reaches first"


def derived_target(results: Results, methods: list[MethodResult]) -> float | None:
    """Choose a target among the winners' final results, if there are any.

    The searches have tuned for the end of a run, so the method that ends best must not lose to one
    that gains early and then stalls. The target therefore begins at the median, and moves on to
    better results until that method is the first to reach it. It is read from the curves that it
    will judge: those of the search were picked for their luck, so all could miss their level.
    """
    sign = -1 if results.objective.maximise else 1
    ranked = sorted(methods, key=lambda method: method.rank_key)
    curves = [each for method in ranked if (each := _curves_of(method, sign))]
    if not curves:
        return None
    # A method misses a target that any of its repeats misses.
    finals = sorted(max(curve[-1] for curve in each) for each in curves)
    start = min(curve[0] for each in curves for curve in each)
    finals = [final for final in finals if final < start] or finals[:1]
    if results.objective.log_scale and not results.objective.maximise:
        finals = [max(final, TARGET_OVER_ROUNDING * results.facts.rounding) for final in finals]
    for final in reversed(finals[: len(finals) // 2 + 1]):
        costs = [_cost(method, sign * final) for method in ranked]
        if costs[0] == min(costs):
            break
    return sign * final


def with_target(results: Results, target: float) -> Results:
    """Return the results as they would be if the sweep file had given this target."""
    sweep = results.sweep.copy()
    task = sweep["definition"].get("task", {}) | {"target": target}
    sweep["definition"] = sweep["definition"] | {"task": task}
    return replace(results, sweep=sweep)


def _curves_of(method: MethodResult, sign: int) -> list[list[float]]:
    """Return its winners' defined scores, with the sign that makes the lower the better one."""
    if method.without_result:
        return []
    means = (sign * found.result.means for found in method.winners if found and found.result)
    return [scores[np.isfinite(scores)].tolist() for scores in means]


def _cost(method: MethodResult, target: float) -> float:
    passes, _, steps = method.cost_to_target(target)
    cost = steps if passes is None else passes
    return math.inf if cost is None else cost
