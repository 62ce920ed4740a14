"""The parameters that several methods share, and which of their values mean anything."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from nnag.errors import InputError

# Only the user's own optimizers and rules take booleans, None and tuples.
Value: TypeAlias = "float | int | str | bool | tuple[Value, ...] | None"
# A trial's value for each parameter. Which type goes with which name is its method's business.
Setting: TypeAlias = Mapping[str, Any]
ABOVE_ZERO = math.ulp(0.0)


@dataclass(frozen=True)
class Parameter:
    """What a parameter means, and the values that it takes."""

    meaning: str
    allowed: str  # in words, for an error message
    least: float = math.inf  # of the numbers that it takes; by default it takes none
    most: float = math.inf
    whole: bool = False
    words: tuple[str, ...] = ()
    is_pair: bool = False  # one value is two such numbers
    is_names: bool = False  # one value is a list of any words

    def checked(self, name: str, value: float | str) -> float | str:
        """The value in this parameter's type. It may be outside a theorem, but must make sense."""
        if isinstance(value, str):
            if value in self.words:
                return value
        elif math.isfinite(value) and self.least <= value <= self.most:
            if not self.whole:
                return float(value)
            if value == int(value):
                return int(value)
        raise InputError(f"{name} is {value!r}, but it must be {self.allowed} ({self.meaning}).")


def positive(meaning: str) -> Parameter:
    """A parameter that is a number above 0."""
    return Parameter(meaning, "a number above 0", ABOVE_ZERO)


def not_negative(meaning: str) -> Parameter:
    """A parameter that is a number of 0 or more."""
    return Parameter(meaning, "a number of 0 or more", 0)


def fraction(meaning: str) -> Parameter:
    """A parameter that lies strictly between 0 and 1."""
    allowed = "a number between 0 and 1, both excluded"
    return Parameter(meaning, allowed, ABOVE_ZERO, math.nextafter(1, 0))


PARAMETERS = {
    "c": positive("the scale of the step s_k = c/k^alpha"),
    "alpha": not_negative("the decay of the step s_k = c/k^alpha"),
    "beta": positive("the weight of the gradient step, b = beta/sqrt(L)"),
    "smoothness": positive("L, the Lipschitz constant of the gradient"),
    "lr": positive("the step size"),
    "decay": not_negative("the step is lr/k^decay"),
    "noise": not_negative("the standard deviation of the noise added to each coordinate"),
    "weight_decay": not_negative("the weight of the L2 penalty"),
    "momentum": fraction("Nesterov momentum"),
    "beta2": fraction("the decay of the running mean of the squared gradient"),
    "eps": positive("added to the root of that mean, before the gradient is divided by it"),
    "batch": Parameter(
        "samples in a minibatch",
        "a whole number from 1 to 1,000,000",
        least=1,
        most=1_000_000,
        whole=True,
    ),
    "sampling": Parameter(
        "how minibatches are drawn",
        "'replacement' or 'reshuffle'",
        words=("replacement", "reshuffle"),
    ),
    "restart": Parameter(
        "steps between restarts",
        "a whole number of 1 or more, 'epoch' or 'never'",
        least=1,
        most=2**62 - 1,
        whole=True,
        words=("epoch", "never"),
    ),
    "schedule": Parameter(
        "how the step size changes",
        "'constant', 'cosine' or 'linear'",
        words=("constant", "cosine", "linear"),
    ),
    "warmup": not_negative("the steps over which lr rises from 0; below 1, a share of the run"),
}


def reshuffles(setting: Setting, *, on_network: bool = False) -> bool:
    """Whether each pass takes every sample once. Unless `sampling` says, only a network's does."""
    return setting.get("sampling", "reshuffle" if on_network else "replacement") == "reshuffle"


def as_setting(stored: Mapping[str, object]) -> dict[str, Value]:
    """A setting that was read from JSON, which has turned its tuples into lists."""
    return {name: as_value(value) for name, value in stored.items()}


def as_value(stored: object) -> Value:
    """One value of such a setting."""
    if isinstance(stored, list | tuple):
        return tuple(map(as_value, stored))
    assert isinstance(stored, float | int | str | None)
    return stored
