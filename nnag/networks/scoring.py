"""A model's loss, error and metrics on the validation or the test set."""

import math
from collections import defaultdict
from typing import Any

import numpy as np
import torch

from nnag.errors import InputError
from nnag.networks.feeding.feed import Batch
from nnag.networks.problem import Criterion, accumulates
from nnag.networks.replica import Replica, one_number
from nnag.optim.nested import is_dataclass, leaves, map_tensors, with_leaves
from nnag.trace import ERROR, LOSS


def score(replica: Replica, split: str) -> dict[str, float]:
    """Return a split's scores by name. All but the loss are NaN where the loss is not finite."""
    feed, scorer = replica.feeds[split], _Scorer(replica)
    replica.layers.eval()
    with torch.set_grad_enabled(replica.recipe.scores_with_gradients):
        for batch in feed.batches(replica.device_data, feed.split_size.batch_size, shuffle=False):
            scorer.add(batch)
        scores = scorer.results(split)
    replica.train()
    if math.isfinite(scores[LOSS]):
        return scores
    # The arg max of NaN is still a class, so the error alone would hide an overflow.
    return dict.fromkeys(scores, math.nan) | {LOSS: scores[LOSS]}


def joined(parts: list[Any]) -> Any:
    """Join the outputs or the targets of several batches. Raises if their shapes differ."""
    # A dataclass raises too: stored sweeps have averaged its metrics, and new trials must compare.
    columns = zip(*(leaves(part, is_dataclass) for part in parts), strict=True)
    return with_leaves(parts[0], (None if each[0] is None else torch.cat(each) for each in columns))


class _Scorer:
    """Gathers the batches of one pass, on the device, so that only the end waits for it."""

    def __init__(self, replica: Replica) -> None:
        self._replica, problem = replica, replica.problem
        self._means: dict[str, Criterion] = {}  # taken of each batch
        self._of_whole_set: dict[str, Criterion] = {}
        self._accumulating: dict[str, Any] = {}
        if problem.error is not None:
            self._means[ERROR] = replica.placed(problem.error)
        for name, metric in problem.metrics.items():
            if accumulates(metric):
                self._accumulating[name] = metric
                if hasattr(metric, "to"):
                    metric.to(replica.device_data.device)
                metric.reset()
            elif replica.recipe.joins_outputs:
                self._of_whole_set[name] = replica.placed(metric)
            else:
                self._means[name] = replica.placed(metric)
        self._totals: dict[str, Any] = defaultdict(float)
        self._weights: dict[str, Any] = defaultdict(int)
        self._kept: list[Any] = []

    def add(self, batch: Batch) -> None:
        replica = self._replica
        with replica.precision():
            arguments = replica.arguments(batch)
            loss = one_number(replica.loss(*self._copies(arguments))).detach().double()
            if replica.problem.loss is None:  # the metrics run the model themselves
                self._add_to_metrics(arguments, batch.size)
        if replica.problem.loss is not None:
            self._add_to_metrics(map_tensors(_out_of_bfloat16, arguments), batch.size)
        if rule := replica.recipe.error_rule:
            counted = rule.counted(*arguments)
            labels = counted.sum()
            self._count(ERROR, (rule.wrong(*arguments) & counted).sum(), labels)
            # A mean over the labels that count, and so NaN for a batch that is all padding.
            self._count(LOSS, loss.where(labels > 0, 0) * labels, labels)
        else:
            self._count(LOSS, loss * batch.size, batch.size)

    def results(self, split: str) -> dict[str, float]:
        if not self._totals:
            raise InputError(f"`{split}` gave no batch. Can it be read only once?")
        values = {
            name: total.double() / self._weights[name] for name, total in self._totals.items()
        }
        values.setdefault(ERROR, values[LOSS])
        if not values[LOSS].isfinite():  # a library's metric would raise on NaN
            values |= dict.fromkeys(self._replica.problem.metrics, values[LOSS])
            return {name: float(value) for name, value in values.items()}
        for name, metric in self._accumulating.items():
            values[name] = _as_number(name, metric.compute())
        for name, metric in self._of_whole_set.items():
            values[name] = _as_number(name, metric(*self._whole_set(split)))
        return {name: float(value) for name, value in values.items()}

    def _add_to_metrics(self, arguments: Any, size: int) -> None:
        for name, metric in self._means.items():
            value = _as_number(name, metric(*self._copies(arguments)))
            self._count(name, value.double() * size, size)
        for metric in self._accumulating.values():
            metric.update(*self._copies(arguments))
        if self._of_whole_set:
            self._kept.append(map_tensors(torch.Tensor.detach, arguments))

    def _copies(self, arguments: Any) -> Any:
        """Copy the arguments, for a function that may shift or mask them in place."""
        if self._replica.recipe.scores_with_gradients:  # an output depends on no copy of an input
            return arguments
        return map_tensors(torch.clone, arguments)

    def _count(self, name: str, total: torch.Tensor, weight: torch.Tensor | int) -> None:
        self._totals[name] = self._totals[name] + total
        self._weights[name] = self._weights[name] + weight

    def _whole_set(self, split: str) -> Any:
        try:
            return joined(self._kept)
        except (RuntimeError, TypeError, ValueError):
            raise InputError(
                f"the batches of `{split}` differ in shape, so a metric cannot be taken of them "
                "all at once. Give it as an object with reset, update and compute."
            ) from None


def _out_of_bfloat16(tensor: torch.Tensor) -> torch.Tensor:
    """Widen bfloat16, which NumPy lacks, to float32."""
    return tensor.float() if tensor.dtype is torch.bfloat16 else tensor


def _as_number(name: str, value: object) -> torch.Tensor:
    if isinstance(value, int | float | np.number | np.ndarray):
        value = torch.tensor(value, dtype=torch.float64)
    return one_number(value, f"`{name}`").detach()
