"""A budget, and what it buys for one method: steps, epochs and gradient evaluations."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from nnag.arrays import Floats
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Setting


class Unit(StrEnum):
    """What a budget counts."""

    EPOCHS = "epochs"
    ITERATIONS = "iterations"
    PASSES = "passes"  # gradient evaluations over samples


@dataclass(frozen=True)
class Budget:
    """What each trial may spend."""

    unit: Unit
    amount: int


@dataclass(frozen=True)
class StepPlan:
    """A budget in the steps of one trial."""

    steps: int
    epoch: int  # steps in an epoch
    period: int  # steps between restarts; all of them where there is none
    step_cost: float  # in passes over the data
    snapshot_cost: int
    # The budget is in passes, so each call of an optimizer's closure counts as a step.
    counts_evaluations: bool
    start_cost: int = 0  # of filling SAGA's table

    def passes(self, steps: ArrayLike, extra_evaluations: ArrayLike = 0) -> Floats:
        """The cost of so many steps, and of the closure's calls beyond one for each."""
        steps = np.asarray(steps, dtype=float)
        snapshots = np.ceil(steps / self.epoch)
        full_gradients = snapshots * self.snapshot_cost + (steps > 0) * self.start_cost
        return (steps + np.asarray(extra_evaluations)) * self.step_cost + full_gradients


def plan_steps(
    budget: Budget, method: Method, setting: Setting, samples: int, *, pass_steps: int | None = None
) -> StepPlan:
    """With `pass_steps`, an epoch is one pass over the data in so many batches, of any size."""
    batch = setting.get("batch", samples)
    epoch = pass_steps or math.ceil(samples / batch)
    snapshot_cost = 1 if method.source is Source.SVRG else 0
    start_cost = 1 if method.source is Source.SAGA else 0
    step_cost = method.gradients_per_step * (1 / epoch if pass_steps else batch / samples)
    if budget.unit == Unit.ITERATIONS:
        steps = budget.amount
    elif budget.unit == Unit.EPOCHS:
        steps = budget.amount * epoch
    else:
        # The nudge keeps rounding from costing a step that the budget pays for exactly.
        passes = (budget.amount - start_cost) * (1 + 1e-14)
        epochs, left = divmod(passes, epoch * step_cost + snapshot_cost)
        steps = int(epochs) * epoch + int(max(left - snapshot_cost, 0) / step_cost)
    restart = method.restart(setting)
    period = {"never": steps, "epoch": epoch}[restart] if isinstance(restart, str) else restart
    in_passes = budget.unit == Unit.PASSES
    return StepPlan(
        steps, epoch, min(period, steps), step_cost, snapshot_cost, in_passes, start_cost
    )
