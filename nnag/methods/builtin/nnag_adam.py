"""NNAG on a gradient that is scaled as in Adam.

The paper leaves this combination as future work. The design is nnag's own, and has no theorem.
"""

from dataclasses import replace

import numpy as np

from nnag.arrays import Floats, Integers
from nnag.methods.builtin.nnag import RULE, STEP_SIZE
from nnag.methods.compiled_optimizer import (
    CompiledOptimizer,
    Update,
    UpdateFactors,
    root_correction,
)
from nnag.methods.method import NETWORK_DEFAULTS, DefaultSpace, Method, Source, log_range
from nnag.methods.reference import Reference
from nnag.methods.rule import Factors
from nnag.methods.torch_optimizer import TorchOptimizer

# A scaled gradient has entries near 1, whatever L is. Under NNAG's alpha of 3/4 or more, a step
# that is useful late in a run would be hundreds of times too long at its start.
_RANGES = {
    "c": log_range(0.005, 0.5),
    "alpha": {"low": 0.2, "high": 0.7},
    "beta": log_range("0.01*sqrt(L)", "3*sqrt(L)"),
}
_OPTIONAL = ("noise", "schedule", "warmup", "beta2", "eps")


def _factors(
    k: Integers,
    scheduled: Floats,
    smoothness: float,
    beta2: float = 0.999,
    eps: float = 1e-8,
    **of_rule: float,
) -> UpdateFactors:
    # Each step applies the w of the one before, but with its own factor from the schedule.
    mix, step, w = Factors(RULE, of_rule, smoothness).at(np.append(k[0] - 1, k))
    return UpdateFactors(
        step=scheduled * step[1:],
        pull=mix[1:],
        pending=scheduled * w[:-1],
        correction=root_correction(k, beta2),
        beta2=beta2,
        eps=eps,
    )


METHODS = (
    Method(
        "nnag+adam",
        Source.MINIBATCH,
        optimizer=TorchOptimizer(Reference("nnag:NNAGAdam"), takes_smoothness=True),
        convex=DefaultSpace(_RANGES, {"batch": 1}, optional=_OPTIONAL),
        network=DefaultSpace(_RANGES, NETWORK_DEFAULTS, optional=_OPTIONAL),
        baseline=False,
        step_size=replace(STEP_SIZE, normalised=True),
        compiled=CompiledOptimizer(Update.SCALED_RULE, _factors),
    ),
)
