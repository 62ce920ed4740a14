"""Adam (Kingma and Ba, 2015) and AdamW (Loshchilov and Hutter, 2019), as torch implements them."""

import math

from nnag.arrays import Floats, Integers
from nnag.methods.compiled_optimizer import (
    CompiledOptimizer,
    Update,
    UpdateFactors,
    root_correction,
)
from nnag.methods.method import NETWORK_DEFAULTS, DefaultSpace, Method, Source, log_range
from nnag.methods.parameters import Parameter, Value
from nnag.methods.reference import Reference
from nnag.methods.step_size import StepSize
from nnag.methods.torch_optimizer import TorchOptimizer

_TORCHS_BETAS = 0.9, 0.999
_TORCHS_EPS = 1e-8
_TORCHS_DECOUPLED_DECAY = 0.01
_BELOW_ONE = math.nextafter(1, 0)
_PARAMETERS = {
    "beta1": Parameter(
        "the decay of the running mean of the gradient", "from 0 to below 1", 0, _BELOW_ONE
    ),
    "betas": Parameter(
        "beta1 and beta2", "two numbers from 0 to below 1", 0, _BELOW_ONE, is_pair=True
    ),
}
_OPTIONAL = ("noise", "warmup", "betas", "beta1", "beta2", "eps")
_ADAMW_DEFAULTS: dict[str, Value] = {
    "weight_decay": _TORCHS_DECOUPLED_DECAY,
    "schedule": "cosine",
    "warmup": 0.05,
}


def _with_betas(keys: dict[str, Value]) -> dict[str, Value]:
    """Join beta1 and beta2, which can be searched apart, into torch's `betas`."""
    if "beta1" in keys or "beta2" in keys:
        keys["betas"] = keys.pop("beta1", _TORCHS_BETAS[0]), keys.pop("beta2", _TORCHS_BETAS[1])
    return keys


def _adam(
    k: Integers,
    scheduled: Floats,
    lr: float,
    betas: tuple[float, float] = _TORCHS_BETAS,
    eps: float = _TORCHS_EPS,
) -> UpdateFactors:
    beta1, beta2 = betas
    step, correction = lr * scheduled / (1 - beta1**k), root_correction(k, beta2)
    return UpdateFactors(step, correction=correction, beta1=beta1, beta2=beta2, eps=eps)


def _adamw(
    k: Integers,
    scheduled: Floats,
    lr: float,
    betas: tuple[float, float] = _TORCHS_BETAS,
    eps: float = _TORCHS_EPS,
    weight_decay: float = _TORCHS_DECOUPLED_DECAY,
) -> UpdateFactors:
    return _adam(k, scheduled, lr, betas, eps)._replace(pull=lr * scheduled * weight_decay)


METHODS = (
    Method(
        "adam",
        Source.MINIBATCH,
        optimizer=TorchOptimizer(Reference("torch.optim:Adam"), arguments=_with_betas),
        convex=DefaultSpace(
            ranges={"lr": log_range(0.0001, 1), "schedule": ["constant", "cosine"]},
            defaults={"batch": 1, "schedule": "constant"},
            optional=_OPTIONAL,
        ),
        network=DefaultSpace(
            ranges={"lr": log_range(0.0001, 0.1)},
            defaults={**NETWORK_DEFAULTS, "schedule": "constant"},
            optional=_OPTIONAL,
        ),
        own_parameters=_PARAMETERS,
        step_size=StepSize(normalised=True),
        compiled=CompiledOptimizer(Update.ADAM, _adam),
    ),
    Method(
        "adamw",
        Source.MINIBATCH,
        optimizer=TorchOptimizer(Reference("torch.optim:AdamW"), arguments=_with_betas),
        # The decay is no part of f, so it holds x off the minimiser. The range reaches down to
        # where that no longer shows.
        convex=DefaultSpace(
            ranges={"lr": log_range(0.0001, 1), "weight_decay": log_range(0.000001, 0.1)},
            defaults={"batch": 1, **_ADAMW_DEFAULTS},
            optional=_OPTIONAL,
        ),
        network=DefaultSpace(
            ranges={"lr": log_range(0.0003, 0.2), "weight_decay": log_range(0.001, 1)},
            defaults={**NETWORK_DEFAULTS, **_ADAMW_DEFAULTS},
            optional=_OPTIONAL,
        ),
        own_parameters=_PARAMETERS,
        step_size=StepSize(normalised=True),
        compiled=CompiledOptimizer(Update.ADAM, _adamw),
    ),
)
