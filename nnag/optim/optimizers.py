"""NNAG, the modified NNAG, NAG and any other (r, h, w) rule as torch optimizers."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from itertools import chain
from typing import Any, ClassVar, TypeAlias

import numpy as np
import torch
from torch.optim.optimizer import Optimizer, ParamsT, StateDict

from nnag.methods.builtin import nag, nnag
from nnag.methods.parameters import PARAMETERS, Parameter, not_negative
from nnag.methods.rule import Factors, Formula, Rule
from nnag.optim.coefficients import BLOCK, coefficients_at
from nnag.optim.precision import HALF_TYPES
from nnag.optim.upgrades import upgrade_optimizer

_Group: TypeAlias = dict[str, Any]  # torch's: "params", and the options for them
_Member: TypeAlias = tuple[torch.Tensor, torch.Tensor, dict[str, Any]]  # x, g and the state


class _Recurrence(Optimizer):
    """The recurrence of `nnag.methods.rule`. A parameter's state is v, k and the pending w.

    For a parameter of 16 bits, v is in float32, and so is the `remainder` that rounding took off x.
    """

    _names: ClassVar[tuple[str, ...]] = ()  # the options of a group, beside lr and weight_decay
    _other_names: ClassVar[tuple[str, ...]] = ()  # more options, which the rule does not read
    _lr: ClassVar[Parameter] = not_negative("a factor on the gradient's weights h and w")

    def add_param_group(self, param_group: _Group) -> None:
        """Add a group of parameters. An option without a meaning raises ValueError."""
        for name in (*self._names, *self._other_names, "weight_decay"):
            value = float(param_group.get(name, self.defaults[name]))
            param_group[name] = PARAMETERS[name].checked(name, value)
        lr = param_group.get("lr", self.defaults["lr"])
        checked = self._lr.checked("lr", float(lr))
        # A tensor stays one, since its owner may change it in place.
        param_group["lr"] = lr if isinstance(lr, torch.Tensor) else checked
        super().add_param_group(param_group)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        upgrade_optimizer(self)

    def load_state_dict(self, state_dict: StateDict) -> None:
        """Go on from a `state_dict`. The state of a 16-bit parameter stays in float32."""
        seen: list[StateDict] = []  # as the user's own hooks leave it
        with self.register_load_state_dict_pre_hook(lambda _, given: seen.append(given)):
            super().load_state_dict(state_dict)
        keys = chain.from_iterable(group["params"] for group in seen[0]["param_groups"])
        parameters = chain.from_iterable(group["params"] for group in self.param_groups)
        for key, parameter in zip(keys, parameters, strict=True):
            saved = seen[0]["state"].get(key, {})
            if parameter.dtype in HALF_TYPES:
                for name in saved.keys() & {"v", "remainder", "mean_square"}:
                    exact = saved[name].to(parameter.device, torch.float32, copy=True)
                    self.state[parameter][name] = exact

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step. A parameter without a gradient keeps its value and its counter."""
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.set_grad_enabled(False):  # cheaper than no_grad, which a small step notices
            for group in self.param_groups:
                self._step_group(group)
        return loss

    def restart(self) -> None:
        """Start the step sizes again from k = 1, keeping v and the update that is due to it."""
        for state in self.state.values():
            if state:
                state["step"] = 0

    def _first_w(self, group: _Group) -> float:
        """Return the w that is pending before the first step."""
        return 0.0

    def _factors(self, group: _Group, k: int) -> list[float]:
        """Return the mix, the step and w at step k."""
        raise NotImplementedError

    def _gradient_factor(self, group: _Group) -> float:
        return float(group["lr"])

    def _directions(
        self, group: _Group, g: list[torch.Tensor], states: list[dict[str, Any]]
    ) -> list[torch.Tensor]:
        """Return what the recurrence takes in place of the gradients."""
        return g

    def _step_group(self, group: _Group) -> None:
        in_step: dict[tuple[int, float, bool], list[_Member]] = defaultdict(list)
        for parameter in group["params"]:
            if (gradient := parameter.grad) is None:
                continue
            state = self.state[parameter]
            if not state:
                state.update(step=0, pending=self._first_w(group), v=parameter.clone())
            key = state["step"], state["pending"], parameter.dtype in HALF_TYPES
            in_step[key].append((parameter, gradient, state))
        for (taken, pending, is_half), members in in_step.items():
            self._update(group, members, taken + 1, pending, is_half)

    def _update(
        self, group: _Group, members: list[_Member], k: int, pending: float, is_half: bool
    ) -> None:
        mix, step, w = self._factors(group, k)
        lr = self._gradient_factor(group)
        parameters, g, states = map(list, zip(*members, strict=True))
        x = _unrounded(parameters, states) if is_half else parameters
        v = [state["v"] for state in states]
        if group["weight_decay"]:
            decayed = list(torch._foreach_mul(x, group["weight_decay"]))
            torch._foreach_add_(decayed, g)
            g = decayed
        g = self._directions(group, g, states)
        torch._foreach_add_(v, g, alpha=-lr * pending)
        torch._foreach_lerp_(x, v, mix)
        torch._foreach_add_(x, g, alpha=-lr * step)
        if is_half:
            torch._foreach_copy_(parameters, x)
            torch._foreach_sub_(x, parameters)
        for state in states:
            state["step"], state["pending"] = k, w


def _unrounded(parameters: list[torch.Tensor], states: list[dict[str, Any]]) -> list[torch.Tensor]:
    """Add each parameter to its remainder, in place, which gives x in float32.

    A stored copy of x would undo whatever the user does to a parameter between steps.
    """
    for state in states:
        if "remainder" not in state:
            state["v"] = state["v"].float()
            state["remainder"] = torch.zeros_like(state["v"])
    x = [state["remainder"] for state in states]
    torch._foreach_add_(x, parameters)
    return x


class _BuiltInRule(_Recurrence):
    """A rule whose parameters are the options of each group, where a user may change them."""

    _rule: ClassVar[Rule]

    def _factors(self, group: _Group, k: int) -> list[float]:
        values = tuple([float(group[name]) for name in self._names])
        r, h, w = coefficients_at(self._rule, self._names, values, k)
        return [r / (1 + r), h / (1 + r), w]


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
        lr: A factor on h and w, as for `NNAG`. It is apart from any `lr` in `keywords`.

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
        lr: float | torch.Tensor = 1.0,
    ) -> None:
        super().__init__(params, {"weight_decay": weight_decay, "w0": w0, "lr": lr})
        self._table = Factors(Rule(rule), dict(keywords or {}), smoothness, steps or BLOCK)

    def __getstate__(self) -> dict[str, object]:
        # torch's own leaves out every attribute that a subclass adds.
        return super().__getstate__() | {"_table": self._table}

    def _first_w(self, group: _Group) -> float:
        return group["w0"]

    def _factors(self, group: _Group, k: int) -> list[float]:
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
        lr: A factor on g in both lines, for torch's schedulers. Step k uses its own lr in both.
            At 0 the gradient has no effect, but x still moves towards v.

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
        lr: float | torch.Tensor = 1.0,
    ) -> None:
        setting = {"c": c, "alpha": alpha, "beta": beta, "smoothness": smoothness}
        super().__init__(params, setting | {"weight_decay": weight_decay, "lr": lr})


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
        lr: float | torch.Tensor = 1.0,
    ) -> None:
        setting = {"c": c, "alpha": alpha, "smoothness": smoothness}
        super().__init__(params, setting | {"weight_decay": weight_decay, "lr": lr})


class NAG(_Recurrence):
    """Nesterov's accelerated gradient with momentum k/(k + 3), as in the paper's section 3.

        v ← v − lr (k + 1)/2 · g
        x ← (x + 2/k · v − lr g) / (1 + 2/k)

    Theorem 3.1 asks for exact gradients and lr ≤ 1/L. Here lr is the rule's own parameter, as c is
    NNAG's, so under a scheduler the first line has the lr of the step before.
    """

    _lr = PARAMETERS["lr"]

    def __init__(
        self, params: ParamsT, lr: float | torch.Tensor, weight_decay: float = 0.0
    ) -> None:
        super().__init__(params, {"lr": lr, "weight_decay": weight_decay})

    def _first_w(self, group: _Group) -> float:
        return self._factors(group, 0)[2]

    def _factors(self, group: _Group, k: int) -> list[float]:
        # h and w are proportional to lr, so one table serves a whole schedule.
        r, h, w = coefficients_at(nag.RULE, ("lr",), (1.0,), k)
        lr = float(group["lr"])
        return [r / (1 + r), lr * h / (1 + r), lr * w]

    def _gradient_factor(self, group: _Group) -> float:
        return 1.0
