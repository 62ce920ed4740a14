"""Gradient descent with the step lr/k^decay, on each source: SGD, SVRG, SAGA and noisy GD."""

from nnag.arrays import Floats
from nnag.methods.method import NETWORK_DEFAULTS, DefaultSpace, Method, Source, log_range
from nnag.methods.reference import Reference
from nnag.methods.rule import Coefficients, Rule
from nnag.methods.torch_optimizer import TorchOptimizer


def _gradient_descent(k: Floats, smoothness: float, lr: float, decay: float) -> Coefficients:
    return Coefficients(r=0.0, h=lr / k**decay, w=0.0)


RULE = Rule(_gradient_descent, pointwise=True)

_SGD = TorchOptimizer(Reference("torch.optim:SGD"), has_decay=True)
_DECAYING_STEP = {"lr": log_range("0.1/L", "300/L"), "decay": {"low": 0, "high": 1}}
_CONSTANT_STEP = DefaultSpace({"lr": log_range("0.003/L", "5/L")}, {"decay": 0.0, "batch": 1})
_NETWORK = DefaultSpace({"lr": log_range(0.005, 2)}, {**NETWORK_DEFAULTS, "decay": 0.0})

METHODS = (
    Method(
        "sgd",
        Source.MINIBATCH,
        rule=RULE,
        optimizer=_SGD,
        convex=DefaultSpace(_DECAYING_STEP, {"decay": 0.0, "batch": 1}),
        network=_NETWORK,
    ),
    Method(
        "svrg",
        Source.SVRG,
        rule=RULE,
        optimizer=_SGD,
        convex=_CONSTANT_STEP,
        network=_NETWORK,
    ),
    Method(  # NNAG+SVRG's steps, which shrink and start again, without its momentum
        "restarting-svrg",
        Source.SVRG,
        rule=RULE,
        convex=DefaultSpace(_DECAYING_STEP, {"decay": 0.0, "batch": 1, "restart": "epoch"}),
    ),
    Method(  # Defazio, Bach and Lacoste-Julien (2014)
        "saga",
        Source.SAGA,
        rule=RULE,
        convex=_CONSTANT_STEP,
    ),
    Method(
        "perturbed-gd",
        Source.FULL,
        rule=RULE,
        optimizer=_SGD,
        convex=DefaultSpace(_DECAYING_STEP, {"decay": 0.0, "noise": 0.0}),
    ),
)
