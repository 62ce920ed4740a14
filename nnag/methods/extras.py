"""What a training loop adds to any optimizer: the keys of a sweep file's `training`."""

import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from nnag.methods.parameters import ABOVE_ZERO, PARAMETERS, Parameter, Setting, positive

# A setting holds a key of `training`, or of `task.params`, with one of these before its name.
TRAINING, TASK = "training.", "task."

EXTRAS = {
    "schedule": PARAMETERS["schedule"],
    "warmup": PARAMETERS["warmup"],
    "weight_decay": PARAMETERS["weight_decay"],
    "no_decay": Parameter(
        "weights whose names hold one of these are not decayed", "a list of words", is_names=True
    ),
    "clip": Parameter(
        "the largest norm of the gradient",
        "a number above 0, or 'none'",
        ABOVE_ZERO,
        words=("none",),
    ),
    "accumulate": Parameter(
        "batches in a step", "a whole number from 1 to 1,000,000", 1, 1_000_000, whole=True
    ),
    "evaluate_every": positive("the steps between two scores; below 1, a share of the run"),
}


@dataclass(frozen=True)
class Extras:
    """One trial's value for each of those keys."""

    schedule: str = "constant"
    warmup: float = 0.0
    weight_decay: float | None = None  # None leaves it to the optimizer
    no_decay: tuple[str, ...] = ()
    clip: float = math.inf
    accumulate: int = 1
    evaluate_every: float | None = None

    @classmethod
    def of(cls, setting: Setting, own_keys: Collection[str]) -> "Extras":
        """Read a setting. `own_keys` are those that its method's entry may give, and they win."""
        given: dict[str, Any] = with_prefix_removed(TRAINING, setting)
        given |= {name: setting[name] for name in own_keys if name in setting}
        if given.get("clip") == "none":
            del given["clip"]
        return cls(**given)

    def is_exempt(self, name: str) -> bool:
        """Tell whether `no_decay` keeps weight decay from the weight with this name."""
        return any(part.casefold() in name.casefold() for part in self.no_decay)


def with_prefix_removed(prefix: str, setting: Setting) -> dict[str, Any]:
    """Return a setting's keys of `training` or of `task.params`, by their own names."""
    return {key.removeprefix(prefix): setting[key] for key in setting if key.startswith(prefix)}
