"""Count what a seed has really spent of its budget, and say when it is to be scored or to end.

The size of a pass over the data is only a forecast here. It lays out the schedule and the marks,
and the passes that a trial has made correct it.
"""

import math
from dataclasses import dataclass, replace

from nnag.methods.budget import NUDGE, Budget, StepPlan, Unit, restart_period
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Setting

_LEAST_MARKS = 10
_MARKS_WITHOUT_EPOCHS = 20  # of a budget in steps or samples
_DEAREST_EPOCH = 3  # in passes, of a built-in method
_SLACK = 1e-9  # so that rounding neither costs a step nor misses a mark


@dataclass(frozen=True)
class PassSize:
    """What one pass over the training set is expected to give."""

    samples: float  # 0 for an endless stream
    steps: int
    step_samples: float  # in each step but the last

    def steps_in(self, epochs: float) -> int:
        """Return the steps that fit in a number of epochs, which need not be whole."""
        whole = math.floor(epochs + _SLACK)
        part = max(epochs - whole, 0) * self.samples / self.step_samples
        return whole * self.steps + math.floor(part + 1e3 * _SLACK)


@dataclass
class Spent:
    """The counts of one seed. Those of the pass that is under way are also kept apart."""

    steps: int = 0
    gradients: int = 0  # that the optimizer has asked for
    samples: int = 0
    epochs: int = 0  # that have ended
    passes: float = 0.0  # that the steps of those epochs have cost
    pass_steps: int = 0
    pass_samples: int = 0
    pass_cost: int = 0  # samples, each as often as a gradient was taken of it
    upcoming: int = 0  # the samples of the next step, or 0 between two passes
    is_cut_short: bool = False  # a step was taken back, since the budget could not pay for it


class Clock:
    """One seed's way through its budget. A mark is a point of the budget at which it is scored."""

    def __init__(
        self,
        budget: Budget,
        method: Method,
        setting: Setting,
        size: PassSize,
        *,
        marks_are_epochs: bool = False,
    ) -> None:
        """Start at 0. `marks_are_epochs` is for a sweep that began before there were marks."""
        self.spent = Spent()
        self._amount = budget.amount
        self._unit = Unit.STEPS if budget.is_in_steps else Unit(budget.unit)
        self._measured = self.pass_size = size
        self._cost_of_gradient = method.gradients_per_step  # SVRG takes two for each
        self._cost_of_snapshot = 1 if method.source is Source.SVRG else 0
        rehearsed = method.optimizer.rehearsed if method.optimizer else None
        self._expected_gradients = rehearsed.gradients if rehearsed else 1

        # The budget in the unit of `position`.
        self._length = self._amount
        if self._unit is Unit.PASSES:
            self._length = self._epochs_paid_by(self._amount, self._expected_gradients)
        steps = self._steps_left(self._expected_gradients)
        if self._expected_gradients > 1:  # a step may turn out cheaper
            steps = max(steps, 1)
        epoch = size.steps or max(steps, 1)
        self.plan = StepPlan(
            steps,
            epoch,
            restart_period(method, setting, steps, epoch),
            self._cost_of_gradient / epoch,
            self._cost_of_snapshot,
            counts_evaluations=self._unit is Unit.PASSES,
        )
        self._lay_out_marks(method.extras(setting).evaluate_every, marks_are_epochs)

    @property
    def passes(self) -> float:
        """The gradient evaluations so far over the samples in a pass. NaN on an endless stream."""
        if not self._measured.samples:
            return math.nan
        snapshots = self.spent.epochs + bool(self.spent.upcoming)
        return self._passes_of_steps() + self._cost_of_snapshot * snapshots

    @property
    def share(self) -> float:
        """How much of the budget is spent, from 0 to 1."""
        return 1.0 if self.is_over else min(self._position() / self._length, 1.0)

    @property
    def marks(self) -> int:
        """The number of marks that it has passed."""
        return math.floor(self._measure() / self._spacing + _SLACK)

    @property
    def is_over(self) -> bool:
        """Whether the budget does not pay for another step."""
        return self.gradients_allowed() < 1

    def gradients_allowed(self) -> float:
        """Return how many gradients the next step may take."""
        spent, size = self.spent, self.pass_size
        if spent.is_cut_short:
            return 0
        if self._unit is Unit.STEPS:
            return math.inf if spent.steps < self._amount else 0
        samples = spent.upcoming or min(size.step_samples, size.samples or math.inf)
        if self._unit is Unit.SAMPLES:
            return math.inf if spent.samples + samples <= self._amount else 0
        length = self._pass_length()
        if self._unit is Unit.EPOCHS:
            end = spent.epochs + (spent.pass_samples + samples) / length
            return math.inf if end <= self._amount * NUDGE else 0
        left = self._amount - spent.passes - self._cost_of_snapshot * (spent.epochs + 1)
        paid = (left * length - spent.pass_cost) / (samples * self._cost_of_gradient)
        return math.floor(paid + 1e3 * _SLACK)

    def horizon(self) -> int:
        """Return the steps that the whole run will have, as well as that is known by now."""
        spent = self.spent
        gradients = spent.gradients / spent.steps if spent.steps else self._expected_gradients
        before_this_pass = spent.steps - spent.pass_steps
        return max(before_this_pass + self._steps_left(gradients), spent.steps + 1)

    def count_step(self, gradients: int = 1, *, is_taken_back: bool = False) -> None:
        """Count the upcoming step, which has taken so many gradients."""
        spent = self.spent
        spent.gradients += gradients
        spent.pass_cost += spent.upcoming * gradients * self._cost_of_gradient
        if is_taken_back:
            spent.is_cut_short = True
            return
        spent.steps += 1
        spent.pass_steps += 1
        spent.samples += spent.upcoming
        spent.pass_samples += spent.upcoming

    def may_be_at(self, mark: int) -> bool:
        """Tell whether a mark may have been passed, before the next step's size is known."""
        self.spent.upcoming = 0
        return self.marks >= mark

    def expect(self, samples: int) -> None:
        """Note the size of the next step. With no samples, the pass has ended."""
        spent = self.spent
        spent.upcoming = samples
        if not samples:
            passes = spent.passes + spent.pass_cost / spent.pass_samples
            self.resume(
                Spent(spent.steps, spent.gradients, spent.samples, spent.epochs + 1, passes)
            )

    def resume(self, spent: Spent) -> None:
        """Go on from these counts."""
        self.spent = replace(spent)
        if spent.epochs and self._measured.samples:
            self.pass_size = replace(
                self._measured,
                samples=(spent.samples - spent.pass_samples) / spent.epochs,
                steps=round((spent.steps - spent.pass_steps) / spent.epochs),
            )

    def _lay_out_marks(self, every: float | None, marks_are_epochs: bool) -> None:
        """Choose what the marks are measured in, and how far apart they lie."""
        self._measure, self.marks_are_epochs = self._position, False
        if every and every >= 1:
            self._measure, self._spacing = self._steps, float(round(every))
        elif every:
            self._spacing = max(every * self._length, _SLACK)
        elif marks_are_epochs:
            self._measure, self._spacing, self.marks_are_epochs = self._epochs, 1.0, True
        elif self._unit in (Unit.STEPS, Unit.SAMPLES):
            self._spacing = self._length / _MARKS_WITHOUT_EPOCHS
        else:
            # Each epoch's end stays a mark.
            self._spacing = 1 / math.ceil(_LEAST_MARKS / max(self._length, _SLACK))
            # For all methods of a sweep or for none, so that their curves have one axis.
            least = _LEAST_MARKS * (_DEAREST_EPOCH if self._unit is Unit.PASSES else 1)
            self.marks_are_epochs = self._spacing == 1 and self._amount >= least

    def _position(self) -> float:
        """Return how far the run has come: in steps, in samples, or else in epochs."""
        if self._unit is Unit.STEPS:
            return self.spent.steps
        if self._unit is Unit.SAMPLES:
            return self.spent.samples
        if self._unit is Unit.EPOCHS:
            return self._epochs()
        return self._passes_of_steps() / (self._cost_of_gradient * self._expected_gradients)

    def _steps(self) -> float:
        return self.spent.steps

    def _epochs(self) -> float:
        return self.spent.epochs + self.spent.pass_samples / self._pass_length()

    def _passes_of_steps(self) -> float:
        return self.spent.passes + self.spent.pass_cost / self._pass_length()

    def _pass_length(self) -> float:
        """Return the samples of the pass under way, which may be more than were expected."""
        return max(self.pass_size.samples, self.spent.pass_samples + self.spent.upcoming, 1)

    def _epochs_paid_by(self, passes: float, gradients: float) -> float:
        of_steps = self._cost_of_gradient * gradients
        epochs, left = divmod(passes * NUDGE, of_steps + self._cost_of_snapshot)
        return round(epochs + max(left - self._cost_of_snapshot, 0) / of_steps, 12)

    def _steps_left(self, gradients: float) -> int:
        """Return the steps that the budget pays for, from the start of the pass under way."""
        spent, size = self.spent, self.pass_size
        if self._unit is Unit.STEPS:
            return int(self._amount) - spent.steps + spent.pass_steps
        if self._unit is Unit.EPOCHS:
            return size.steps_in(self._amount - spent.epochs)
        if self._unit is Unit.PASSES:
            left = self._amount - spent.passes - self._cost_of_snapshot * spent.epochs
            return size.steps_in(self._epochs_paid_by(left, gradients))
        if size.samples:
            return size.steps_in((self._amount - spent.samples + spent.pass_samples) / size.samples)
        step_samples = spent.samples / spent.steps if spent.steps else size.step_samples
        return spent.pass_steps + int((self._amount - spent.samples) / step_samples)
