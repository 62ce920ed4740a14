"""NNAG, the modified NNAG and NAG as torch optimizers."""

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import torch
from torch.optim.optimizer import Optimizer, ParamsT

from nnag.methods import rules
from nnag.methods.parameters import checked

_BLOCK = 512


@lru_cache(maxsize=256)
def _factor_block(
    rule: rules.Rule, names: tuple[str, ...], values: tuple[float, ...], block: int
) -> list[list[float]]:
    """A NumPy call costs as much as a small model's step, so factors come in blocks."""
    setting = dict(zip(names, values, strict=True))
    k = np.arange(block * _BLOCK, (block + 1) * _BLOCK, dtype=float)
    return rule.factors(k, setting, setting.get("smoothness", 1.0)).T.tolist()


class RuleOptimizer(Optimizer):
    """The shared recurrence. A parameter's state is v, its `step` k and the pending w."""

    _rule: ClassVar[rules.Rule]
    _names: ClassVar[tuple[str, ...]]

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        for name in (*self._names, "weight_decay"):
            param_group[name] = checked(name, float(param_group.get(name, self.defaults[name])))
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. A parameter without a gradient keeps its value and its counter."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for group in self.param_groups:
            in_step: dict[tuple[int, float], list[tuple[torch.Tensor, Any]]] = defaultdict(list)
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                state = self.state[parameter]
                if not state:
                    state.update(step=0, pending=self._factors(group, 0)[2], v=parameter.clone())
                in_step[state["step"], state["pending"]].append((parameter, state))
            for (taken, pending), members in in_step.items():
                self._update(group, members, taken + 1, pending)
        return loss

    def restart(self) -> None:
        """Start the step sizes again from k = 1, keeping v and the update that is due to it."""
        for state in self.state.values():
            if state:
                state["step"] = 0

    def _factors(self, group: dict[str, Any], k: int) -> list[float]:
        values = tuple([float(group[name]) for name in self._names])
        return _factor_block(self._rule, self._names, values, k // _BLOCK)[k % _BLOCK]

    def _update(
        self, group: dict[str, Any], members: list[tuple[Any, Any]], k: int, pending: float
    ) -> None:
        mix, step, w = self._factors(group, k)
        x = [parameter for parameter, _ in members]
        v = [state["v"] for _, state in members]
        g = [parameter.grad for parameter in x]
        if group["weight_decay"]:
            decayed = list(torch._foreach_mul(x, group["weight_decay"]))
            torch._foreach_add_(decayed, g)
            g = decayed
        torch._foreach_add_(v, g, alpha=-pending)
        torch._foreach_lerp_(x, v, mix)
        torch._foreach_add_(x, g, alpha=-step)
        for _, state in members:
            state["step"], state["pending"] = k, w


class NNAG(RuleOptimizer):
    """Nesterov's method for noisy gradients.

    With b = beta/√L, s_k = c/k^alpha and t_k = s_1 + … + s_k, step k takes

        v ← v − s_{k-1} (t_{k-1} + 2b)/2 · g
        x ← (x + 2 s_k/t_k · v − b s_k g) / (1 + 2 s_k/t_k)

    Args:
        params: Parameters, or groups of them, as for any torch optimizer.
        c: The scale of the steps. The theorem asks for c ≤ 1/√L.
        alpha: Their decay. The theorem asks for 3/4 ≤ alpha < 1.
        beta: The weight of the gradient step. The theorem asks for beta ≥ 2.
        smoothness: L. The iterates depend on it only through b.
        weight_decay: Adds weight_decay · x to the gradient.

    Example:
        >>> x = torch.ones(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = NNAG([x], c=0.5, alpha=0.75, beta=2, smoothness=4)
        >>> (2 * x[0] ** 2 + x[1] ** 2 / 2).backward()
        >>> optimizer.step()
        >>> [round(value, 4) for value in x.tolist()]
        [0.3333, 0.8333]

    Reference:
        Maskan, Zygalakis and Yurtsever, "A Variational Perspective on High-Resolution ODEs",
        NeurIPS 2023, section 5.
    """

    _rule = rules.NNAG
    _names = ("c", "alpha", "beta", "smoothness")

    def __init__(
        self,
        params: ParamsT,
        c: float,
        alpha: float = 0.75,
        beta: float = 2.0,
        smoothness: float = 1.0,
        weight_decay: float = 0.0,
    ) -> None:
        setting = {"c": c, "alpha": alpha, "beta": beta, "smoothness": smoothness}
        super().__init__(params, setting | {"weight_decay": weight_decay})


class ModifiedNNAG(RuleOptimizer):
    """The variant of NNAG in the paper's Theorem 5.2, which has no beta.

        v ← v − s_{k-1} (t_{k-1} + 2 s_{k-1})/2 · g
        x ← (x + 2 s_k/t_k · v − s_k/√L · g) / (1 + 2 s_k/t_k)

    The arguments are those of `NNAG`.
    """

    _rule = rules.MODIFIED_NNAG
    _names = ("c", "alpha", "smoothness")

    def __init__(
        self,
        params: ParamsT,
        c: float,
        alpha: float = 0.75,
        smoothness: float = 1.0,
        weight_decay: float = 0.0,
    ) -> None:
        setting = {"c": c, "alpha": alpha, "smoothness": smoothness}
        super().__init__(params, setting | {"weight_decay": weight_decay})


class NAG(RuleOptimizer):
    """Nesterov's accelerated gradient with momentum k/(k + 3), as in the paper's section 3.

        v ← v − lr (k + 1)/2 · g
        x ← (x + 2/k · v − lr g) / (1 + 2/k)

    Theorem 3.1 asks for exact gradients and lr ≤ 1/L.
    """

    _rule = rules.NAG
    _names = ("lr",)

    def __init__(self, params: ParamsT, lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})
