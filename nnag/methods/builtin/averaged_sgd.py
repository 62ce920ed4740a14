"""SGD whose result is a weighted mean of its iterates.

At power 0 it is the plain mean of Polyak and Juditsky (1992). Otherwise it is the polynomial-decay
mean of Shamir and Zhang (2013), which forgets the start sooner:

    x̄_k = (1 − p_k) x̄_{k−1} + p_k x_k,  with p_k = (power + 1)/(k + power)

The mean needs no vector of its own. With W_k the total weight of x_1 to x_k, the recurrence keeps
v = x + W_k (x̄ − x), which moves only along the gradient (Bottou, "Stochastic Gradient Descent
Tricks", 2012).
"""

import numpy as np

from nnag.arrays import Floats
from nnag.methods.method import DefaultSpace, Method, Source, log_range
from nnag.methods.parameters import Parameter
from nnag.methods.rule import Coefficients, Rule

_POWER = Parameter(
    "the k-th iterate's weight in the mean grows as k^power",
    "a whole number from 0 to 10",
    least=0,
    most=10,
    whole=True,
)


def _total_weight(k: Floats | int, power: int) -> Floats:
    """W_k, where x_1 has the weight 1."""
    return np.array([(k + term) / (1 + term) for term in range(power + 1)]).prod(axis=0)


def _averaged_sgd(
    k: Floats, smoothness: float, lr: float, decay: float, power: int
) -> Coefficients:
    next_step = lr / (k + 1) ** decay  # w_k meets the gradient of step k + 1
    return Coefficients(r=0.0, h=lr / k**decay, w=next_step * (1 - _total_weight(k + 1, power)))


def _share_of_v(k: int, lr: float, decay: float, power: int) -> float:
    return float(1 / _total_weight(k + 1, power))


METHODS = (
    Method(
        "averaged-sgd",
        Source.MINIBATCH,
        rule=Rule(_averaged_sgd, pointwise=True, share_of_v=_share_of_v),
        convex=DefaultSpace(
            ranges={"lr": log_range("0.1/L", "100/L"), "decay": {"low": 0, "high": 1}},
            defaults={"decay": 0.0, "power": 1, "batch": 1},
        ),
        own_parameters={"power": _POWER},
    ),
)
