"""A model's loss, error and metrics on the validation or the test set."""

import contextlib
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from typing import Any, cast

import numpy as np
import torch

from nnag.errors import InputError
from nnag.networks.feeding.feed import Batch
from nnag.networks.problem import Criterion, accumulates, other_scores
from nnag.networks.ranks.agreement import check_same_data
from nnag.networks.ranks.group import Group
from nnag.networks.replica import Replica, one_number
from nnag.networks.scores.arrays import with_arrays_from_host
from nnag.networks.scores.pooling import on_host, pooled, weighted_mean
from nnag.networks.scores.tape import IGNORED_LABEL, Tape, record
from nnag.networks.scores.ways import Averaged, Joined, Pooled, Way
from nnag.optim.batches import tensors_in
from nnag.optim.nested import map_tensors
from nnag.optim.precision import HALF_TYPES
from nnag.trace import ERROR, LOSS

_ROUNDING = 1e-6  # of float32, over a few operations


def score(replica: Replica, split: str, group: Group | None = None) -> dict[str, float]:
    """Return a split's scores by name. All but the loss are NaN where the model has overflowed.

    The ranks of a `group` take the batches in turn, and each gets the scores of them all.
    """
    feed = replica.feeds[split]
    scorer = Scorer(replica, criteria_of(replica), replica.recipe.ways)
    replica.layers.eval()
    with torch.set_grad_enabled(replica.recipe.scores_with_gradients):
        batches = feed.batches(replica.device_data, feed.split_size.batch_size, shuffle=False)
        if group and scorer.can_be_shared:
            scorer.add(_turns_of(group, split, batches))
            scorer.share(group)
        else:
            scorer.add(batches)
        if not scorer.sizes:
            raise InputError(f"`{split}` gave no batch. Can it be read only once?")
        scores = scorer.results()
    replica.train()
    return scores


def _turns_of(group: Group, split: str, batches: Iterable[Batch]) -> Iterator[Batch]:
    for number, batch in enumerate(batches):
        if number == 0:
            check_same_data(group, split, batch)
        if number % group.count == group.number:
            yield batch


def criteria_of(replica: Replica) -> dict[str, Any]:
    """Return the loss, the problem's own error and its metrics, all with the loss's arguments."""
    criteria = {LOSS: replica.loss}
    for name, given in other_scores(replica.problem).items():
        if call := replica.recipe.calls.get(name):
            given = call.adapted(given)
        if not accumulates(given):
            given = with_arrays_from_host(replica.device_data.device, replica.placed(given))
        elif hasattr(given, "to"):
            given.to(replica.device_data.device)
        criteria[name] = given
    return criteria


def plain_mean(replica: Replica, name: str) -> Averaged:
    """Return the usual mean over batches: by labels for a loss on classes, and else by samples."""
    return Averaged(by_labels=name == LOSS and replica.recipe.error_rule is not None)


def arguments_for(replica: Replica, name: str, arguments: Any) -> Any:
    """Copy the arguments, for a score that may shift or mask them in place."""
    widens = name != LOSS and replica.problem.loss is not None

    def prepared(tensor: torch.Tensor) -> torch.Tensor:
        if widens and tensor.dtype in HALF_TYPES:  # NumPy lacks one, and the other overflows
            return tensor.float()
        # An output's gradient is of the input itself, and not of a copy.
        return tensor if replica.recipe.scores_with_gradients else tensor.clone()

    first, second = arguments
    if torch.is_tensor(first) and torch.is_tensor(second):  # spared the walk, for small models
        return prepared(first), prepared(second)
    return map_tensors(prepared, arguments)


def as_number(name: str, value: object) -> torch.Tensor:
    """Return a score's value as a tensor without dimensions, and refuse anything else."""
    if name == LOSS:
        return one_number(value).detach()
    if isinstance(value, int | float | np.number | np.ndarray):
        value = torch.tensor(value, dtype=torch.float64)
    return one_number(value, f"`{name}`").detach()


class Scorer:
    """Gathers the batches of one pass, on the device, so that only the end waits for it."""

    def __init__(
        self, replica: Replica, criteria: Mapping[str, Any], ways: Mapping[str, Way]
    ) -> None:
        self._replica, self._criteria, self._ways = replica, criteria, ways
        self._gatherers = {name: each for name, each in criteria.items() if name not in ways}
        for metric in self._gatherers.values():
            metric.reset()
        self._on_device = partial(with_arrays_from_host, replica.device_data.device)
        self._joins = any(isinstance(way, Joined) for way in ways.values())
        # Each has an entry for each batch.
        self.sizes: list[int] = []
        self._labels: list[torch.Tensor | bool] = []  # how many, or else whether there are any
        self._wrong: list[torch.Tensor] = []
        self._values: dict[str, list[torch.Tensor]] = defaultdict(list)
        self._tapes: dict[str, list[Tape]] = defaultdict(list)
        self._kept: list[Any] = []
        self._highest: list[torch.Tensor] = []  # of each output, or NaN if it has one

    @property
    def can_be_shared(self) -> bool:
        """Whether ranks can each take some batches. A metric's object has to see them all."""
        return not self._gatherers

    def add(self, batches: Iterable[Batch]) -> None:
        """Run the model on more batches."""
        replica = self._replica
        for batch in batches:
            with replica.precision():
                arguments = replica.arguments(batch)
            self.sizes.append(batch.size)
            for name, way in self._ways.items():
                if _is_taken_by_batch(name, way):
                    self._take(name, arguments, batch.size)
            for name, metric in self._gatherers.items():
                with self._precision(name):
                    self._on_device(metric.update)(*arguments_for(replica, name, arguments))
            outputs = tensors_in(arguments[0]) if replica.problem.loss is not None else []
            self._highest += [each.detach().max() for each in outputs if _has_numbers(each)]
            if self._joins:
                self._kept.append(map_tensors(torch.Tensor.detach, arguments))
            if rule := replica.recipe.error_rule:
                counted = rule.counted(*arguments)
                self._labels.append(counted.sum())
                self._wrong.append((rule.wrong(*arguments) & counted).sum())
            else:
                self._labels.append(_has_labels(arguments[1]))

    def share(self, group: Group) -> None:
        """Get the batches of the other ranks too, in the order of the whole pass."""
        lists: list[list[Any]] = [self.sizes, self._labels, self._wrong, self._kept, self._highest]
        for name, way in self._ways.items():
            if _is_taken_by_batch(name, way):
                lists += [self._values[name], self._tapes[name]]
        for own, *by_rank in zip(lists, *group.exchange(lists), strict=True):
            rounds = itertools.zip_longest(*by_rank)
            own[:] = [entry for entries in rounds for entry in entries if entry is not None]

    def results(self) -> dict[str, float]:
        """Return the scores of the batches so far."""
        loss = self._value(LOSS)
        scores = {LOSS: loss, ERROR: loss}
        if not (math.isfinite(loss) or self._has_usable_outputs()):
            # The arg max of NaN is still a class, and a library's metric would raise on it.
            return dict.fromkeys([ERROR, *self._criteria], math.nan) | {LOSS: loss}
        if self._wrong:
            labels = sum(on_host(self._labels))
            scores[ERROR] = sum(on_host(self._wrong)) / labels if labels else math.nan
        return scores | {name: self._value(name) for name in self._criteria if name != LOSS}

    def _has_usable_outputs(self) -> bool:
        """Tell whether the outputs are seen to be numbers. A mask of −∞ does no harm."""
        return bool(self._highest) and all(each < math.inf for each in self._highest)

    def _precision(self, name: str) -> contextlib.AbstractContextManager[object]:
        runs_model = self._replica.problem.loss is None
        return self._replica.precision() if name == LOSS or runs_model else contextlib.nullcontext()

    def _take(self, name: str, arguments: Any, size: int) -> None:
        function: Criterion = self._criteria[name]
        arguments = arguments_for(self._replica, name, arguments)
        with self._precision(name):
            if not isinstance(self._ways[name], Pooled):
                self._values[name].append(as_number(name, function(*arguments)))
                return
            tape = record(function, arguments, size)
        tape.result = as_number(name, tape.result)  # without its graph
        self._tapes[name].append(tape)
        self._values[name].append(tape.result)

    def _value(self, name: str) -> float:
        way = self._ways.get(name)
        if way is None:
            return float(as_number(name, self._on_device(self._gatherers[name].compute)()))
        if isinstance(way, Joined) and name not in self._values:
            return cast(float, self._exact(name, way))

        values = on_host(self._values[name])
        plain = way if isinstance(way, Averaged) else plain_mean(self._replica, name)
        weights = on_host(self._labels) if plain.by_labels else self.sizes
        if not all(map(math.isfinite, values)):
            weights = [n * has for n, has in zip(weights, self._have_labels(), strict=True)]
        mean = weighted_mean(values, weights)
        exact = None if isinstance(way, Averaged) else self._exact(name, way)
        # Where the plain mean is right, stored sweeps have it to the last bit.
        return mean if exact is None or math.isclose(exact, mean, rel_tol=_ROUNDING) else exact

    def _have_labels(self) -> list[bool]:
        """Tell it of each batch. One that has none may give 0/0, in any form of loss."""
        return list(map(bool, on_host(self._labels)))

    def _exact(self, name: str, way: Pooled | Joined) -> float | None:
        parts = self._kept if isinstance(way, Joined) else self._tapes[name]
        value = self._of_parts(name, way, parts)
        if value is None or not math.isnan(value):
            return value
        labelled = list(itertools.compress(parts, self._have_labels()))
        return self._of_parts(name, way, labelled) if 0 < len(labelled) < len(parts) else value

    def _of_parts(self, name: str, way: Pooled | Joined, parts: list[Any]) -> float | None:
        if isinstance(way, Pooled):
            return pooled(parts, way.counts)
        arguments = arguments_for(self._replica, name, way.layout.join(parts))
        with self._precision(name):
            return float(as_number(name, self._criteria[name](*arguments)))


def _is_taken_by_batch(name: str, way: Way) -> bool:
    return name in (LOSS, ERROR) or not isinstance(way, Joined)


def _has_numbers(tensor: torch.Tensor) -> bool:
    is_dense = tensor.layout is torch.strided and not tensor.is_nested
    return is_dense and tensor.is_floating_point() and tensor.numel() > 0


def _has_labels(targets: object) -> torch.Tensor | bool:
    """Tell whether a batch may have labels, where no classes are known."""
    has_labels: torch.Tensor | bool = True
    for tensor in [targets] if isinstance(targets, torch.Tensor) else tensors_in(targets):
        if tensor.dtype is torch.int64 and tensor.numel():
            has_labels = (tensor != IGNORED_LABEL).any() & has_labels
    return has_labels
