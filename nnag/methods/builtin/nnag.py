"""NNAG on each gradient source, and the modified NNAG.

Maskan, Zygalakis and Yurtsever, "A Variational Perspective on High-Resolution ODEs", NeurIPS 2023,
section 5.
"""

from dataclasses import replace

import numpy as np

from nnag.arrays import Floats
from nnag.methods.method import NETWORK_DEFAULTS, DefaultSpace, Method, Source, log_range
from nnag.methods.parameters import Setting
from nnag.methods.reference import Reference
from nnag.methods.rule import Coefficients, Rule
from nnag.methods.step_size import Mix, StepSize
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


def _step_of_v(k: Floats, setting: Setting, smoothness: float) -> Floats | float:
    return _nnag(k, smoothness, setting["c"], setting["alpha"], setting["beta"]).w


def _mix(setting: Setting, smoothness: float, steps: int) -> float:
    """t/2b at the last step: the part of w that momentum has built up, over the part that is h."""
    t = setting["c"] * float(power_sum(steps, setting["alpha"]))
    return t * smoothness**0.5 / (2 * setting["beta"])


# Scaling c and β by m keeps r and the mix, and scales h and w by m².
STEP_SIZE = StepSize("c", _step_of_v, Mix("beta", _mix))
RULE = Rule(_nnag, pointwise=True)
MODIFIED_RULE = Rule(_modified_nnag, pointwise=True)

# Most good settings lie outside the theorem.
_ALPHA_RANGE = {"low": 0.3, "high": 0.95}
_CONVEX = {
    "c": log_range("0.03/sqrt(L)", "5/sqrt(L)"),
    "alpha": _ALPHA_RANGE,
    "beta": log_range(1, 30),
}
_IN_THEOREM = {
    "c": log_range("0.01/sqrt(L)", "1/sqrt(L)"),
    "alpha": {"low": 0.75, "high": 0.99},
    "beta": log_range(2, 300),
}
# A network's L is a rough guess, so these fix b = beta/sqrt(L), on which the iterates depend.
_NETWORK = {
    "c": log_range(0.01, 2),
    "alpha": {"low": 0.15, "high": 0.8},
    "beta": log_range("0.1*sqrt(L)", "30*sqrt(L)"),
}
C_RANGE = log_range("0.1/sqrt(L)", "20/sqrt(L)")  # for the rules that have no β


def _on(name: str, source: Source, convex: DefaultSpace, network: DefaultSpace) -> Method:
    optimizer = TorchOptimizer(Reference("nnag:NNAG"), takes_smoothness=True)
    convex = replace(convex, in_theorem=_IN_THEOREM)
    return Method(
        name, source, RULE, optimizer, convex, network, baseline=False, step_size=STEP_SIZE
    )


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
        convex=DefaultSpace(
            _CONVEX | {"restart": ["epoch", "never"]}, {"batch": 1, "restart": "epoch"}
        ),
        network=DefaultSpace(
            # A restart at every step is plain SVRG, which the authors' code runs on CIFAR-10.
            _NETWORK | {"restart": ["epoch", "never", 1]},
            {**NETWORK_DEFAULTS, "restart": "epoch"},
        ),
    ),
    Method(
        "modified-nnag",
        Source.FULL,
        rule=MODIFIED_RULE,
        optimizer=TorchOptimizer(Reference("nnag:ModifiedNNAG"), takes_smoothness=True),
        convex=DefaultSpace({"c": C_RANGE, "alpha": _ALPHA_RANGE}, {"noise": 0.0}),
        step_size=StepSize("c"),
    ),
)
