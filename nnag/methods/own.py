"""The user's own methods: a torch optimizer or an (r, h, w) rule that a sweep file names."""

from enum import StrEnum

from nnag.methods.method import DefaultSpace, Method, Source
from nnag.methods.reference import Reference
from nnag.methods.rule import Rule
from nnag.methods.torch_optimizer import TorchOptimizer

OWN_SOURCES = (Source.FULL, Source.MINIBATCH, Source.SVRG)  # those that every path can serve


class CodeKind(StrEnum):
    """The key under which a sweep file names the user's code."""

    OPTIMIZER = "optimizer"
    RULE = "rule"


def own_method(kind: CodeKind, reference: Reference, source: Source) -> Method:
    """Its spaces hold nnag's own keys alone. Any other key is an argument of the user's code."""
    if kind is CodeKind.RULE:
        rule, optimizer = Rule(reference), None
        on_convex = ["noise", "restart"]
        extra_keys: tuple[str, ...] = ("weight_decay",)
        on_network = [*on_convex, *extra_keys]
    else:
        rule, optimizer = None, TorchOptimizer(reference)
        extra_keys = ("schedule", "warmup")
        on_convex = on_network = ["noise", *extra_keys]
    return Method(
        reference.text,
        source,
        rule,
        optimizer,
        convex=DefaultSpace({}, {} if source is Source.FULL else {"batch": 1}, on_convex),
        network=DefaultSpace({}, {"batch": 64}, on_network),
        baseline=reference.module.split(".")[0] == "torch",
        extra_keys=extra_keys,
    )


def is_own(name: str) -> bool:
    """Whether a method's name, as a trace holds it, is that of the user's code."""
    return ":" in name
