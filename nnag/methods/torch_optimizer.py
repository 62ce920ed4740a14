"""How a method builds its torch optimizer, and how that optimizer expects to be driven."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from enum import StrEnum
from functools import partial
from typing import Any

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
    takes_model: bool = False  # in place of its parameters
    takes_weight_decay: bool = False  # as an argument
    second_order: bool = False  # it differentiates `.grad`, which needs `create_graph`
    is_several: bool = False  # its function returns more than one optimizer
    # Only a rehearsal shows these.
    gradients: int = 1  # that its first step has taken
    fails_without_closure: bool = False  # though its signature has that as optional
    weight_decays: tuple[float, ...] = ()  # those of its groups, other than 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "closure", Closure(self.closure))  # JSON holds a plain string
        object.__setattr__(self, "weight_decays", tuple(self.weight_decays))

    @classmethod
    def of(cls, builder: Callable[..., object]) -> "Conventions":
        """Read what a class or a function declares."""
        package = builder.__module__
        name = getattr(builder, "__name__", "")
        is_known = package.startswith("torch.optim.") and name in _COORDINATEWISE
        is_declared = getattr(builder, "coordinatewise", False) is True
        arguments = list(inspect.signature(builder).parameters)
        declared = cls(
            coordinatewise=is_known or is_declared or package.startswith("nnag.optim."),
            takes_model=arguments[:1] == ["model"],
            takes_weight_decay="weight_decay" in arguments,
        )
        return declared.with_those_of(builder) if inspect.isclass(builder) else declared

    def with_those_of(self, optimizer: Any) -> "Conventions":
        """Add what an optimizer shows. An instance may have more than its class, as wrappers do."""
        closure, by_name = _closure_of(optimizer)
        is_marked = getattr(optimizer, "is_second_order", False) is True  # as in timm
        return replace(
            self,
            closure=closure,
            closure_by_name=by_name,
            has_modes=has_modes(optimizer),
            second_order=self.second_order or is_marked,
        )


@dataclass(frozen=True)
class TorchOptimizer:
    """A class or function that builds a torch optimizer, from a setting's keys but nnag's own."""

    reference: Reference
    fixed: Mapping[str, Value] = field(default_factory=dict)  # more arguments, for every setting
    takes_smoothness: bool = False  # L is one more argument
    has_decay: bool = False  # its key `decay` goes to `Schedule`
    # Turns a setting's keys into its arguments, where the two differ.
    arguments: Callable[[dict[str, Value]], dict[str, Value]] = dict
    # What the user's optimizer has shown in a few steps.
    rehearsed: Conventions | None = field(default=None, compare=False)


@dataclass(frozen=True)
class OptimizerCall:
    """One call of an optimizer's class: what a trial runs, and what the winner's line shows."""

    reference: Reference
    keywords: Mapping[str, object]  # after the model's parameters


def has_modes(optimizer: object) -> bool:
    """Tell whether an optimizer has `train()` and `eval()`."""
    return all(callable(getattr(optimizer, name, None)) for name in ("train", "eval"))


def _closure_of(optimizer: Any) -> tuple[Closure, bool]:
    """Tell whether `step` takes a closure, and whether that is passed by name."""
    step = optimizer.step
    bound = partial(step, None) if inspect.isclass(optimizer) else step
    arguments = list(inspect.signature(bound).parameters.values())
    kinds = [each.kind for each in arguments]
    for each in arguments:
        if each.name == "closure":
            by_name = each.kind is not each.POSITIONAL_ONLY
            if each.default is each.empty:
                return Closure.REQUIRED, by_name
            # torch's steps and nnag's only call it once, at their start, so it can be left out.
            is_plain = getattr(step, "__module__", "").startswith(("torch.optim.", "nnag.optim."))
            return (Closure.UNUSED, False) if is_plain else (Closure.OPTIONAL, by_name)
    if inspect.Parameter.VAR_KEYWORD in kinds:
        return Closure.OPTIONAL, True
    if kinds[:1] == [inspect.Parameter.VAR_POSITIONAL]:
        return Closure.OPTIONAL, False
    # Under another name, only a required argument is taken for one. `loss=None` is not.
    if arguments and arguments[0].default is inspect.Parameter.empty:
        return Closure.REQUIRED, False
    return Closure.UNUSED, False
