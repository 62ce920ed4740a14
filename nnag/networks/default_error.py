"""The share of wrong classes, for a problem whose loss shows that it is about classes.

Shapes and types alone mislead: integers may be counts, and a label may be padding. So the loss is
asked. At outputs that favour no class, its gradient points to the right class where a position
counts, and is flat where it does not.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch

Loss = Callable[[torch.Tensor, torch.Tensor], torch.Tensor]
_REFUSALS = (RuntimeError, ValueError, IndexError, AssertionError)  # of such outputs or labels


@dataclass(frozen=True)
class ErrorRule:
    """How outputs name a class: by their largest along an axis, or as one number to threshold."""

    axis: int | None = None
    threshold: float = 0.0
    ignored: tuple[int, ...] = ()  # labels that are classes, but that the loss leaves out

    @classmethod
    def find(cls, loss: Loss, outputs: object, targets: object) -> "ErrorRule | None":
        """From one batch on the host. None where no rule is sure to be right."""
        if not (isinstance(outputs, torch.Tensor) and isinstance(targets, torch.Tensor)):
            return None
        if not (are_labels(targets) and outputs.is_floating_point()):
            return None
        for rule in _candidates(outputs, targets):
            try:
                if found := _Questions(rule, loss, outputs, targets).completed_rule():
                    return found
            except _REFUSALS:
                continue
        return None

    def labels(self, outputs: torch.Tensor) -> range:
        """Those that can be classes. With one output, 1 is positive, and 0 or −1 negative."""
        return range(-1, 2) if self.axis is None else range(outputs.shape[self.axis])

    def counted(self, outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """For each position, whether its label is one that the loss looks at."""
        labels, targets = self.labels(outputs), targets.flatten().long()
        counted = (targets >= labels.start) & (targets < labels.stop)
        for label in self.ignored:
            counted &= targets != label
        return counted

    def wrong(self, outputs: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
        """For each position, whether its class is missed."""
        if self.axis is None:
            return (outputs.flatten() > self.threshold) != (targets.flatten() > 0)
        return outputs.argmax(self.axis).flatten() != targets.flatten()


def are_labels(targets: torch.Tensor) -> bool:
    """Whether its type is one of whole numbers."""
    return not (targets.is_floating_point() or targets.is_complex())


def _candidates(outputs: torch.Tensor, targets: torch.Tensor) -> list[ErrorRule]:
    if outputs.numel() == targets.numel():
        has_one_output = outputs.ndim == 1 or 1 in (outputs.shape[1], outputs.shape[-1])
        return [ErrorRule(threshold=0.0), ErrorRule(threshold=0.5)] if has_one_output else []
    axes = dict.fromkeys([1, outputs.ndim - 1] if outputs.ndim > 1 else [])
    return [ErrorRule(a) for a in axes if outputs.numel() == outputs.shape[a] * targets.numel()]


class _Questions:
    """Put to a loss, to test one rule on it."""

    def __init__(
        self, rule: ErrorRule, loss: Loss, outputs: torch.Tensor, targets: torch.Tensor
    ) -> None:
        self._rule, self._loss, self._outputs, self._targets = rule, loss, outputs, targets
        # It serves as a logit and as a probability.
        neutral = rule.threshold if rule.axis is None else 1 / outputs.shape[rule.axis]
        self._neutral = torch.full_like(outputs, neutral)
        self._ones = torch.ones(targets.numel(), dtype=torch.long)

    def completed_rule(self) -> ErrorRule | None:
        """With the labels that the loss leaves out, or None if the rule does not fit."""
        rule, outputs, targets = self._rule, self._outputs, self._targets
        pull, felt = self._pull(self._neutral, targets)
        fits = ~ErrorRule(rule.axis).wrong(pull, targets) & rule.counted(outputs, targets)
        if not felt.any() or not fits[felt].all():
            return None
        if rule.axis is None and not self._is_about_two_classes():
            return None
        rule = replace(rule, ignored=self._ignored_labels())
        # A loss on the hardest samples leaves out others at other outputs. A mask stays the same.
        felt = self._pull(self._neutral, targets)[1]
        if (rule.counted(outputs, targets) & ~felt).any():
            shaken = (
                self._neutral * (0.5 + torch.rand_like(outputs)) + torch.rand_like(outputs) / 99
            )
            if torch.equal(self._pull(shaken, targets)[1], felt):
                return None
        return rule

    def _is_about_two_classes(self) -> bool:
        """A batch of counts or ratings may hold only 0 and 1 too."""
        negative = -1 if (self._targets == -1).any() and self._felt(-self._ones).any() else 0
        if self._rule.threshold == 0:
            # A regression would pull back towards its label from one of these.
            pulls = (
                self._pull(self._neutral + offset, self._as_targets(label * self._ones))[0] * side
                for offset in (-0.5, 0.5)
                for label, side in ((1, 1), (negative, -1))
            )
            return all((pull >= 0).all() and (pull > 0).any() for pull in pulls)
        try:  # only a loss on probabilities has no value above 1
            return not self._loss(self._neutral + 1, self._as_targets(0 * self._ones)).isfinite()
        except _REFUSALS:
            return True

    def _as_targets(self, labels: torch.Tensor) -> torch.Tensor:
        return labels.view(self._targets.shape).to(self._targets)

    def _ignored_labels(self) -> tuple[int, ...]:
        """Every label is tried, since the batch at hand may have no padding."""
        labels, targets = self._rule.labels(self._outputs), self._targets
        suspects = set(labels)
        for start in labels[:: targets.numel()] if self._rule.axis is not None else ():
            tried = (torch.arange(targets.numel()) + start) % len(labels)
            suspects -= set(tried[self._felt(tried)].tolist())
        alone = {label: label * self._ones for label in sorted(suspects)}
        return tuple(label for label, tried in alone.items() if not self._felt(tried).any())

    def _felt(self, labels: torch.Tensor) -> torch.Tensor:
        try:
            return self._pull(self._neutral, self._as_targets(labels))[1]
        except _REFUSALS:
            return torch.zeros(len(labels), dtype=torch.bool)

    def _pull(
        self, point: torch.Tensor, targets: torch.Tensor
    ) -> tuple[torch.Tensor, torch.Tensor]:
        """Where the loss would move these outputs, and for each position whether it would."""
        axis = self._rule.axis
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            [gradient] = torch.autograd.grad(self._loss(point.clone(), targets.clone()), point)
        spread = gradient.abs() if axis is None else gradient.amax(axis) - gradient.amin(axis)
        return -gradient, ((spread > 0) & (spread < math.inf)).flatten()
