"""Build a method's optimizer for a loop that is not nnag's.

Such a loop only calls `step`. So the method's schedule and its restarts are hooks on that.
"""

from typing import Any

import numpy as np
import torch

from nnag.errors import InputError
from nnag.methods.catalogue import METHODS
from nnag.methods.method import Method, Source
from nnag.methods.own import CodeKind, own_method
from nnag.methods.parameters import Setting, as_setting
from nnag.methods.reference import Reference
from nnag.methods.schedule import Schedule
from nnag.optim.building import SeveralOptimizers, build_optimizer
from nnag.scripts.channel import EXTRA_STEPS, LEEWAY, LENGTH, MOST_STEPS, OPTIMIZER, STEP, Channel
from nnag.scripts.code import MethodOfTrial, load

_STEPS_TAKEN = "nnag_steps"  # a key of the first parameter group, so that a `state_dict` has it


def usual_optimizer(model: torch.nn.Module) -> torch.optim.Optimizer:
    """Return the optimizer of a script that runs outside a sweep, and has none of its own."""
    return torch.optim.AdamW(_trained_weights(model).values())


def build_for_script(
    given: MethodOfTrial,
    model: torch.nn.Module,
    steps: int | None,
    steps_per_epoch: int | None,
    channel: Channel,
) -> Any:
    """Build the optimizer. If its setting needs a count that is not given, raise InputError."""
    method, setting = _method(given, channel), as_setting(given["setting"])
    smoothness, schedule = given["smoothness"], method.schedule(setting)
    if any(count is not None and count < 1 for count in (steps, steps_per_epoch)):
        raise InputError("`steps` and `steps_per_epoch` must be at least 1.")
    period = _restart_period(method.restart(setting), steps_per_epoch)
    length = min(filter(None, (period, steps)), default=None)
    schedule_needs_steps = schedule.schedule != "constant" or 0 < schedule.warmup < 1
    rule_needs_steps = not period and _depends_on_length(method, setting, smoothness)
    if not steps and schedule_needs_steps:
        raise _needs_steps("Its `schedule` or `warmup`")
    if not steps and rule_needs_steps:
        raise _needs_steps("Its rule")

    call = method.optimizer_call(setting, smoothness, length)
    extras = method.extras(setting)
    built = build_optimizer(call, method.conventions(), extras, model, _trained_weights(model))
    if built.penalty:
        raise InputError(
            f"{method.name} has no weight decay of its own, and a script's loop adds none. Give "
            "its entry `training.weight_decay: 0`, or give it an argument `weight_decay`."
        )
    optimizer = built.optimizer
    if schedule_needs_steps or rule_needs_steps:
        channel.note_use(LENGTH)
    else:
        steps = None  # on which no step depends
    for each in optimizer.optimizers if isinstance(optimizer, SeveralOptimizers) else [optimizer]:
        _add_hooks(each, schedule, steps, period, channel)
    channel.note_use(OPTIMIZER)
    return optimizer


def _trained_weights(model: torch.nn.Module) -> dict[str, torch.Tensor]:
    if not isinstance(model, torch.nn.Module):
        raise InputError(f"`optimizer` takes the model itself, and got a {type(model).__name__}.")
    return {name: weight for name, weight in model.named_parameters() if weight.requires_grad}


def _method(given: MethodOfTrial, channel: Channel) -> Method:
    if not (given["kind"] and given["code"]):
        return METHODS[given["name"]]
    reference = Reference(given["name"], load(given["code"], given["folder"], channel))
    return own_method(CodeKind(given["kind"]), reference, Source.MINIBATCH)


def _restart_period(restart: int | str, steps_per_epoch: int | None) -> int | None:
    if restart == "epoch" and not steps_per_epoch:
        raise InputError(
            "`restart: epoch` needs the length of an epoch. Call `optimizer(model, "
            "steps_per_epoch=N)`, or give `restart` as a number of steps."
        )
    if isinstance(restart, str):
        return steps_per_epoch if restart == "epoch" else None
    return restart


def _needs_steps(what: str) -> InputError:
    return InputError(
        f"This trial's optimizer cannot be built. {what} depends on the length of the run, so call "
        "`optimizer(model, steps=N)`, where N counts the script's calls of `step`."
    )


def _depends_on_length(method: Method, setting: Setting, smoothness: float) -> bool:
    """Tell whether a rule's first steps differ between a short run and a long one."""
    if method.optimizer:
        return False
    k = np.arange(1, 513)
    short, long = (method.factors(setting, smoothness, steps).at(k) for steps in (512, 4096))
    return not np.allclose(short, long, rtol=1e-9, atol=0, equal_nan=True)


def _add_hooks(
    optimizer: Any, schedule: Schedule, steps: int | None, period: int | None, channel: Channel
) -> None:
    is_plain = schedule.is_constant and not period and not steps
    try:
        optimizer.register_step_post_hook(lambda *_: channel.note_use(STEP))
    except AttributeError:  # a wrapper, which has not set itself up as one of torch's optimizers
        if not is_plain:
            raise InputError(
                "This optimizer takes no hooks on its `step`, which `schedule` and `warmup` need "
                "in a script. Remove them, and give the script a scheduler."
            ) from None
        channel.note_use(STEP)
    if is_plain:
        return
    if not schedule.is_constant and any("lr" not in group for group in optimizer.param_groups):
        raise InputError("It has no `lr` for `schedule` or `warmup` to change. Remove them.")
    hooks = _StepHooks(schedule, steps, period, channel)
    optimizer.register_step_pre_hook(hooks.before)
    optimizer.register_step_post_hook(hooks.after)


class _StepHooks:
    """Counts an optimizer's steps, restarts it, and scales its `lr` for the length of each step.

    Between steps `lr` is as the script has left it, so a scheduler of its own works on top.
    """

    def __init__(
        self, schedule: Schedule, steps: int | None, period: int | None, channel: Channel
    ) -> None:
        self._channel = channel
        self._schedule = schedule
        self._steps = steps
        self._period = period
        self._scripts_lrs: list[Any] = []
        self._depth = 0  # torch runs the hooks again where a subclass calls `super().step()`

    def before(self, optimizer: Any, *_: object) -> None:
        self._depth += 1
        if self._depth > 1:
            return
        taken = optimizer.param_groups[0].get(_STEPS_TAKEN, 0)
        if self._period and taken % self._period == 0:
            optimizer.restart()
        if not self._schedule.is_constant:
            steps = self._steps or taken + 1
            factor = self._schedule.factor(min(taken + 1, steps), steps)
            self._scripts_lrs = [group["lr"] for group in optimizer.param_groups]
            for group in optimizer.param_groups:
                group["lr"] = group["lr"] * factor

    def after(self, optimizer: Any, *_: object) -> None:
        self._depth -= 1
        if self._depth:
            return
        for group, lr in zip(optimizer.param_groups, self._scripts_lrs, strict=False):
            group["lr"] = lr
        first = optimizer.param_groups[0]
        taken = first[_STEPS_TAKEN] = first.get(_STEPS_TAKEN, 0) + 1
        if self._steps and taken >= (1 - LEEWAY) * self._steps:
            self._channel.note_use(MOST_STEPS)
        if self._steps and taken > (1 + LEEWAY) * self._steps:
            self._channel.note_use(EXTRA_STEPS)
