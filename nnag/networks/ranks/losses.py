"""The ways to get a whole batch's loss, where each rank runs the model on a part of it.

The mean over the ranks of what a way returns is that loss, and the same holds for the gradient.
"""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, Protocol

import torch

from nnag.networks.feeding.feed import Batch
from nnag.networks.ranks.cutting import UncuttableError
from nnag.networks.ranks.group import Peers, summed
from nnag.networks.replica import Replica, as_pair, one_number
from nnag.networks.scores.layout import Layout
from nnag.networks.scores.pooling import evaluated, steps_of
from nnag.networks.scores.tape import Kind, Operation, Place, Term, record
from nnag.optim.nested import leaves, with_leaves


@dataclass(frozen=True)
class Part:
    """One rank's part of a batch."""

    batch: Batch  # its own samples
    samples: range  # their places in the whole
    whole: Any  # the whole batch's content
    whole_size: int


class Way(Protocol):
    """How the ranks put a loss together."""

    def loss(self, replica: Replica, part: Part, peers: Peers) -> torch.Tensor:
        """Return this rank's loss. It raises UncuttableError on all ranks or on none."""


@dataclass(frozen=True)
class BySamples(Way):
    """Weighs each rank's loss by its samples, which is right for a plain mean."""

    def loss(self, replica: Replica, part: Part, peers: Peers) -> torch.Tensor:
        """Return this rank's loss."""
        loss = replica.loss_of(part.batch)
        _require_same(peers, "its end")
        return loss * (peers.count * part.batch.size / part.whole_size)


@dataclass(frozen=True)
class OnJoinedOutputs(Way):
    """Joins the ranks' outputs, and takes the loss of them all, which is right for any loss."""

    layout: Layout  # of the outputs

    def loss(self, replica: Replica, part: Part, peers: Peers) -> torch.Tensor:
        """Return the whole batch's loss, with a gradient through this rank's outputs alone."""
        with replica.precision():
            outputs, _ = replica.arguments(part.batch)
            pairs = list(zip(leaves(outputs), self.layout.axes, strict=False))
            _require_same(peers, [_form_of(*pair, part.batch.size) for pair in pairs])
            if len(leaves(outputs)) != len(self.layout.axes):
                raise UncuttableError
            joined = [
                output if axis is None else _joined(output, axis, part, peers)
                for output, axis in pairs
            ]
            _, targets = as_pair(part.whole)
            return one_number(replica.loss(with_leaves(outputs, joined), targets))


@dataclass(frozen=True)
class OnPooledTerms(Way):
    """Adds up the sums and means in the loss, and works out its formula from those."""

    counts: frozenset[Place]  # the Python numbers in it that grow with the batch

    def loss(self, replica: Replica, part: Part, peers: Peers) -> torch.Tensor:
        """Return the whole batch's loss, with a gradient through this rank's terms alone."""
        with replica.precision():
            arguments = replica.arguments(part.batch)
            tape = record(replica.loss, arguments, part.batch.size, keeps_graph=True)
        steps = steps_of(tape.formula) if tape.formula else []
        _require_same(peers, list(map(self._name_of, steps)))  # a branch may change the formula
        if not tape.formula:
            raise UncuttableError
        terms = [step for step in steps if isinstance(step, Term) and self._adds_up(step)]
        pairs = torch.stack([_weighted(term, replica.device_data.device) for term in terms])
        values = {}
        for term, (total, weight) in zip(terms, summed(pairs, peers), strict=True):
            values[term] = total if term.kind in (Kind.SUM, Kind.NUMBER) else total / weight
        loss = evaluated(tape.formula, lambda term: values.get(term, term.value))
        return one_number(loss).to(tape.result.dtype)

    def _adds_up(self, term: Term) -> bool:
        return term.kind is not Kind.NUMBER or term.place in self.counts

    def _name_of(self, step: Term | Operation) -> object:
        if isinstance(step, Operation):
            return getattr(step.function, "__name__", "")
        return step.place, step.kind if self._adds_up(step) else step.value


def _require_same(peers: Peers, form: object) -> None:
    """Raise unless all ranks have come here with the same form. NCCL would not notice."""
    if not peers.agree(form):
        raise UncuttableError


def _form_of(output: object, axis: int | None, samples: int) -> object:
    """Return an output's type and shape for each sample. A model may pad to its part's longest."""
    if axis is None or not isinstance(output, torch.Tensor):
        return None
    shape = [Fraction(n, samples) if place == axis else n for place, n in enumerate(output.shape)]
    return output.dtype, shape


def _joined(output: torch.Tensor, axis: int, part: Part, peers: Peers) -> torch.Tensor:
    """Return an output for the whole batch. A model may give several rows for each sample."""
    rows = output.shape[axis] // part.batch.size

    def zeros(samples: int) -> torch.Tensor:
        return output.new_zeros((*output.shape[:axis], rows * samples, *output.shape[axis + 1 :]))

    before, after = zeros(part.samples.start), zeros(part.whole_size - part.samples.stop)
    return summed(torch.cat([before, output, after], axis), peers)


def _weighted(term: Term, device: str) -> torch.Tensor:
    """Return a term times its weight, and its weight. A mean over no labels adds nothing."""
    value, weight = (
        each.to(device, torch.float64)
        if isinstance(each, torch.Tensor)
        else torch.full((), each, dtype=torch.float64, device=device)
        for each in (term.value, term.weight)
    )
    return torch.stack([torch.where(weight == 0, 0, value) * weight, weight])
