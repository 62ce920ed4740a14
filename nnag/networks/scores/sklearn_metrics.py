"""Call a metric of scikit-learn's with what its signature declares: the truth first, in NumPy."""

import functools
import inspect
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from typing import Any

import torch

from nnag.errors import InputError
from nnag.networks.default_error import ErrorRule, Loss

_SCORES = {"y_score", "y_prob", "y_proba", "probas_pred"}
_WRAP_IT = "Give a function of (outputs, targets) that calls it with the arrays that it needs."


class Prediction(Enum):
    """What a metric gets beside the targets."""

    OUTPUTS = "the outputs"
    CLASSES = "the predicted classes"
    PROBABILITIES = "the probabilities"


@dataclass(frozen=True)
class Call:
    """How to call a metric that takes the truth first."""

    prediction: Prediction = Prediction.OUTPUTS
    rule: ErrorRule | None = None  # None: the outputs and the targets are given as they are
    are_probabilities: bool = False  # the outputs are, and not logits
    labels_each: int = 1  # how many yes-or-no labels a sample has

    @classmethod
    def find(cls, name: str, metric: Any, loss: Loss, outputs: object, targets: object) -> "Call":
        """Work it out from the metric's signature, and from one batch with labels."""
        if not is_from_sklearn(metric):
            return cls()
        if not (isinstance(outputs, torch.Tensor) and isinstance(targets, torch.Tensor)):
            raise InputError(
                f"`{name}` is scikit-learn's, and the outputs or the targets are not one tensor. "
                + _WRAP_IT
            )
        prediction = _prediction_for(name, metric)
        rule, labels_each = _rule_of(loss, outputs, targets)
        if rule is None:
            takes_outputs = prediction is Prediction.OUTPUTS or _parameters(metric)[1] == "y_score"
            fits = outputs.numel() == targets.numel()
            if takes_outputs and fits and not _ignores_shifts(loss, outputs, targets):
                return cls()
            raise InputError(
                f"`{name}` needs y_true and {prediction.value} for each label, and the loss does "
                f"not show how the outputs give those. {_WRAP_IT}"
            )
        if prediction is Prediction.OUTPUTS and _parameters(metric)[1] != "pred_decision":
            if rule.axis is not None:
                prediction = Prediction.CLASSES  # such as the mean absolute error of ratings
            elif rule.threshold == 0 and not (targets == -1).any():
                prediction = Prediction.PROBABILITIES  # a logit is not on the labels' scale
            else:
                return cls()
        are_probabilities = rule.threshold > 0
        if rule.axis is not None:
            sums = outputs.detach().float().sum(rule.axis)
            are_probabilities = bool((outputs >= 0).all() and ((sums - 1).abs() < 0.01).all())
        return cls(prediction, rule, are_probabilities, labels_each)

    def adapted(self, metric: Any) -> Any:
        """Return the metric as one of (outputs, targets): a function, or an object that gathers."""
        if self.rule is not None:
            return _OverLabels(metric, self, self.rule)
        if is_from_sklearn(metric):
            return functools.partial(_of_outputs, metric)
        return lambda outputs, targets: metric(targets, outputs)


def is_from_sklearn(metric: object) -> bool:
    """Tell whether a metric is scikit-learn's, also inside `functools.partial`."""
    return _module_of(metric).startswith("sklearn.")


def takes_truth_first(metric: Any) -> bool:
    """Tell whether a metric is scikit-learn's, or names its first argument as those do."""
    return is_from_sklearn(metric) or _parameters(metric)[:1] == ["y_true"]


class _OverLabels:
    """Gathers a row for each label, whatever the batches' shapes, and drops the ignored ones."""

    def __init__(self, metric: Callable[..., Any], call: Call, rule: ErrorRule) -> None:
        self._metric, self._call, self._rule = metric, call, rule
        self._parts: list[tuple[torch.Tensor, ...]] = []

    def reset(self) -> None:
        self._parts = []

    def update(self, outputs: torch.Tensor, targets: torch.Tensor) -> None:
        counted = self._rule.counted(outputs, targets)
        self._parts.append((targets.flatten(), self._predicted(outputs.detach()), counted))

    def compute(self) -> Any:
        truth, predicted, counted = (
            torch.cat(each).cpu() for each in zip(*self._parts, strict=True)
        )
        options: dict[str, object] = {}
        if _default_of("pos_label", self._metric) in (0, -1):
            options["pos_label"] = 0  # as a label of −1 is called below
            if self._call.prediction is Prediction.PROBABILITIES and predicted.ndim == 1:
                predicted = 1 - predicted
        if self._rule.axis is None:
            truth = (truth > 0).long()
        elif predicted.ndim == 2 and _default_of("labels", self._metric) is None:
            options["labels"] = list(range(predicted.shape[1]))  # the set may lack a class
        if self._call.labels_each > 1:
            truth, predicted, counted = (
                each.view(-1, self._call.labels_each) for each in (truth, predicted, counted)
            )
            counted = counted.any(1) if counted.all(1).equal(counted.any(1)) else counted
        if not counted.any():
            return math.nan
        return _value(self._metric, truth[counted], predicted[counted], **options)

    def _predicted(self, outputs: torch.Tensor) -> torch.Tensor:
        axis, prediction = self._rule.axis, self._call.prediction
        if prediction is Prediction.CLASSES:
            classes = outputs > self._rule.threshold if axis is None else outputs.argmax(axis)
            return classes.flatten().long()
        converts = prediction is Prediction.PROBABILITIES and not self._call.are_probabilities
        if axis is None:
            return (outputs.double().sigmoid() if converts else outputs).flatten()
        rows = outputs.movedim(axis, -1).reshape(-1, outputs.shape[axis])
        rows = rows.double().softmax(1) if converts else rows
        if rows.shape[1] != 2:
            return rows
        # Of two classes, scikit-learn takes only the second's number.
        return rows[:, 1] - rows[:, 0] if prediction is Prediction.OUTPUTS else rows[:, 1]


def _value(
    metric: Callable[..., Any], truth: torch.Tensor, predicted: torch.Tensor, **options: object
) -> Any:
    if not predicted.isfinite().all():  # it would raise
        return math.nan
    with warnings.catch_warnings(action="ignore"):  # that it is undefined, at each scoring
        return metric(truth.detach().cpu().numpy(), predicted.detach().cpu().numpy(), **options)


def _of_outputs(metric: Callable[..., Any], outputs: torch.Tensor, targets: torch.Tensor) -> Any:
    truth, predicted = _rows(targets), _rows(outputs.reshape(targets.shape))
    known = ~truth.isnan().reshape(len(truth), -1).all(1)
    return _value(metric, truth[known], predicted[known]) if known.any() else math.nan


def _rows(tensor: torch.Tensor) -> torch.Tensor:
    """Fold a tensor to at most two axes, which is all that scikit-learn takes."""
    return tensor.flatten(0, -2) if tensor.ndim > 2 else tensor


def _rule_of(
    loss: Loss, outputs: torch.Tensor, targets: torch.Tensor
) -> tuple[ErrorRule | None, int]:
    """Return how the outputs name classes, and how many yes-or-no labels a sample has."""
    if rule := ErrorRule.find(loss, outputs, targets):
        return rule, 1
    if outputs.numel() != targets.numel() or not targets.equal(targets.long().to(targets)):
        return None, 1

    def of_columns(column: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
        return loss(column.view(outputs.shape), labels.view(targets.shape).to(targets))

    # Binary cross-entropy takes its labels as floats, and may take several for a sample.
    rule = ErrorRule.find(of_columns, outputs.reshape(-1, 1), targets.flatten().long())
    has_columns = targets.ndim == 2 and bool(((targets == 0) | (targets == 1)).all())
    return rule, targets.shape[1] if has_columns else 1


def _ignores_shifts(loss: Loss, outputs: torch.Tensor, targets: torch.Tensor) -> bool:
    """Tell whether the outputs mean something only after a softmax, as with one-hot targets."""
    values = [loss(outputs.detach() + shift, targets.clone()) for shift in (0, 1, 5)]
    return all(torch.allclose(each, values[0], rtol=1e-4) for each in values[1:])


def _prediction_for(name: str, metric: Any) -> Prediction:
    parameters = _parameters(metric)
    if len(parameters) < 2 or parameters[0] not in ("y_true", "labels_true", "y1"):
        raise InputError(
            f"`{name}` is scikit-learn's, but does not take y_true and a prediction. Give a metric "
            "such as f1_score itself, or a function of (outputs, targets)."
        )
    # Before scikit-learn 1.8, the log loss called its probabilities `y_pred`.
    if parameters[1] in _SCORES or "log_loss" in _unwrapped(metric).__name__:
        return Prediction.PROBABILITIES
    if parameters[1] == "pred_decision" or _module_of(metric).endswith("_regression"):
        return Prediction.OUTPUTS
    return Prediction.CLASSES


def _default_of(name: str, metric: Callable[..., Any]) -> object:
    """Return an argument's default, which `functools.partial` may have set."""
    parameter = inspect.signature(metric).parameters.get(name)
    return parameter.default if parameter else inspect.Parameter.empty


def _parameters(metric: Any) -> list[str]:
    try:
        return list(inspect.signature(metric).parameters)
    except (TypeError, ValueError):  # it is not callable, or is built in
        return []


def _unwrapped(metric: Any) -> Any:
    return _unwrapped(metric.func) if isinstance(metric, functools.partial) else metric


def _module_of(metric: object) -> str:
    return getattr(_unwrapped(metric), "__module__", None) or ""
