"""What a factory returns to describe a model, a loss and data."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import torch
from torch.utils.data import Dataset

from nnag.errors import InputError, suggest
from nnag.trace import ERROR, LOSS

Data: TypeAlias = Dataset | Iterable[Any]
# Of (outputs, targets), or of (model, batch) in a problem that has `batch_loss`.
Criterion: TypeAlias = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class Problem:
    """A training problem for `task: {kind: torch, factory: module:function}`.

    Args:
        model: Builds a fresh module, once for each seed. A module itself is copied instead,
            so every seed starts from its weights.
        loss: The mean loss of a batch, from (outputs, targets). If it is a module with weights
            of its own, they are trained too.
        train: A `DataLoader`, a `Dataset`, a list of samples, or a pair (inputs, targets) of
            tensors or arrays. Inputs that are a tuple or a dict are spread over the model's
            arguments.
        validation: In any of the same forms. By default it is split from `train`.
        test: In any of the same forms. Only the winners are scored on it.
        error: The mean error of a batch, from the loss's arguments. By default it is the share
            of wrong classes where the loss shows that there are classes, and otherwise the loss.
        batch_loss: In place of `loss`: the mean loss from (model, batch), for batches of any form.
        metrics: More scores, by name, to log or to choose as `task.objective`. Each is a function
            of the loss's arguments, an object with `reset`, `update` and `compute`, or a metric of
            scikit-learn's.
        per_batch: The names of scores that belong to a batch, such as a contrastive "loss". Each
            is the mean of its batches' values. Every other score is that of the whole set.

    Example:
        >>> inputs = torch.randn(100, 3)
        >>> problem = Problem(
        ...     model=lambda: torch.nn.Linear(3, 1),
        ...     loss=torch.nn.functional.mse_loss,
        ...     train=(inputs, inputs.sum(1, keepdim=True)),
        ...     metrics={"mae": torch.nn.functional.l1_loss},
        ... )
    """

    model: Callable[[], torch.nn.Module] | torch.nn.Module
    loss: Criterion | None = None
    train: Data | None = None  # required, but it comes after `loss`
    validation: Data | None = None
    test: Data | None = None
    error: Criterion | None = None
    batch_loss: Criterion | None = None
    metrics: Mapping[str, Any] = field(default_factory=dict)
    per_batch: Collection[str] = ()

    def __post_init__(self) -> None:
        if (self.loss is None) == (self.batch_loss is None):
            raise InputError("a Problem needs either `loss` or `batch_loss`. Give exactly one.")
        if self.train is None:
            raise InputError("a Problem needs data to train on. Give `train`.")
        for name in ("model", "loss", "batch_loss", "error"):
            value = getattr(self, name)
            if not callable(value) and (value is not None or name == "model"):
                raise InputError(
                    f"`{name}` is a {type(value).__name__}. Give a function or module."
                )
            if name != "model" and isinstance(value, type):
                raise InputError(f"`{name}` is a class. Give an instance: {value.__name__}().")
        if not isinstance(self.metrics, Mapping):
            raise InputError('`metrics` maps names to functions, as in {"accuracy": accuracy}.')
        for name, metric in self.metrics.items():
            _check_metric(name, metric)
        self._check_per_batch()

    def _check_per_batch(self) -> None:
        scores = other_scores(self)
        if isinstance(self.per_batch, str) or not isinstance(self.per_batch, Collection):
            raise InputError('`per_batch` is a list of names, as in ["loss"].')
        functions = [LOSS, *(name for name, each in scores.items() if not accumulates(each))]
        for name in self.per_batch:
            if name not in functions:
                raise InputError(
                    f"`per_batch` has {name!r}, which is no function among the problem's scores. "
                    + suggest(str(name), functions)
                )


def other_scores(problem: Problem) -> dict[str, Any]:
    """Return a problem's own error, if it has one, and its metrics, by name."""
    return ({} if problem.error is None else {ERROR: problem.error}) | dict(problem.metrics)


def accumulates(metric: object) -> bool:
    """Whether a metric gathers its batches itself, as those of torchmetrics do."""
    return all(hasattr(metric, name) for name in ("reset", "update", "compute"))


def _check_metric(name: object, metric: object) -> None:
    if name in (LOSS, ERROR):
        raise InputError(f"a metric cannot be called {name!r}, since nnag logs that. Rename it.")
    if not (isinstance(name, str) and name.isidentifier() and name.isascii()):
        raise InputError(f"a metric's name is letters, digits and _ alone. Rename {name!r}.")
    if isinstance(metric, type) or not (callable(metric) or accumulates(metric)):
        raise InputError(
            f"the metric {name!r} must be a function, or an object with reset, update and compute."
        )
