"""Drive any torch optimizer through a trial: its schedule, restarts, closure and modes."""

import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import torch
from torch.optim.optimizer import StateDict

from nnag.errors import InputError
from nnag.methods.budget import StepPlan
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.methods.torch_optimizer import Closure
from nnag.optim.building import SeveralOptimizers, build_optimizer, left_out

# Replaces each parameter's `.grad` with the gradient of the step's batch, and returns its loss.
Evaluate = Callable[[], torch.Tensor]


class _BudgetSpent(BaseException):
    """Ends a step from inside its closure. An optimizer's `except Exception` lets it through."""


class OptimizerLoop:
    """One optimizer on one model. It counts every gradient that the optimizer asks for.

    Networks and convex tasks share it, so an optimizer is driven and charged alike on both.
    """

    def __init__(
        self,
        method: Method,
        setting: Setting,
        step_plan: StepPlan,
        smoothness: float,
        model: torch.nn.Module,
        weights: Mapping[str, torch.Tensor],
    ) -> None:
        """Build the optimizer for the model's trained `weights`, which are given by name."""
        call = method.optimizer_call(setting, smoothness, step_plan.period)
        declared = method.conventions()
        self.extras = method.extras(setting)
        built = build_optimizer(call, declared, self.extras, model, weights)
        self.optimizer = built.optimizer
        self.has_plain_groups = built.has_plain_groups
        self.conventions = replace(
            declared.with_those_of(self.optimizer),
            is_several=isinstance(self.optimizer, SeveralOptimizers),
        )
        self.parameters = list(weights.values())
        self.decays = [not self.extras.is_exempt(name) for name in weights]
        self.left_out = left_out(self.optimizer, self.parameters)
        self._penalty = built.penalty
        zero_grad = getattr(self.optimizer.zero_grad, "__func__", None)
        self._has_torchs_zero_grad = zero_grad is torch.optim.Optimizer.zero_grad
        self.has_skipped_closure = False  # at other weights than the gradient's

        self.steps = self.evaluations = 0
        self.horizon = step_plan.steps  # the run's steps, as well as they are known by now
        self.epoch_start: int | None = None  # the steps before this pass, where passes may vary
        self.in_training_mode = False
        self._period = step_plan.period
        self._restart = method.restart(setting)
        self._schedule = method.schedule(setting)
        self._initial_lrs = [group.get("lr") for group in self.optimizer.param_groups]
        self.follows_schedule = not self._schedule.is_constant
        if self.follows_schedule and None in self._initial_lrs:
            raise InputError("it has no `lr` for `schedule` or `warmup` to change. Remove them.")

    def step(self, evaluate: Evaluate, allowed: float = math.inf) -> torch.Tensor:
        """Take one step, and return the loss of its first evaluation.

        A step that needs more evaluations than are `allowed` is taken back, and not counted.
        """
        if self.restarts_after(self.steps):
            self.optimizer.restart()
        self.set_lr(self.steps)
        if self.conventions.closure is not Closure.UNUSED:
            return self._step_with_closure(evaluate, allowed)
        loss = evaluate()
        self.optimizer.step()
        self.count_steps(1)
        return loss

    def zero_grad(self) -> None:
        """Clear every gradient, also of a weight that the optimizer does not have."""
        if self._has_torchs_zero_grad:  # whose profiler hooks cost a tenth of a small step
            for group in self.optimizer.param_groups:
                for parameter in group["params"]:
                    parameter.grad = None
        else:
            self.optimizer.zero_grad()
        for parameter in self.left_out:
            parameter.grad = None

    def add_penalty(self) -> None:
        """Add weight decay to the gradients, for an optimizer that has none of its own."""
        if not self._penalty:
            return
        for parameter, decays in zip(self.parameters, self.decays, strict=True):
            if decays and parameter.grad is not None:
                parameter.grad = (self._penalty * parameter.detach()).add_(parameter.grad)

    def train(self) -> None:
        """Put the optimizer in the mode for taking steps, if it has modes."""
        if self.conventions.has_modes and not self.in_training_mode:
            self.optimizer.train()
        self.in_training_mode = True

    def eval(self) -> None:
        """Leave the point to be scored in the parameters. It may not be where steps are taken."""
        if self.conventions.has_modes and self.in_training_mode:
            self.optimizer.eval()
        self.in_training_mode = False

    def resume(self, optimizer: StateDict, steps: int) -> None:
        """Go on from a checkpoint."""
        self.optimizer.load_state_dict(optimizer)
        self.steps = steps

    def count_steps(self, steps: int) -> None:
        """Count steps of one gradient each, such as a stack has taken for this loop."""
        self.steps += steps
        self.evaluations += steps

    def restarts_after(self, taken: int) -> bool:
        """Tell whether the step that follows so many others begins a period."""
        if self._restart == "epoch" and self.epoch_start is not None:
            return taken == self.epoch_start
        return self._restart != "never" and taken % self._period == 0

    def set_lr(self, taken: int) -> None:
        """Set each group's lr to the schedule's, for the step that follows so many others."""
        if self.follows_schedule:
            factor = self._schedule.factor(taken + 1, self.horizon)
            for group, lr in zip(self.optimizer.param_groups, self._initial_lrs, strict=True):
                group["lr"] = lr * factor

    def _with_penalty(self, loss: torch.Tensor) -> torch.Tensor:
        """Add the term whose gradient `add_penalty` adds, or a line search would go astray."""
        if not self._penalty:
            return loss
        decayed = itertools.compress(self.parameters, self.decays)
        squares = (each.detach().abs().square().sum() for each in decayed if each.grad is not None)
        return loss + self._penalty / 2 * sum(squares)

    def _step_with_closure(self, evaluate: Evaluate, allowed: float) -> torch.Tensor:
        parameters = self.parameters
        start = [parameter.detach().clone() for parameter in parameters]
        losses: list[torch.Tensor] = []
        # Where the closure is optional, the optimizer may read `.grad`, call the closure, or do
        # both. So the gradient is taken first, and is not paid for twice if it is asked for again.
        prepared: list[torch.Tensor | None] = []
        if self.conventions.closure is Closure.OPTIONAL:
            losses.append(evaluate())
            prepared = [parameter.grad for parameter in parameters]
        else:
            self.zero_grad()

        may_skip = not self.conventions.fails_without_closure

        def closure() -> torch.Tensor:
            gradients = prepared.copy()
            prepared.clear()
            if gradients:
                is_at_start = all(map(torch.equal, parameters, start))
                # Then it does what `step()` would, whatever came before `super().step(closure)`.
                if may_skip and _is_called_by_torchs_step():
                    self.has_skipped_closure |= not is_at_start
                    return self._with_penalty(losses[0])
                if is_at_start:
                    if _keep_or_put_back(parameters, gradients):
                        return self._with_penalty(losses[0])
                    losses.clear()
            if len(losses) >= allowed:
                raise _BudgetSpent
            with torch.enable_grad():
                losses.append(evaluate())
            return self._with_penalty(losses[-1])

        try:
            if self.conventions.closure_by_name:
                self.optimizer.step(closure=closure)
            else:
                self.optimizer.step(closure)
            self.steps += 1
        except _BudgetSpent:
            # The parameters may be at a trial point of a line search.
            for parameter, value in zip(parameters, start, strict=True):
                parameter.detach().copy_(value)
        if not losses:
            raise InputError(
                "its `step` requires a closure but never calls it, so has no gradient."
            )
        self.evaluations += len(losses)
        return losses[0]


def _is_called_by_torchs_step() -> bool:
    """Tell whether the closure's caller is one of torch's steps, which need no closure."""
    frame = inspect.currentframe()
    assert frame
    assert frame.f_back
    caller = frame.f_back.f_back
    if not caller or caller.f_code.co_name != "step":
        return False
    module = caller.f_globals.get("__name__", "")
    return module.startswith("torch.optim.") and module != torch.optim.LBFGS.__module__


def _keep_or_put_back(parameters: list[torch.Tensor], gradients: list[torch.Tensor | None]) -> bool:
    """Leave the gradients as the optimizer has edited them, or undo its `zero_grad`.

    Returns False if they have been zeroed in place, and so must be taken again.
    """
    if all(parameter.grad is None for parameter in parameters):
        for parameter, gradient in zip(parameters, gradients, strict=True):
            parameter.grad = gradient
    return any(each.grad is not None and each.grad.to_dense().any() for each in parameters)
