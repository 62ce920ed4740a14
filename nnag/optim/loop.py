"""Drive any torch optimizer through a trial: its schedule, restarts, closure and modes."""

from collections.abc import Callable, Sequence
from typing import TypedDict

import torch
from torch.optim.optimizer import StateDict

from nnag.errors import InputError
from nnag.methods.budget import StepPlan
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.methods.torch_optimizer import Closure

# Replaces each parameter's `.grad` with the gradient of the step's batch, and returns its loss.
Evaluate = Callable[[], torch.Tensor]


class Counts(TypedDict):
    """How far a loop has come."""

    steps: int  # on the trial's step plan
    evaluations: int


class _BudgetSpent(BaseException):
    """Ends a step from inside its closure. An optimizer's `except Exception` lets it through."""


class OptimizerLoop:
    """One optimizer on one set of parameters. It counts every gradient that the optimizer asks for.

    Networks and convex tasks share it, so an optimizer is driven and charged alike on both.
    """

    def __init__(
        self,
        method: Method,
        setting: Setting,
        step_plan: StepPlan,
        smoothness: float,
        parameters: Sequence[torch.Tensor],
    ) -> None:
        call = method.optimizer_call(setting, smoothness, step_plan.period)
        self.optimizer = call.reference(list(parameters), **call.keywords)
        self.steps = self.evaluations = 0
        self._parameters, self._step_plan = parameters, step_plan
        self._conventions = method.conventions()
        self._restarts = method.restart(setting) != "never"
        self._schedule = method.schedule(setting)
        self._initial_lrs = [group.get("lr") for group in self.optimizer.param_groups]
        self._follows_schedule = not self._schedule.is_constant
        if self._follows_schedule and None in self._initial_lrs:
            raise InputError("it has no `lr` for `schedule` or `warmup` to change. Remove them.")

    def step(self, evaluate: Evaluate) -> torch.Tensor:
        """Take one step, and return the loss of its first evaluation."""
        self._prepare_step()
        if self._conventions.closure is Closure.UNUSED:
            losses = [evaluate()]
            self.optimizer.step()
        else:
            losses = self._step_with_closure(evaluate)
        self.evaluations += len(losses)
        self.steps += len(losses) if self._step_plan.counts_evaluations else 1
        return losses[0]

    def train(self) -> None:
        """Put the optimizer in the mode for taking steps, if it has modes."""
        if self._conventions.has_modes:
            self.optimizer.train()

    def eval(self) -> None:
        """Leave the point to be scored in the parameters. It may not be where steps are taken."""
        if self._conventions.has_modes:
            self.optimizer.eval()

    @property
    def requires_closure(self) -> bool:
        """Tell whether the optimizer decides by itself when a gradient is taken."""
        return self._conventions.closure is Closure.REQUIRED

    @property
    def counts(self) -> Counts:
        """Return the steps and the evaluations so far, which a checkpoint holds."""
        return {"steps": self.steps, "evaluations": self.evaluations}

    def resume(self, optimizer: StateDict, counts: Counts) -> None:
        """Go on from a checkpoint."""
        self.optimizer.load_state_dict(optimizer)
        self.steps, self.evaluations = counts["steps"], counts["evaluations"]

    def count_steps(self, steps: int) -> None:
        """Count steps of one gradient each that a stack has taken for this loop."""
        self.steps, self.evaluations = self.steps + steps, self.evaluations + steps

    def restarts_after(self, taken: int) -> bool:
        """Tell whether the step that follows so many others begins a period."""
        return self._restarts and taken % self._step_plan.period == 0

    def set_lr(self, taken: int) -> None:
        """Set each group's lr to the schedule's, for the step that follows so many others."""
        if self._follows_schedule:
            factor = self._schedule.factor(taken + 1, self._step_plan.steps)
            for group, lr in zip(self.optimizer.param_groups, self._initial_lrs, strict=True):
                group["lr"] = lr * factor

    def _prepare_step(self) -> None:
        if self.restarts_after(self.steps):
            self.optimizer.restart()
        self.set_lr(self.steps)

    def _step_with_closure(self, evaluate: Evaluate) -> list[torch.Tensor]:
        """Let the optimizer step with a closure, and return the loss of each evaluation."""
        start = [parameter.detach().clone() for parameter in self._parameters]
        losses: list[torch.Tensor] = []
        # Where the closure is optional, the optimizer may read `.grad`, call the closure, or do
        # both. So the gradient is taken first, and is not paid for twice if it is asked for again.
        prepared: list[torch.Tensor | None] = []
        if self._conventions.closure is Closure.OPTIONAL:
            losses.append(evaluate())
            prepared = [None if p.grad is None else p.grad.clone() for p in self._parameters]
        else:
            self.optimizer.zero_grad()

        def closure() -> torch.Tensor:
            gradients = prepared.copy()
            prepared.clear()
            if gradients and all(map(torch.equal, self._parameters, start)):
                for parameter, gradient in zip(self._parameters, gradients, strict=True):
                    parameter.grad = gradient
                return losses[0]
            if (
                self._step_plan.counts_evaluations
                and self.steps + len(losses) >= self._step_plan.steps
            ):
                raise _BudgetSpent
            with torch.enable_grad():
                losses.append(evaluate())
            return losses[-1]

        try:
            if self._conventions.closure_by_name:
                self.optimizer.step(closure=closure)
            else:
                self.optimizer.step(closure)
        except _BudgetSpent:
            # The parameters may be at a trial point of a line search, so the step is taken back.
            for parameter, value in zip(self._parameters, start, strict=True):
                parameter.detach().copy_(value)
        if not losses:
            raise InputError(
                "its `step` requires a closure but never calls it, so has no gradient."
            )
        return losses
