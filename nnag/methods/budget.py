"""A budget, and what it buys for one method: steps, epochs and gradient evaluations."""

import math
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from numpy.typing import ArrayLike

from nnag.arrays import Floats
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Setting

NUDGE = 1 + 1e-14  # so that rounding costs no step that a budget pays for exactly


class Unit(StrEnum):
    """What a budget counts."""

    EPOCHS = "epochs"
    STEPS = "steps"
    ITERATIONS = "iterations"  # another name for steps
    PASSES = "passes"  # gradient evaluations over samples
    SAMPLES = "samples"  # that the steps draw, however many gradients they take of each


@dataclass(frozen=True)
class Budget:
    """What each trial may spend."""

    unit: Unit
    amount: float  # only epochs and passes come in fractions

    @property
    def is_in_steps(self) -> bool:
        """Whether it counts steps, under either name."""
        return self.unit in (Unit.STEPS, Unit.ITERATIONS)

    @property
    def needs_length(self) -> bool:
        """Whether it is measured by the length of the data."""
        return self.unit in (Unit.EPOCHS, Unit.PASSES)


@dataclass(frozen=True)
class StepPlan:
    """A budget in the steps of one trial."""

    steps: int
    epoch: int  # steps in an epoch
    period: int  # steps between restarts; all of them where there is none
    step_cost: float  # in passes over the data
    snapshot_cost: int
    # The budget is in passes, so each call of an optimizer's closure takes a step's share of it.
    counts_evaluations: bool
    start_cost: int = 0  # of filling SAGA's table

    def passes(self, steps: ArrayLike, extra_evaluations: ArrayLike = 0) -> Floats:
        """The cost of so many steps, and of the closure's calls beyond one for each."""
        steps = np.asarray(steps, dtype=float)
        snapshots = np.ceil(steps / self.epoch)
        full_gradients = snapshots * self.snapshot_cost + (steps > 0) * self.start_cost
        return (steps + np.asarray(extra_evaluations)) * self.step_cost + full_gradients


def plan_steps(budget: Budget, method: Method, setting: Setting, samples: int) -> StepPlan:
    """Work out the steps that a budget buys where every batch has the same size."""
    batch = setting.get("batch", samples)
    epoch = math.ceil(samples / batch)
    snapshot_cost = 1 if method.source is Source.SVRG else 0
    start_cost = 1 if method.source is Source.SAGA else 0
    step_cost = method.gradients_per_step * (batch / samples)
    if budget.is_in_steps:
        steps = int(budget.amount)
    elif budget.unit == Unit.SAMPLES:
        steps = int(budget.amount) // batch
    elif budget.unit == Unit.EPOCHS:
        epochs, part = divmod(budget.amount, 1)
        steps = int(epochs) * epoch + math.floor(part * epoch + 1e-9)
    else:
        passes = max(budget.amount - start_cost, 0) * NUDGE
        epochs, left = divmod(passes, epoch * step_cost + snapshot_cost)
        steps = int(epochs) * epoch + int(max(left - snapshot_cost, 0) / step_cost)
    period = restart_period(method, setting, steps, epoch)
    in_passes = budget.unit == Unit.PASSES
    return StepPlan(steps, epoch, period, step_cost, snapshot_cost, in_passes, start_cost)


def restart_period(method: Method, setting: Setting, steps: int, epoch: int) -> int:
    """Return the steps between restarts, in a run and an epoch of so many steps."""
    restart = method.restart(setting)
    period = {"never": steps, "epoch": epoch}[restart] if isinstance(restart, str) else restart
    return min(period, steps)
