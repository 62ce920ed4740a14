"""Nesterov's accelerated gradient with momentum k/(k + 3), as in the paper's section 3."""

from nnag.arrays import Floats
from nnag.methods.method import DefaultSpace, Method, Source, log_range
from nnag.methods.reference import Reference
from nnag.methods.rule import Coefficients, Rule
from nnag.methods.torch_optimizer import TorchOptimizer


def _nag(k: Floats, smoothness: float, lr: float) -> Coefficients:
    return Coefficients(r=2 / k, h=lr, w=lr * (k + 2) / 2)


RULE = Rule(_nag, pointwise=True, has_w0=True)

METHODS = (
    Method(
        "nag",
        Source.FULL,
        rule=RULE,
        optimizer=TorchOptimizer(Reference("nnag:NAG")),
        convex=DefaultSpace({"lr": log_range("0.0003/L", "3/L")}, {"noise": 0.0}),
    ),
)
