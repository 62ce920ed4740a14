"""The share of wrong classes, for a problem whose loss shows that it is about classes.

Shapes and types alone mislead: integers may be counts, and a label may be padding. So the loss is
asked. At outputs that favour no class, its gradient points to the right class where a position
counts, and is flat where it does not.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch

Loss = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]


@dataclass(frozen=True)
class ErrorRule:
    """How outputs name a class: by their largest along an axis, or as one number to threshold."""

    axis: int | None = None
    threshold: float = 0.0

    @classmethod
    def find(cls, loss: Loss, outputs: object, targets: object) -> "ErrorRule | None":
        """From one batch on the host. None where no rule is sure to be right."""
        if not (isinstance(outputs, torch.Tensor) and isinstance(targets, torch.Tensor)):
            return None
        if not (are_labels(targets) and outputs.is_floating_point()):
            return None
        for rule in _candidates(outputs, targets):
            try:
                if rule._fits(loss, outputs, targets):
                    return rule
            except (RuntimeError, ValueError, AssertionError):  # it takes no such outputs
                continue
        return None

    def counted(self, loss: Loss, outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """For each position, whether the loss looks at it."""
        return self._pull(loss, outputs, targets, self._neutral(outputs))[1]

    def wrong(self, outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """For each position, whether its class is missed."""
        if self.axis is None:
            return (outputs.flatten() > self.threshold) != (targets.flatten() > 0)
        return outputs.argmax(self.axis).flatten() != targets.flatten()

    def _neutral(self, outputs: torch.Tensor) -> float:
        """It serves as a logit and as a probability."""
        return self.threshold if self.axis is None else 1 / outputs.shape[self.axis]

    def _pull(
        self, loss: Loss, outputs: torch.Tensor, targets: torch.Tensor, value: float
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Where the loss would move outputs that all have this value, and whether it would."""
        with torch.enable_grad():
            neutral = torch.full_like(outputs, value, requires_grad=True)
            [gradient] = torch.autograd.grad(loss(neutral.clone(), targets.clone()), neutral)
        if self.axis is None:
            return -gradient, gradient.flatten().abs() > 0
        return -gradient, (gradient.amax(self.axis) > gradient.amin(self.axis)).flatten()

    def _fits(self, loss: Loss, outputs: torch.Tensor, targets: torch.Tensor) -> bool:
        values = [self._neutral(outputs)]
        if self.axis is None and self.threshold == 0:
            values += [-0.5, 0.5]  # a regression would pull back from one of these
        elif self.axis is None and not ((outputs > 0) & (outputs < 1)).all():
            return False  # they are no probabilities
        for value in values:
            pull, counted = self._pull(loss, outputs, targets, value)
            missed = ErrorRule(self.axis).wrong(pull, targets)
            if self.axis is None:
                missed |= targets.flatten() > 1
            if not counted.any() or missed[counted].any():
                return False
        return True


def are_labels(targets: torch.Tensor) -> bool:
    """Whether its type is one of whole numbers."""
    return not (targets.is_floating_point() or targets.is_complex())


def _candidates(outputs: torch.Tensor, targets: torch.Tensor) -> list[ErrorRule]:
    if outputs.numel() == targets.numel():
        has_one_output = outputs.ndim == 1 or 1 in (outputs.shape[1], outputs.shape[-1])
        return [ErrorRule(threshold=0.0), ErrorRule(threshold=0.5)] if has_one_output else []
    axes = dict.fromkeys([1, outputs.ndim - 1] if outputs.ndim > 1 else [])
    return [ErrorRule(a) for a in axes if outputs.numel() == outputs.shape[a] * targets.numel()]
