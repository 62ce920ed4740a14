"""The steps of several models' optimizers at once, on weights with a row for each model.

Each model keeps its own optimizer. That supplies its coefficients and holds its state, so a model
can leave a stack at any mark, to be saved or to go on alone.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import torch
from typing_extensions import override

from nnag.optim.loop import OptimizerLoop
from nnag.optim.nnag_adam import NNAGAdam
from nnag.optim.optimizers import NAG, NNAG, ModifiedNNAG, RuleOptimizer

_Group: TypeAlias = dict[str, Any]
_STEPS_IN_A_TABLE = 4096  # their coefficients go to the device in one copy


def as_parts(row: torch.Tensor, like: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """Views of a row of weights, or of several rows, in the shapes of these parameters."""
    parts = row.split([each.numel() for each in like], dim=-1)
    return [
        part.view((*row.shape[:-1], *each.shape)) for part, each in zip(parts, like, strict=True)
    ]


def as_row(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """The reverse of `as_parts`, for one model."""
    return torch.cat([each.detach().reshape(-1) for each in tensors])


def stacked_update(
    loops: Sequence[OptimizerLoop], x: torch.Tensor, *, replaces_fused: bool = False
) -> "StackedUpdate | None":
    """Return the update of these loops as one, or None if they must each take their own steps.

    With `replaces_fused`, it also stands in for fused kernels, which would serve one model each.
    """
    if not loops[0].has_plain_groups:
        return None
    kind = type(loops[0].optimizer)
    groups = [loop.optimizer.param_groups[0] for loop in loops]

    def has(*options: str) -> bool:
        return any(group.get(name) for group in groups for name in options)

    if kind in (NNAG, ModifiedNNAG, NAG, RuleOptimizer, NNAGAdam):
        return _Recurrence(loops, x)
    if has("maximize", "differentiable", "capturable") or (has("fused") and not replaces_fused):
        return None
    if kind is torch.optim.SGD and not has("dampening"):
        return _Sgd(loops, x)
    if kind in (torch.optim.Adam, torch.optim.AdamW) and not has("amsgrad"):
        return _Adam(loops, x)
    return None


class StackedUpdate(ABC):
    """From its making until `finish`, the optimizers' tensors are views of the stacked ones."""

    def __init__(self, loops: Sequence[OptimizerLoop], x: torch.Tensor) -> None:
        self._loops, self._x = loops, x
        self._groups = [loop.optimizer.param_groups[0] for loop in loops]
        self._stacked: list[str] = []
        self._decays = any(group["weight_decay"] for group in self._groups)
        self._decayed = None  # for each weight, if `no_decay` exempts some
        if not all(loops[0].decays):
            pairs = zip(loops[0].parameters, loops[0].decays, strict=True)
            self._decayed = as_row([torch.full_like(each, decays) for each, decays in pairs]).bool()
        self._weight_decay = self._where_decayed(self._column(lambda group: group["weight_decay"]))

    def prepare(self, steps: int) -> None:
        """Get ready for the loops' next so many steps, all of which lie in one epoch."""
        self._coefficients = self._tables(self._loops[0].steps, steps)

    def step(self, g: torch.Tensor) -> None:
        """Move x by the gradients, which it may overwrite."""
        self._update(g, *next(self._coefficients))

    def finish(self) -> None:
        """Give each optimizer tensors of its own again. A checkpoint would hold all of a view's."""
        for loop in self._loops:
            for state in loop.optimizer.state.values():
                state.update({name: state[name].clone() for name in self._stacked if name in state})

    @abstractmethod
    def _plan(self, loop: OptimizerLoop, steps: range) -> list[Sequence[float]]:
        """One optimizer's coefficients for these planned steps. It counts them as taken."""

    @abstractmethod
    def _update(self, g: torch.Tensor, *coefficients: torch.Tensor) -> None: ...

    def _tables(self, taken: int, steps: int) -> Iterator[Sequence[torch.Tensor]]:
        end = taken + steps
        for first in range(taken, end, _STEPS_IN_A_TABLE):
            some = range(first, min(first + _STEPS_IN_A_TABLE, end))
            table = torch.from_numpy(np.array([self._plan(loop, some) for loop in self._loops]))
            by_step = table.permute(1, 2, 0)[..., None].contiguous()
            yield from (row.unbind() for row in by_step.to(self._x.device, self._x.dtype))

    def _column(self, value_of: Callable[[_Group], float]) -> torch.Tensor:
        values = [[float(value_of(group))] for group in self._groups]
        return torch.tensor(values, dtype=self._x.dtype, device=self._x.device)

    def _where_decayed(self, column: torch.Tensor, elsewhere: float = 0.0) -> torch.Tensor:
        return column if self._decayed is None else torch.where(self._decayed, column, elsewhere)

    def _stack(self, name: str, initial: torch.Tensor) -> torch.Tensor:
        """A part of the state. Its rows start as those of `initial` where there is none yet."""
        self._stacked.append(name)
        for loop, row in zip(self._loops, initial, strict=True):
            parameters = loop.parameters
            for parameter, view in zip(parameters, as_parts(row, parameters), strict=True):
                state = loop.optimizer.state[parameter]
                state[name] = view.copy_(state[name]) if state.get(name) is not None else view
        return initial


class _Recurrence(StackedUpdate):
    """`nnag.optim.optimizers`, and NNAG with Adam's scaling."""

    def __init__(self, loops: Sequence[OptimizerLoop], x: torch.Tensor) -> None:
        super().__init__(loops, x)
        self._v = self._stack("v", x.clone())
        self._is_scaled = isinstance(loops[0].optimizer, NNAGAdam)
        if self._is_scaled:
            self._mean_square = self._stack("mean_square", torch.zeros_like(x))
            self._forgetting = self._column(lambda group: 1 - group["beta2"])
            self._eps = self._column(lambda group: group["eps"])

    @override
    def _plan(self, loop: OptimizerLoop, steps: range) -> list[Sequence[float]]:
        optimizer, rows = loop.optimizer, list[Sequence[float]]()
        group, state = optimizer.param_groups[0], next(iter(optimizer.state.values()))
        k, squares = state.get("step", 0), state.get("squares", 0)
        pending = state.get("pending", optimizer._first_w(group))
        for taken in steps:
            loop.set_lr(taken)
            k, squares = 1 if loop.restarts_after(taken) else k + 1, squares + 1
            (mix, step, w), lr = optimizer._factors(group, k), optimizer._gradient_factor(group)
            correction = 1 - group["beta2"] ** squares if self._is_scaled else 1.0
            rows.append((-lr * pending, mix, -lr * step, correction))
            pending = w
        for state in optimizer.state.values():
            state.update({"squares": squares} if self._is_scaled else {}, step=k, pending=pending)
        return rows

    @override
    def _update(self, g: torch.Tensor, *coefficients: torch.Tensor) -> None:
        on_v, mix, on_x, correction = coefficients
        if self._decays:
            g.addcmul_(self._x, self._weight_decay)
        if self._is_scaled:
            self._mean_square.lerp_(g * g, self._forgetting)
            g.div_((self._mean_square / correction).sqrt_().add_(self._eps))
        self._v.addcmul_(g, on_v)
        self._x.lerp_(self._v, mix).addcmul_(g, on_x)


class _Sgd(StackedUpdate):
    """`torch.optim.SGD`, with or without momentum."""

    def __init__(self, loops: Sequence[OptimizerLoop], x: torch.Tensor) -> None:
        super().__init__(loops, x)
        self._velocity = None
        if any(group["momentum"] for group in self._groups):
            self._velocity = self._stack("momentum_buffer", torch.zeros_like(x))
            self._momentum = self._column(lambda group: group["momentum"])

    @override
    def _plan(self, loop: OptimizerLoop, steps: range) -> list[Sequence[float]]:
        group, rows = loop.optimizer.param_groups[0], list[Sequence[float]]()
        for taken in steps:
            loop.set_lr(taken)
            lr = float(group["lr"])
            # The weights on g and on the velocity. Without momentum, the velocity is g.
            rows.append((-lr, -lr * group["momentum"]) if group["nesterov"] else (0.0, -lr))
        return rows

    @override
    def _update(self, g: torch.Tensor, *coefficients: torch.Tensor) -> None:
        on_g, on_velocity = coefficients
        if self._decays:
            g.addcmul_(self._x, self._weight_decay)
        if self._velocity is None:
            self._x.addcmul_(g, on_velocity)
            return
        torch.addcmul(g, self._velocity, self._momentum, out=self._velocity)
        self._x.addcmul_(g, on_g).addcmul_(self._velocity, on_velocity)


class _Adam(StackedUpdate):
    """`torch.optim.Adam` and `AdamW`."""

    def __init__(self, loops: Sequence[OptimizerLoop], x: torch.Tensor) -> None:
        super().__init__(loops, x)
        self._mean = self._stack("exp_avg", torch.zeros_like(x))
        self._mean_square = self._stack("exp_avg_sq", torch.zeros_like(x))
        self._forgetting = (
            self._column(lambda group: 1 - group["betas"][0]),
            self._column(lambda group: 1 - group["betas"][1]),
        )
        self._eps = self._column(lambda group: group["eps"])
        coupled = self._column(lambda group: 0 if _is_adamw(group) else group["weight_decay"])
        self._coupled = self._where_decayed(coupled)
        self._couples = any(
            group["weight_decay"] and not _is_adamw(group) for group in self._groups
        )

    @override
    def _plan(self, loop: OptimizerLoop, steps: range) -> list[Sequence[float]]:
        optimizer, rows = loop.optimizer, list[Sequence[float]]()
        group, state = optimizer.param_groups[0], next(iter(optimizer.state.values()))
        first, second = map(float, group["betas"])
        decay = group["weight_decay"] if _is_adamw(group) else 0.0
        before = int(state.get("step", 0))
        for count, taken in enumerate(steps, start=before + 1):
            loop.set_lr(taken)
            lr = float(group["lr"])
            rows.append((1 - lr * decay, -lr / (1 - first**count), (1 - second**count) ** 0.5))
        # As torch's own step wants the count, should the model go on alone.
        device, dtype = (self._x.device, torch.float32) if group["fused"] else ("cpu", None)
        for state in optimizer.state.values():
            state["step"] = torch.full((), float(before + len(steps)), dtype=dtype, device=device)
        return rows

    @override
    def _update(self, g: torch.Tensor, *coefficients: torch.Tensor) -> None:
        shrink, size, correction = coefficients
        if self._couples:
            g.addcmul_(self._x, self._coupled)
        if self._decays:
            self._x.mul_(self._where_decayed(shrink, elsewhere=1.0))
        self._mean.lerp_(g, self._forgetting[0])
        self._mean_square.lerp_(g.square_(), self._forgetting[1])
        root = torch.sqrt(self._mean_square, out=g).div_(correction).add_(self._eps)
        self._x.addcmul_(torch.div(self._mean, root, out=g), size)


def _is_adamw(group: _Group) -> bool:
    return group["decoupled_weight_decay"]
