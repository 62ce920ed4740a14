"""NNAG's recurrence on a gradient that is scaled by Adam's second moment."""

from typing import Any

import torch
from torch.optim.optimizer import ParamsT

from nnag.methods.builtin import nnag
from nnag.optim.optimizers import _BuiltInRule, _Group
from nnag.optim.precision import as_real


class NNAGAdam(_BuiltInRule):
    """NNAG with a step size for each coordinate. The design is nnag's own, and has no theorem.

    The n-th step updates Adam's running mean of the squared gradient,

        m ← beta2 m + (1 − beta2) g²

    and then takes the step of `NNAG` with g / (√(m / (1 − beta2^n)) + eps) in place of g. There
    is no running mean of g itself, since v already carries the momentum. `restart` keeps m and n.

    Args:
        params: Parameters, or groups of them, as for any torch optimizer.
        c: The scale of the steps s_k = c/k^alpha.
        alpha: Their decay. At 1/2, the step of v settles at c² for each coordinate.
        beta: The weight of the gradient step. The first moves each coordinate by c·b/3.
        smoothness: L. The iterates depend on it only through b = beta/√L.
        weight_decay: Adds weight_decay · x to the gradient before it is scaled, as `Adam` does.
        lr: A factor on the scaled gradient, for torch's schedulers.
        beta2: The decay of m.
        eps: Keeps the divisor above 0.

    Example:
        >>> x = torch.ones(2, dtype=torch.float64, requires_grad=True)
        >>> optimizer = NNAGAdam([x], c=0.1, beta=3)
        >>> (100 * x[0] ** 2 + x[1] ** 2).backward()
        >>> optimizer.step()
        >>> [round(value, 4) for value in x.tolist()]
        [0.9, 0.9]

    Reference:
        Kingma and Ba, "Adam: A Method for Stochastic Optimization", ICLR 2015, for the scaling.
    """

    _rule = nnag.RULE
    _names = ("c", "alpha", "beta", "smoothness")
    _other_names = ("beta2", "eps")

    def __init__(
        self,
        params: ParamsT,
        c: float,
        alpha: float = 0.5,
        beta: float = 0.2,
        smoothness: float = 1.0,
        weight_decay: float = 0.0,
        lr: float | torch.Tensor = 1.0,
        beta2: float = 0.999,
        eps: float = 1e-8,
    ) -> None:
        setting = {"c": c, "alpha": alpha, "beta": beta, "smoothness": smoothness}
        scaling = {"beta2": beta2, "eps": eps}
        super().__init__(params, setting | scaling | {"weight_decay": weight_decay, "lr": lr})

    def _directions(
        self, group: _Group, g: list[torch.Tensor], states: list[dict[str, Any]]
    ) -> list[torch.Tensor]:
        for state in states:
            if "mean_square" not in state:
                state.update(mean_square=torch.zeros_like(state["v"]), squares=0)
            state["squares"] += 1
        # In v's type, since the square of a 16-bit gradient can underflow.
        dense = [
            each.to_dense().to(state["v"].dtype) for each, state in zip(g, states, strict=True)
        ]
        real = list(map(as_real, dense))  # as in Adam, a complex number's parts are scaled apart
        means, beta2 = [as_real(state["mean_square"]) for state in states], group["beta2"]
        torch._foreach_mul_(means, beta2)
        torch._foreach_addcmul_(means, real, real, 1 - beta2)
        roots = torch._foreach_div(means, [1 - beta2 ** state["squares"] for state in states])
        torch._foreach_sqrt_(roots)
        torch._foreach_add_(roots, group["eps"])
        scaled = torch._foreach_div(real, roots)
        return [
            torch.view_as_complex(each) if gradient.is_complex() else each
            for each, gradient in zip(scaled, dense, strict=True)
        ]
