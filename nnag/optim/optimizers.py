"""NNAG, the modified NNAG, NAG and any other (r, h, w) rule as torch optimizers."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, ClassVar, TypeAlias

import numpy as np
import torch
from torch.optim.optimizer import Optimizer, ParamsT

from nnag.methods.builtin import nag, nnag
from nnag.methods.parameters import PARAMETERS
from nnag.methods.rule import Factors, Formula, Rule

_Group: TypeAlias = dict[str, Any]  # torch's: "params", and the options for them
_BLOCK = 512


class _Recurrence(Optimizer):
    """The recurrence of `nnag.methods.rule`. A parameter's state is v, k and the pending w."""

    _names: ClassVar[tuple[str, ...]] = ()  # the options that a group has, beside weight_decay

    def add_param_group(self, param_group: _Group) -> None:
        """As for any torch optimizer, but an option without a meaning raises ValueError."""
        for name in (*self._names, "weight_decay"):
            value = float(param_group.get(name, self.defaults[name]))
            param_group[name] = PARAMETERS[name].checked(name, value)
        super().add_param_group(param_group)

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. A parameter without a gradient keeps its value and its counter."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        for group in self.param_groups:
            in_step: dict[tuple[int, float], list[torch.Tensor]] = defaultdict(list)
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                state = self.state[parameter]
                if not state:
                    state.update(step=0, pending=self._factors(group, 0)[2], v=parameter.clone())
                in_step[state["step"], state["pending"]].append(parameter)
            for (taken, pending), parameters in in_step.items():
                self._update(group, parameters, taken + 1, pending)
        return loss

    def restart(self) -> None:
        """Start the step sizes again from k = 1, keeping v and the update that is due to it."""
        for state in self.state.values():
            if state:
                state["step"] = 0

    def _factors(self, group: _Group, k: int) -> list[float]:
        """The mix, the step and w at step k."""
        raise NotImplementedError

    def _update(self, group: _Group, x: list[torch.Tensor], k: int, pending: float) -> None:
        mix, step, w = self._factors(group, k)
        states = [self.state[parameter] for parameter in x]
        v = [state["v"] for state in states]
        g = [parameter.grad for parameter in x if parameter.grad is not None]
        if group["weight_decay"]:
            decayed = list(torch._foreach_mul(x, group["weight_decay"]))
            torch._foreach_add_(decayed, g)
            g = decayed
        torch._foreach_add_(v, g, alpha=-pending)
        torch._foreach_lerp_(x, v, mix)
        torch._foreach_add_(x, g, alpha=-step)
        for state in states:
            state["step"], state["pending"] = k, w


class _BuiltInRule(_Recurrence):
    """A rule whose parameters are the options of each group, where a user may change them."""

    _rule: ClassVar[Rule]

    def _factors(self, group: _Group, k: int) -> list[float]:
        values = tuple([float(group[name]) for name in self._names])
        return _factor_block(self._rule, self._names, values, k // _BLOCK)[k % _BLOCK]


@lru_cache(maxsize=256)
def _factor_block(
    rule: Rule, names: tuple[str, ...], values: tuple[float, ...], block: int
) -> list[list[float]]:
    """A NumPy call costs as much as a small model's step, so factors come in blocks."""
    keywords = dict(zip(names, values, strict=True))
    smoothness = keywords.pop("smoothness", 1.0)
    k = np.arange(block * _BLOCK, (block + 1) * _BLOCK)
    return Factors(rule, keywords, smoothness).at(k).T.tolist()


class RuleOptimizer(_Recurrence):
    """Your own (r, h, w) rule as a torch optimizer. Step k takes

        v ← v − w_{k-1} g
        x ← (x + r_k v − h_k g) / (1 + r_k)

    Args:
        params: Parameters, or groups of them, as for any torch optimizer.
        rule: Called as `rule(k, smoothness, **keywords)` with k = 1, 2, … as an array of floats.
            It returns r, h and w, each a number or an array as long as k.
        keywords: The rule's own parameters.
        smoothness: L.
        steps: The last k, for a rule that depends on it. Past it, the rule is called again with
            an array of twice the length.
        weight_decay: Adds weight_decay · x to the gradient.
        w0: The w that the first step applies.

    Example:
        >>> def descent(k, L, size):
        ...     return 0, size / (L * k), 0
        >>> x = torch.ones(1, requires_grad=True)
        >>> optimizer = RuleOptimizer([x], descent, {"size": 0.5}, smoothness=2)
        >>> (x**2).backward()
        >>> optimizer.step()
        >>> x.item()
        0.5
    """

    def __init__(
        self,
        params: ParamsT,
        rule: Formula,
        keywords: Mapping[str, object] | None = None,
        smoothness: float = 1.0,
        steps: int | None = None,
        weight_decay: float = 0.0,
        w0: float = 0.0,
    ) -> None:
        super().__init__(params, {"weight_decay": weight_decay, "w0": w0})
        self._table = Factors(Rule(rule), dict(keywords or {}), smoothness, steps or _BLOCK)

    def __getstate__(self) -> dict[str, object]:
        # torch's own leaves out every attribute that a subclass adds.
        return super().__getstate__() | {"_table": self._table}

    def _factors(self, group: _Group, k: int) -> list[float]:
        if k == 0:
            return [0.0, 0.0, group["w0"]]
        return self._table.at(np.array([k]))[:, 0].tolist()


class NNAG(_BuiltInRule):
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

    _rule = nnag.RULE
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


class ModifiedNNAG(_BuiltInRule):
    """The variant of NNAG in the paper's Theorem 5.2, which has no beta.

        v ← v − s_{k-1} (t_{k-1} + 2 s_{k-1})/2 · g
        x ← (x + 2 s_k/t_k · v − s_k/√L · g) / (1 + 2 s_k/t_k)

    The arguments are those of `NNAG`.
    """

    _rule = nnag.MODIFIED_RULE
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


class NAG(_BuiltInRule):
    """Nesterov's accelerated gradient with momentum k/(k + 3), as in the paper's section 3.

        v ← v − lr (k + 1)/2 · g
        x ← (x + 2/k · v − lr g) / (1 + 2/k)

    Theorem 3.1 asks for exact gradients and lr ≤ 1/L.
    """

    _rule = nag.RULE
    _names = ("lr",)

    def __init__(self, params: ParamsT, lr: float, weight_decay: float = 0.0) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})
