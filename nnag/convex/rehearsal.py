"""Try a user's optimizer for a few steps on a convex task."""

from dataclasses import replace

import numpy as np

from nnag.convex.pack import run_pack
from nnag.convex.recording import Recording
from nnag.convex.task import ConvexTask
from nnag.errors import InputError
from nnag.methods.budget import Budget, Unit, plan_steps
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.methods.rehearsal import REHEARSED_STEPS, Rehearsal


def rehearse_method(task: ConvexTask, method: Method, setting: Setting) -> Rehearsal:
    """Take a few steps, and test any claim that seeds can share the optimizer."""
    if method.rule or method.routine:
        return Rehearsal()  # here nothing of a rule runs but its formula

    # These import torch, which a sweep of rules does without.
    from nnag.convex.optimizer_run import loop_after
    from nnag.optim.observing import observed

    budget = Budget(Unit.ITERATIONS, REHEARSED_STEPS)
    [alone] = run_pack(task, method, [setting], budget, range(1))
    if method.conventions().coordinatewise:
        [stacked] = run_pack(task, method, [setting], budget, range(2))
        rows = min(len(alone.gaps), len(stacked.gaps))  # an overflow ends a trace
        expected = alone.gaps[:rows, 0]
        found = stacked.gaps[:rows, 0]
        if not np.allclose(found, expected, rtol=1e-9, atol=0, equal_nan=True):
            raise InputError(
                "it is declared `coordinatewise`, but one seed's result changes when another "
                "shares its optimizer. Remove that attribute."
            )
    step_plan = plan_steps(budget, method, setting, task.facts.samples)
    extra = round((alone.passes[1] - float(step_plan.passes(1))) / step_plan.step_cost)
    recording = Recording(task, method, setting, step_plan, range(1))
    with np.errstate(all="ignore"):  # an overflow is a result
        shown = observed(loop_after(recording, REHEARSED_STEPS), gradients=1 + extra)
    return replace(shown, change=float(alone.gaps[-1, 0] - alone.gaps[0, 0]))
