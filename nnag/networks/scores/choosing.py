"""Choose the way in which each score is exact, and refuse an objective that has none."""

import contextlib
import math
from functools import cached_property, partial

import torch

from nnag.data.options import Remarks
from nnag.errors import InputError
from nnag.networks.problem import Criterion, accumulates
from nnag.networks.replica import Replica
from nnag.networks.scores.batchings import Batchings, batchings_of, some_batches
from nnag.networks.scores.comparing import Comparison
from nnag.networks.scores.joinable import Outputs, has_one_shape, layout_by_rows
from nnag.networks.scores.tape import Kind, Tape, Term, record
from nnag.networks.scores.ways import Averaged, Joined, Pooled, Way
from nnag.networks.scoring import arguments_for, criteria_of, plain_mean
from nnag.optim.seeding import seeded_apart
from nnag.trace import ERROR, LOSS

_TURNS = 4  # of other samples
_MOST_PAIRED = 4096  # samples, for a loss that compares each with each other


class Chooser:
    """Tries each score on a few samples in two batchings. It spoils the replica's weights.

    `objective` is the name of the loss, of the problem's own error or of a metric. It is None for
    the share of wrong classes, which is a count and always exact.
    """

    def __init__(self, replica: Replica, objective: str | None, remarks: Remarks) -> None:
        self._replica, self._objective, self._remarks = replica, objective, remarks
        self._splits: list[str] = [
            split for split in ("validation", "test") if split in replica.feeds
        ]
        self._batched = [
            split for split in self._splits if replica.feeds[split].split_size.has_several_batches
        ]
        unsettle(replica)

    def ways(self) -> dict[str, Way]:
        """Return a way for each score that does not gather its batches itself."""
        ways = {}
        for name, function in criteria_of(self._replica).items():
            if name == LOSS or not accumulates(function):
                ways[name] = self._way(name, function)
        if self._batched and self._outputs and self._outputs.depend_on_batch:
            self._remarks.warnings.append(
                "In evaluation mode, the model's outputs for a sample depend on the rest of its "
                "batch, so every score depends on the batch size. Look for padding that the model "
                "does not mask, and for statistics of the batch."
            )
        return ways

    @cached_property
    def _batchings(self) -> list[Batchings]:
        """Those of a scored set, unless its first samples have no labels."""
        scored = batchings_of(self._replica, (self._batched or self._splits)[0])
        with contextlib.suppress(Exception):  # the model takes only its loader's batches
            if scored and not 0 < abs(self._replica.loss_of(scored[0].whole)) < math.inf:
                return batchings_of(self._replica, "train") or scored
        return scored

    @cached_property
    def _outputs(self) -> Outputs | None:
        """The outputs in two batchings, if they can be seen and have an axis of samples."""
        if self._replica.problem.loss is None:
            return None
        for batchings in self._batchings:
            with contextlib.suppress(Exception):  # the model takes only its loader's batches
                outputs = Outputs(self._replica, batchings, self._splits)
                if outputs.layout:
                    return outputs
        return None

    def _way(self, name: str, function: Criterion) -> Way:
        is_metric = name not in (LOSS, ERROR)
        plain = plain_mean(self._replica, name)
        if name in self._replica.problem.per_batch:
            self._remarks.notes.append(f"{_the(name)} is the mean of its batches' values.")
            return plain
        if is_metric and (joined := self._joined()):
            return joined
        if not self._batched:
            return plain

        comparisons = self._comparisons(name, function, self._batchings)
        for comparison in comparisons:
            if way := self._confirmed_way(name, function, comparison):
                return way
        if any(comparison.is_sure for comparison in comparisons):
            self._refuse_or_warn(name)
            return Pooled() if _needs_no_counts(comparisons[0].whole) else plain
        return self._unconfirmed_way(name, function, has_differed=bool(comparisons)) or plain

    def _comparisons(
        self, name: str, function: Criterion, found: list[Batchings]
    ) -> list[Comparison]:
        replica = self._replica
        compare = partial(Comparison, replica, name, function)
        shows_outputs = (
            replica.problem.loss is not None and not replica.recipe.scores_with_gradients
        )
        comparisons = []
        for batchings in found:
            with contextlib.suppress(Exception):  # it takes only its loader's batches
                outputs = self._outputs
                if shows_outputs and not (outputs and outputs.batchings is batchings):
                    outputs = Outputs(replica, batchings, self._splits)
                if shows_outputs and outputs and outputs.joined:
                    # On the very same outputs, so that a random model makes no difference.
                    comparisons.append(compare(outputs.as_batchings(), lambda each: each.fetch()))
                else:
                    comparisons.append(compare(batchings, replica.arguments))
        return comparisons

    def _confirmed_way(self, name: str, function: Criterion, comparison: Comparison) -> Way | None:
        """Return the cheapest way that is confirmed, and that holds for unseen batches too."""
        tape = comparison.whole
        pooling = comparison.pooling()
        branches = tape.reads_numbers or tape.reads_arrays
        has_unknown = any(term.kind is Kind.UNKNOWN for term in tape.terms)
        if pooling and not (branches or has_unknown or tape.ranks):
            return self._as_plain_mean(name, tape) or pooling
        if joined := self._joined_score(name, function, comparison):
            return joined
        # In a loop that skips some turns, the terms of one batch are not those of another.
        loops = any(term.place[1] and term.kind is not Kind.NUMBER for term in tape.terms)
        if pooling and not loops and self._holds_elsewhere(name, function, pooling):
            return pooling
        if comparison.shows_nothing and branches:
            if tape.reads_arrays:
                return None
            self._warn_of_no_check(name)
        averaged = comparison.averaging()
        return averaged if averaged and self._holds_elsewhere(name, function, averaged) else None

    def _holds_elsewhere(self, name: str, function: Criterion, way: Averaged | Pooled) -> bool:
        """Try more samples, for a way that rests on values alone. The first may lack a class."""
        for turn in range(1, _TURNS):
            found = batchings_of(self._replica, self._batched[0], turn)
            comparisons = self._comparisons(name, function, found)
            is_refuted = any(each.is_sure and not each.is_undefined for each in comparisons)
            if is_refuted and not any(each.confirms(way) for each in comparisons):
                return False
        return True

    def _as_plain_mean(self, name: str, tape: Tape) -> Averaged | None:
        """Spare a score the tape, if it is one mean whose denominator is known without it."""
        if not isinstance(tape.formula, Term) or tape.selects:
            return None
        if name == LOSS and tape.formula.kind is Kind.LABEL_MEAN:
            return Averaged(by_labels=True) if self._replica.recipe.error_rule else None
        is_regular = all(has_one_shape(self._replica, split) for split in self._splits)
        return Averaged() if is_regular and tape.formula.kind is Kind.MEAN else None

    def _joined(self) -> Joined | None:
        """Return the way that joins the batches as they are, which is exact for any function."""
        outputs = self._outputs
        if outputs and outputs.layout:
            return (
                None if outputs.are_padded or not outputs.fit_in_memory else Joined(outputs.layout)
            )
        layout = layout_by_rows(self._replica, self._splits, any_rows=False)
        return Joined(layout) if layout else None

    def _joined_score(
        self, name: str, function: Criterion, comparison: Comparison
    ) -> Joined | None:
        replica, outputs = self._replica, self._outputs
        if (outputs and not outputs.fit_in_memory) or replica.recipe.scores_with_gradients:
            return None
        samples = max(replica.feeds[split].split_size.samples for split in self._splits)
        if comparison.pairs_samples and samples > _MOST_PAIRED:
            return None
        if outputs is None:
            layout = layout_by_rows(replica, self._splits, any_rows=True)
        else:
            layout = outputs.padded_layout(name, function) if outputs.are_padded else outputs.layout
        if not (layout and comparison.confirms_joining(layout)):
            return None
        if comparison.pairs_samples:
            self._remarks.notes.append(
                f"{_the(name)} compares samples with each other, and is taken of the whole set at "
                f"once. For the mean over the batches, {_per_batch(name)}."
            )
        return Joined(layout)

    def _unconfirmed_way(self, name: str, function: Criterion, *, has_differed: bool) -> Way | None:
        """Go by the formula alone, for data or a model that allows no second batching."""
        [batch] = some_batches(self._replica, "validation")
        arguments = arguments_for(self._replica, name, self._replica.arguments(batch))
        tape = record(function, arguments, batch.size)
        if not _needs_no_counts(tape):
            self._warn_of_no_check(name)
            return None
        remarks = self._remarks.warnings if has_differed else self._remarks.notes
        remarks.append(
            f"{_the(name)} is worked out from its sums and means over all the batches. That could "
            "not be checked, since the same samples cannot be scored in another batching."
        )
        return Pooled()

    def _warn_of_no_check(self, name: str) -> None:
        self._remarks.warnings.append(
            f"{_the(name)} is taken of each batch and averaged, and a few samples could not show "
            "whether that is exact. It is for a mean over samples, and not for a score such as F1 "
            f"or AUC. Give that as an object with reset, update and compute. Or {_per_batch(name)}."
        )

    def _refuse_or_warn(self, name: str) -> None:
        cause = "its batches cannot be joined"
        if self._replica.problem.loss is None:
            cause = "`batch_loss` shows no outputs to join"
        elif self._outputs and self._outputs.are_padded:
            cause = "it or the model sees the padding of the batches"
        elif self._outputs and not self._replica.recipe.scores_with_gradients:
            cause = "the whole set would take too much memory"
        fault = (
            f"depends on how `{self._batched[0]}` is batched, and cannot be made exact: no sums or "
            f"means in it add up over the batches, and {cause}."
        )
        remedy = (
            "The exact form is an object with reset, update and compute, in Problem.metrics. If "
            f"the mean over the batches is meant, as for a contrastive loss, {_per_batch(name)}."
        )
        if name == self._objective and "validation" in self._batched:
            raise InputError(f"the objective, `{name}`, {fault} {remedy}")
        self._remarks.warnings.append(f"{_the(name)} {fault} {remedy}")


def unsettle(replica: Replica) -> None:
    """Add noise to weights that start all alike, which may give every sample the same score."""
    with seeded_apart(0), torch.no_grad():
        for weight in replica.parameters:
            is_dense = weight.layout is torch.strided and weight.is_floating_point()
            if is_dense and weight.numel() and weight.min() == weight.max():
                inputs = weight[0].numel() if weight.ndim else 1
                weight.add_(torch.randn_like(weight) / (10 * math.sqrt(inputs)))


def _needs_no_counts(tape: Tape) -> bool:
    """Tell whether a formula holds for the whole set, whatever the Python numbers in it are."""
    kinds = {term.kind for term in tape.terms}
    return tape.formula is not None and not {Kind.SUM, Kind.NUMBER} <= kinds


def _the(name: str) -> str:
    return f"The {name}" if name in (LOSS, ERROR) else f"The metric `{name}`"


def _per_batch(name: str) -> str:
    return f'give the Problem per_batch=["{name}"]'
