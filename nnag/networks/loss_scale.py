"""Keep float16's small gradients from rounding to 0, by scaling the backward pass."""

from collections.abc import Sequence
from typing import TypedDict

import torch

# As in torch's GradScaler.
_FIRST_SCALE, _GROWTH, _STEPS_TO_GROW = 2.0**16, 2.0, 2000
_MOST_SCALE = 2.0**32
_LEAST_SCALE = 2.0**-10  # a gradient that is not finite even here has not merely overflowed


class ScaleState(TypedDict):
    """A loss scale's part of a checkpoint."""

    scale: float
    good_steps: int


class LossScale:
    """Multiplies the gradient where it leaves a loss, and divides it where it reaches a weight.

    torch's `GradScaler` skips a step whose gradient overflows, and takes no closure. Here the
    gradient is taken again, so every optimizer takes all its steps and sees only true gradients.
    """

    def __init__(self, parameters: Sequence[torch.Tensor]) -> None:
        self.state = ScaleState(scale=_FIRST_SCALE, good_steps=0)
        self.is_applied = False  # to the backward pass under way. An optimizer may run its own.
        for parameter in parameters:
            parameter.register_hook(self._divided)

    def apply_to(self, loss: torch.Tensor) -> None:
        """Scale the backward pass from this loss, whose value stays as it is."""
        loss.register_hook(self._multiplied)

    def shrink(self) -> bool:
        """Lower the scale after an overflow, or return False if that cannot help any more."""
        if self.state["scale"] <= _LEAST_SCALE:
            return False
        self.state = ScaleState(scale=self.state["scale"] / _GROWTH, good_steps=0)
        return True

    def count_good_step(self) -> None:
        """Raise the scale, once it has not overflowed for long."""
        self.state["good_steps"] += 1
        if self.state["good_steps"] == _STEPS_TO_GROW:
            scale = min(self.state["scale"] * _GROWTH, _MOST_SCALE)
            self.state = ScaleState(scale=scale, good_steps=0)

    def _multiplied(self, gradient: torch.Tensor) -> torch.Tensor:
        self.is_applied = True
        return gradient * self.state["scale"]

    def _divided(self, gradient: torch.Tensor | None) -> torch.Tensor | None:
        if gradient is None or not self.is_applied:
            return None
        return gradient / self.state["scale"]
