"""Adam (Kingma and Ba, 2015) and AdamW (Loshchilov and Hutter, 2019), as torch implements them."""

from nnag.methods.method import NETWORK_DEFAULTS, DefaultSpace, Method, Source, log_range
from nnag.methods.reference import Reference
from nnag.methods.step_size import StepSize
from nnag.methods.torch_optimizer import TorchOptimizer

METHODS = (
    Method(
        "adam",
        Source.MINIBATCH,
        optimizer=TorchOptimizer(Reference("torch.optim:Adam")),
        convex=DefaultSpace(
            ranges={"lr": log_range(0.0001, 1), "schedule": ["constant", "cosine"]},
            defaults={"batch": 1, "schedule": "constant"},
            optional=("noise", "warmup"),
        ),
        network=DefaultSpace(
            ranges={"lr": log_range(0.0001, 0.1)},
            defaults={**NETWORK_DEFAULTS, "schedule": "constant"},
            optional=("noise", "warmup"),
        ),
        step_size=StepSize(normalised=True),
    ),
    Method(
        "adamw",
        Source.MINIBATCH,
        optimizer=TorchOptimizer(Reference("torch.optim:AdamW")),
        network=DefaultSpace(
            ranges={"lr": log_range(0.0003, 0.2), "weight_decay": log_range(0.001, 1)},
            defaults={
                **NETWORK_DEFAULTS,
                "weight_decay": 0.01,
                "schedule": "cosine",
                "warmup": 0.05,
            },
            optional=("noise",),
        ),
        step_size=StepSize(normalised=True),
    ),
)
