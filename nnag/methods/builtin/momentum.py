"""SGD with Nesterov momentum, as torch implements it."""

from nnag.arrays import Floats, Integers
from nnag.methods.compiled_optimizer import CompiledOptimizer, Update, UpdateFactors
from nnag.methods.method import NETWORK_DEFAULTS, DefaultSpace, Method, Source, log_range
from nnag.methods.parameters import Setting
from nnag.methods.reference import Reference
from nnag.methods.step_size import StepSize
from nnag.methods.torch_optimizer import TorchOptimizer


def _step_at_full_speed(k: Floats, setting: Setting, smoothness: float) -> float:
    return setting["lr"] / (1 - setting["momentum"])


def _factors(
    k: Integers, scheduled: Floats, lr: float, momentum: float, nesterov: bool
) -> UpdateFactors:
    assert nesterov
    return UpdateFactors(step=lr * scheduled, beta1=momentum)


METHODS = (
    Method(
        "momentum",
        Source.MINIBATCH,
        optimizer=TorchOptimizer(Reference("torch.optim:SGD"), fixed={"nesterov": True}),
        convex=DefaultSpace(
            ranges={"lr": log_range("0.0001/L", "1/L"), "schedule": ["constant", "cosine"]},
            defaults={"batch": 1, "momentum": 0.9, "schedule": "constant"},
            optional=("noise", "warmup"),
        ),
        network=DefaultSpace(
            ranges={"lr": log_range(0.002, 0.5), "schedule": ["constant", "cosine"]},
            defaults={**NETWORK_DEFAULTS, "momentum": 0.9, "schedule": "constant"},
            optional=("noise", "warmup"),
        ),
        step_size=StepSize(at=_step_at_full_speed),
        compiled=CompiledOptimizer(Update.NESTEROV, _factors),
    ),
)
