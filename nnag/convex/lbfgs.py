"""SciPy's L-BFGS on a convex task, charged a pass for every point that its line search tries."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult, minimize

from nnag.arrays import Floats
from nnag.convex.recording import Recording
from nnag.convex.stopwatch import Stopwatch
from nnag.convex.task import ConvexTask
from nnag.methods.budget import StepPlan

_NO_LIMIT = 2**31 - 1


class _Iterate(NamedTuple):
    gap: float
    evaluations: int  # spent by the time that it was accepted
    seconds: float  # likewise


def run_lbfgs(group: list[Recording], columns: slice) -> None:
    """Fill in some seeds' columns. A run that has converged stays where it is."""
    for recording in group:
        task, step_plan, taken = recording.task, recording.step_plan, recording.steps - 1
        for column in range(len(recording.seeds))[columns]:
            start = task.starts(np.array([recording.seeds[column]]))[0]
            iterates = _iterates(task, start, recording.setting["history"], step_plan)
            gaps, evaluations, seconds = np.array(iterates).T
            if step_plan.counts_evaluations:  # a row shows the last iterate that its passes pay for
                latest = np.searchsorted(evaluations, taken, side="right") - 1
            else:
                latest = np.minimum(taken, len(gaps) - 1)
                recording.extra_evaluations[:, column] = evaluations[latest] - latest
            recording.gaps[:, column] = gaps[latest]
            recording.add_seconds(slice(None), seconds[latest])


def _iterates(task: ConvexTask, start: Floats, history: int, step_plan: StepPlan) -> list[_Iterate]:
    """From the start, until the budget is spent or no line search makes progress."""
    tried: list[float] = []
    stopwatch = Stopwatch()

    def value_and_gradient(point: Floats) -> tuple[float, Floats]:
        gaps, gradients = task.gaps_and_gradients(point[None])
        tried.append(float(gaps[0]))
        # f itself, rounding and all. The gap has more digits, which come from knowing x*.
        return tried[-1] + task.lowest, gradients[0]

    def accept(intermediate_result: OptimizeResult) -> None:
        # A line search ends at its last point.
        iterates.append(_Iterate(tried[-1], len(tried), stopwatch.so_far()))
        if (len(tried) if step_plan.counts_evaluations else len(iterates) - 1) >= step_plan.steps:
            raise StopIteration

    iterates = [_Iterate(float(task.gaps(start[None])[0]), 0, 0.0)]
    options = {"maxcor": history, "ftol": 0, "gtol": 0, "maxiter": _NO_LIMIT, "maxfun": _NO_LIMIT}
    with stopwatch:
        minimize(
            value_and_gradient, start, method="L-BFGS-B", jac=True, callback=accept, options=options
        )
    return iterates
