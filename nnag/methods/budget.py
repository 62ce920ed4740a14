"""A budget, and what it buys for one method: steps, epochs and gradient evaluations."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from nnag.arrays import Floats
from nnag.methods.catalogue import Method, Source
from nnag.methods.parameters import Setting

Unit = Literal["epochs", "iterations", "passes"]


@dataclass(frozen=True)
class Budget:
    unit: Unit
    amount: int


@dataclass(frozen=True)
class Clock:
    steps: int
    epoch: int  # steps in an epoch
    period: int  # steps between restarts; all of them where there is none
    step_cost: float  # in passes over the data
    snapshot_cost: int

    def passes(self, steps: ArrayLike) -> Floats:
        """Gradient evaluations over samples, after so many steps."""
        steps = np.asarray(steps, dtype=float)
        return steps * self.step_cost + np.ceil(steps / self.epoch) * self.snapshot_cost


def clock_for(
    budget: Budget, method: Method, setting: Setting, samples: int, *, reshuffled: bool = False
) -> Clock:
    """With `reshuffled`, an epoch sees each sample once, so its last batch may be short."""
    batch = setting.get("batch", samples)
    epoch = math.ceil(samples / batch)
    snapshot_cost = int(method.source is Source.SVRG)
    gradients = (1 + snapshot_cost) * (method.rule.gradients_per_step if method.rule else 1)
    step_cost = gradients * (1 / epoch if reshuffled else batch / samples)
    if budget.unit == "iterations":
        steps = budget.amount
    elif budget.unit == "epochs":
        steps = budget.amount * epoch
    else:
        # The nudge keeps rounding from costing a step that the budget pays for exactly.
        epochs, left = divmod(budget.amount * (1 + 1e-14), epoch * step_cost + snapshot_cost)
        steps = int(epochs) * epoch + int(max(left - snapshot_cost, 0) / step_cost)
    restart = setting.get("restart", "never")
    period = {"never": steps, "epoch": epoch}[restart] if isinstance(restart, str) else restart
    return Clock(steps, epoch, min(period, steps), step_cost, snapshot_cost)
