"""What a trial has spent by the time that its objective reaches `task.target`."""

import math
from typing import NamedTuple

import numpy as np

from nnag.arrays import Floats
from tuning.core.result import Result


class CostToTarget(NamedTuple):
    """The costs under their names in MLflow and in exports. One that is unknown is None."""

    passes_to_target: float | None = None
    seconds_to_target: float | None = None
    steps_to_target: float | None = None


def cost_to_target(result: Result, target: float | None) -> CostToTarget:
    """Return the costs at the first row where the mean over all seeds is at least as good.

    There are none without a target, on a miss, or if the result ends without an objective.
    """
    means = result.means
    if target is None or result.diverged_at is not None or math.isnan(means[-1]):
        return CostToTarget()
    reached = means >= target if result.objective.maximise else means <= target
    if not reached.any():
        return CostToTarget()
    row = int(np.argmax(reached))
    return CostToTarget(
        _at(result.passes, row), _at(result.seconds, row), int(result.steps_taken[row])
    )


def _at(costs: Floats | None, row: int) -> float | None:
    return float(costs[row]) if costs is not None and math.isfinite(costs[row]) else None
