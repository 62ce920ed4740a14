"""NNAG on a gradient that is scaled as in Adam.

The paper leaves this combination as future work. The design is nnag's own, and has no theorem.
"""

from dataclasses import replace

from nnag.methods.builtin.nnag import STEP_SIZE
from nnag.methods.method import NETWORK_DEFAULTS, DefaultSpace, Method, Source, log_range
from nnag.methods.reference import Reference
from nnag.methods.torch_optimizer import TorchOptimizer

# A scaled gradient has entries near 1, whatever L is. Under NNAG's alpha of 3/4 or more, a step
# that is useful late in a run would be hundreds of times too long at its start.
_RANGES = {
    "c": log_range(0.005, 0.5),
    "alpha": {"low": 0.2, "high": 0.7},
    "beta": log_range("0.01*sqrt(L)", "3*sqrt(L)"),
}
_OPTIONAL = ("noise", "schedule", "warmup", "beta2", "eps")

METHODS = (
    Method(
        "nnag+adam",
        Source.MINIBATCH,
        optimizer=TorchOptimizer(Reference("nnag:NNAGAdam"), takes_smoothness=True),
        convex=DefaultSpace(_RANGES, {"batch": 1}, optional=_OPTIONAL),
        network=DefaultSpace(_RANGES, NETWORK_DEFAULTS, optional=_OPTIONAL),
        baseline=False,
        step_size=replace(STEP_SIZE, normalised=True),
    ),
)
