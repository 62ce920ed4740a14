"""How a method builds its torch optimizer, and how that optimizer expects to be driven."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import StrEnum

from nnag.methods.parameters import Value
from nnag.methods.reference import Reference

# These treat each coordinate by itself, and only read the gradient that they are given.
_COORDINATEWISE = {
    "Adadelta",
    "Adagrad",
    "Adam",
    "AdamW",
    "Adamax",
    "NAdam",
    "RAdam",
    "RMSprop",
    "SGD",
}


@dataclass(frozen=True)
class TorchOptimizer:
    """A torch optimizer's class. A setting's keys are its keyword arguments, except nnag's own."""

    reference: Reference
    fixed: Mapping[str, Value] = field(default_factory=dict)  # more arguments, for every setting
    takes_smoothness: bool = False  # L is one more argument
    schedule_keys: tuple[str, ...] = ("schedule", "warmup")  # the keys that go to `Schedule`


@dataclass(frozen=True)
class OptimizerCall:
    """One call of an optimizer's class: what a trial runs, and what the winner's line shows."""

    reference: Reference
    keywords: Mapping[str, object]  # after the model's parameters


class Closure(StrEnum):
    """Whether an optimizer's `step` takes a function that evaluates the loss and its gradient."""

    UNUSED = "unused"
    OPTIONAL = "optional"
    REQUIRED = "required"


@dataclass(frozen=True)
class Conventions:
    """What a training loop has to do for an optimizer, beyond calling `step`."""

    closure: Closure = Closure.UNUSED
    closure_by_name: bool = False
    has_modes: bool = False  # `train()` comes before steps, and `eval()` before scoring
    coordinatewise: bool = False  # one optimizer can serve several seeds' stacked weights

    def __post_init__(self) -> None:
        object.__setattr__(self, "closure", Closure(self.closure))  # JSON holds a plain string

    @classmethod
    def of(cls, optimizer: Callable[..., object]) -> "Conventions":
        """Read from the optimizer's class."""
        module = optimizer.__module__
        known = module.startswith("torch.optim.") and optimizer.__name__ in _COORDINATEWISE
        if known or module.startswith("nnag.optim."):
            return cls(coordinatewise=True)
        has_modes = all(callable(getattr(optimizer, name, None)) for name in ("train", "eval"))
        declared = getattr(optimizer, "coordinatewise", False) is True
        closure, by_name = _closure_of(inspect.getattr_static(optimizer, "step"))
        return cls(closure, by_name, has_modes, declared)


def _closure_of(step: Callable[..., object]) -> tuple[Closure, bool]:
    """Whether `step` takes a closure, and whether that is passed by name."""
    arguments = list(inspect.signature(step).parameters.values())
    if arguments and arguments[0].kind is not inspect.Parameter.VAR_POSITIONAL:
        del arguments[0]  # self
    kinds = [each.kind for each in arguments]
    for each in arguments:
        if each.name == "closure":
            need = Closure.REQUIRED if each.default is each.empty else Closure.OPTIONAL
            return need, each.kind is not each.POSITIONAL_ONLY
    if inspect.Parameter.VAR_KEYWORD in kinds:
        return Closure.OPTIONAL, True
    if kinds[:1] == [inspect.Parameter.VAR_POSITIONAL]:
        return Closure.OPTIONAL, False
    # Under another name, only a required argument is taken for one. `loss=None` is not.
    if arguments and arguments[0].default is inspect.Parameter.empty:
        return Closure.REQUIRED, False
    return Closure.UNUSED, False
