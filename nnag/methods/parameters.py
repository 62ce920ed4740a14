"""The parameters that methods take, and which of their values mean anything."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from nnag.errors import InputError

Value: TypeAlias = float | int | str
Setting: TypeAlias = Mapping[str, Any]


@dataclass(frozen=True)
class Parameter:
    meaning: str
    rule: str
    accepts: Callable[[float], bool] = lambda _: False
    whole: bool = False
    words: tuple[str, ...] = ()


def _positive(meaning: str) -> Parameter:
    return Parameter(meaning, "a number above 0", lambda value: value > 0)


def _not_negative(meaning: str) -> Parameter:
    return Parameter(meaning, "a number of 0 or more", lambda value: value >= 0)


PARAMETERS = {
    "c": _positive("the scale of the step s_k = c/k^alpha"),
    "alpha": _not_negative("the decay of the step s_k = c/k^alpha"),
    "beta": _positive("the weight of the gradient step, b = beta/sqrt(L)"),
    "smoothness": _positive("L, the Lipschitz constant of the gradient"),
    "lr": _positive("the step size"),
    "decay": _not_negative("the step is lr/k^decay"),
    "noise": _not_negative("the standard deviation of the noise added to each coordinate"),
    "weight_decay": _not_negative("the weight of the L2 penalty"),
    "momentum": Parameter(
        "Nesterov momentum", "a number between 0 and 1, both excluded", lambda value: 0 < value < 1
    ),
    "batch": Parameter(
        "samples in a minibatch",
        "a whole number from 1 to 1,000,000",
        lambda value: 1 <= value <= 1e6,
        whole=True,
    ),
    "restart": Parameter(
        "steps between restarts",
        "a whole number of 1 or more, 'epoch' or 'never'",
        lambda value: 1 <= value < 2**62,
        whole=True,
        words=("epoch", "never"),
    ),
    "schedule": Parameter(
        "how the step size changes", "'constant' or 'cosine'", words=("constant", "cosine")
    ),
}


def checked(name: str, value: Value) -> Value:
    """The value in its parameter's type. It may lie outside the theorem, but must have meaning."""
    parameter = PARAMETERS[name]
    if isinstance(value, str):
        if value in parameter.words:
            return value
    elif math.isfinite(value) and parameter.accepts(value):
        if not parameter.whole:
            return float(value)
        if value == int(value):
            return int(value)
    raise InputError(f"{name} is {value!r}, but it must be {parameter.rule} ({parameter.meaning}).")
