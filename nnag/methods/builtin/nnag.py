"""NNAG on each gradient source, and the modified NNAG.

Maskan, Zygalakis and Yurtsever, "A Variational Perspective on High-Resolution ODEs", NeurIPS 2023,
section 5.
"""

import numpy as np

from nnag.arrays import Floats
from nnag.methods.method import NETWORK_DEFAULTS, DefaultSpace, Method, Source, log_range
from nnag.methods.reference import Reference
from nnag.methods.rule import Coefficients, Rule
from nnag.methods.sums import power_sum
from nnag.methods.torch_optimizer import TorchOptimizer


def decaying_steps(k: Floats, c: float, alpha: float) -> tuple[Floats, Floats]:
    """s_k = c/k^alpha and t_k = s_1 + … + s_k, both 0 at k = 0."""
    return np.where(k > 0, c * np.maximum(k, 1) ** -alpha, 0), c * power_sum(k, alpha)


def _nnag(k: Floats, smoothness: float, c: float, alpha: float, beta: float) -> Coefficients:
    s, t = decaying_steps(k, c, alpha)
    b = beta / smoothness**0.5
    return Coefficients(r=2 * s / t, h=b * s, w=s * (t + 2 * b) / 2)


def _modified_nnag(k: Floats, smoothness: float, c: float, alpha: float) -> Coefficients:
    s, t = decaying_steps(k, c, alpha)
    return Coefficients(r=2 * s / t, h=s / smoothness**0.5, w=s * (t + 2 * s) / 2)


RULE = Rule(_nnag, pointwise=True)
MODIFIED_RULE = Rule(_modified_nnag, pointwise=True)

C_RANGE = log_range("0.01/sqrt(L)", "1/sqrt(L)")
_ALPHA_RANGE = {"low": 0.75, "high": 0.99}
_CONVEX = {"c": C_RANGE, "alpha": _ALPHA_RANGE, "beta": log_range(2, 300)}
# A network's L is a rough guess, so these fix b = beta/sqrt(L), on which the iterates depend.
_NETWORK = {
    "c": log_range(0.002, 0.2),
    "alpha": _ALPHA_RANGE,
    "beta": log_range("10*sqrt(L)", "300*sqrt(L)"),
}


def _on(name: str, source: Source, convex: DefaultSpace, network: DefaultSpace) -> Method:
    optimizer = TorchOptimizer(Reference("nnag:NNAG"), takes_smoothness=True)
    return Method(name, source, RULE, optimizer, convex, network, baseline=False)


METHODS = (
    _on(
        "nnag",
        Source.FULL,
        convex=DefaultSpace(_CONVEX, {"noise": 0.0}),
        network=DefaultSpace(_NETWORK, {**NETWORK_DEFAULTS, "noise": 0.0}),
    ),
    _on(
        "nnag+sgd",
        Source.MINIBATCH,
        convex=DefaultSpace(_CONVEX, {"batch": 1}),
        network=DefaultSpace(_NETWORK, NETWORK_DEFAULTS),
    ),
    _on(
        "nnag+svrg",
        Source.SVRG,
        convex=DefaultSpace(_CONVEX, {"batch": 1, "restart": "epoch"}),
        network=DefaultSpace(
            {**_NETWORK, "c": log_range(0.0002, 0.05)}, {**NETWORK_DEFAULTS, "restart": "epoch"}
        ),
    ),
    Method(
        "modified-nnag",
        Source.FULL,
        rule=MODIFIED_RULE,
        optimizer=TorchOptimizer(Reference("nnag:ModifiedNNAG"), takes_smoothness=True),
        convex=DefaultSpace({"c": C_RANGE, "alpha": _ALPHA_RANGE}, {"noise": 0.0}),
    ),
)
