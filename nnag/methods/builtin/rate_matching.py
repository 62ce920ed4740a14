"""The two rate-matching methods of the paper's section 4, which take two gradients a step."""

from functools import partial

import numpy as np

from nnag.arrays import Floats
from nnag.methods.method import DefaultSpace, Method, Source, log_range
from nnag.methods.rule import Coefficients, Rule


def _rate_matching(draw: Floats, smoothness: float, lr: float, shift: int) -> Coefficients:
    # An odd draw steps from x_k to y_k. The even one after it moves z, which is v, and averages.
    k, odd = np.ceil(draw / 2), draw % 2 == 1
    return Coefficients(
        r=np.where(odd, 0.0, 2 / k),
        h=np.where(odd, lr, 0.0),
        w=np.where(odd, lr * (k + shift) / 2, 0.0),
    )


METHODS = tuple(
    Method(
        name,
        Source.FULL,
        rule=Rule(partial(_rate_matching, shift=shift), pointwise=True, gradients_per_step=2),
        convex=DefaultSpace({"lr": log_range("0.001/L", "3/L")}, {"noise": 0.0}),
    )
    for name, shift in (("rate-matching", 0), ("perturbed-rate-matching", 2))
)
