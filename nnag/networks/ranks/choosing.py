"""Find a way to split a problem's batches that gives the whole batch's gradient, by trying it.

The ranks take turns in one process, so this also runs before a sweep has any workers.
"""

import contextlib
import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch

from nnag.networks.feeding.feed import Batch, DeviceData
from nnag.networks.gradients import flat_gradient
from nnag.networks.keeping import replica_kept
from nnag.networks.ranks.agreement import difference, is_close, refusal, state_of
from nnag.networks.ranks.cutting import Cutter, UncuttableError, share_of
from nnag.networks.ranks.group import Peers
from nnag.networks.ranks.losses import BySamples, OnJoinedOutputs, OnPooledTerms, Way
from nnag.networks.ranks.norms import Norms
from nnag.networks.ranks.splitting import Splitting
from nnag.networks.replica import Recipe, Replica
from nnag.networks.scores.choosing import unsettle
from nnag.networks.scores.layout import Layout
from nnag.networks.scores.pooling import counts_among
from nnag.networks.scores.tape import Kind, Tape, Term, record
from nnag.networks.steady_draws import steady_draws
from nnag.networks.trying import round_as_the_host
from nnag.optim.batches import size_in_bytes
from nnag.optim.nested import map_tensors
from nnag.optim.seeding import GeneratorStates

_SIZES = 7, 5  # of the batches that are tried. No other axis is as long as each of them.
_RANKS = 3
_ROUNDS = 3  # the second has the right sums in its forward pass, and the third in its backward pass
_BATCHES_TRIED = 8
_LEVELS = 0.6, 0.01  # for each uniform draw. With the first, a model may mask none of its words.
_RANDOM = "the model's draws from NumPy or Python keep its parts from being checked"
_SMALL_OUTPUTS = 2**14  # bytes for each sample, up to which joining them costs little
_UNLIKE = "each part of a batch gives outputs of another shape, or takes other branches"


def choose_splitting(recipe: Recipe, device_data: DeviceData) -> Splitting:
    """Return a splitting that is right for this problem. Raises InputError if none is."""
    replica = Replica(replace(recipe, autocast=None), 0, device_data)
    with replica.active(), Norms(replica.layers).replaced_by(_by_sample):
        round_as_the_host(device_data.device)
        unsettle(replica)
        batches, smaller = (_with_labels(replica, size) for size in _SIZES)
        both = batches[0], smaller[0]
        cutter = Cutter.find([each.fetch() for each in both], [each.size for each in both])
        if cutter == Cutter() or batches[0].size == 1:
            raise refusal("no tensor or list in a batch has an entry for each of several samples")
        shares_scoring = not _scoring_leaves_a_trace(replica, batches[0])
        trial = _Trial(replica, cutter, batches[0])
        faults = []
        for way in trial.ways():
            splitting = Splitting(cutter, way, 1, shares_scoring)
            found = (trial.fault(splitting, batch) for batch in batches)
            fault = next((each for each in found if each != _UNLIKE), _UNLIKE)
            if fault == _RANDOM and isinstance(way, OnJoinedOutputs):  # right for any loss
                splitting = replace(splitting, is_checked=False)
            elif fault:
                faults.append(fault)
                continue
            singles = trial.part(range(min(batches[0].size, 3)))
            takes_single = trial.fault(splitting, singles) in (None, _UNLIKE, _RANDOM)
            return splitting if takes_single else replace(splitting, least=2)
    raise refusal(faults[0])


def _with_labels(replica: Replica, size: int) -> list[Batch]:
    """Return some batches, if possible only those whose loss has a gradient to compare."""
    one_pass = replica.feeds["train"].batches(replica.device_data, size, shuffle=True)
    batches = list(itertools.islice(one_pass, _BATCHES_TRIED))
    batches = [each for each in batches if each.size == batches[0].size]
    with replica_kept(replica):
        labelled = [each for each in batches if 0 < abs(replica.loss_of(each).item()) < math.inf]
    return labelled or batches


def _scoring_leaves_a_trace(replica: Replica, batch: Batch) -> bool:
    """Tell whether a model or a loss counts its samples even in evaluation mode."""
    replica.layers.eval()
    with replica_kept(replica):
        before = state_of(replica)
        replica.loss_of(batch)
        has_changed = difference([before], state_of(replica))
    replica.train()
    return bool(has_changed)


def _by_sample(
    layer: int, inputs: torch.Tensor, *_: object, weight: Any, bias: Any, **others: object
) -> torch.Tensor:
    """Stand in for batch norm, which ranks that take turns cannot share."""
    return torch.group_norm(inputs, 1, weight, bias)


class _Outcome(NamedTuple):
    loss: torch.Tensor
    gradient: torch.Tensor
    state: dict[str, object]  # what the forward pass has left in the model, by name


class _Trial:
    """Compares split batches with whole ones, in training mode but without randomness."""

    def __init__(self, replica: Replica, cutter: Cutter, batch: Batch) -> None:
        self._replica, self._cutter, self._batch = replica, cutter, batch
        self._randomness: Callable[[], contextlib.AbstractContextManager[None]]
        self.draws = False  # even so, as from NumPy
        self._settle_draws()

    def part(self, samples: range) -> Batch:
        """Return some samples of the batch."""
        batch = self._batch
        return Batch(len(samples), lambda: self._cutter.cut(batch.fetch(), batch.size, samples))

    def ways(self) -> list[Way]:
        """List the ways that fit the loss's form, the cheapest first."""
        batch = self._batch
        count = _ranks_for(batch)
        batches = [batch, *(self.part(share_of(batch.size, n, count)) for n in range(count))]
        try:
            outputs, tapes = zip(*map(self._outputs_and_tape, batches), strict=True)
        except Exception:  # which trying the plainest way will report
            return [BySamples()]
        whole, *parts = tapes
        is_one_mean = isinstance(whole.formula, Term) and whole.formula.kind is Kind.MEAN
        ways: list[Way] = [BySamples()] if is_one_mean and not whole.selects else []
        if whole.formula and not whole.ranks:
            ways.append(OnPooledTerms(counts_among(whole.terms, parts)))
        if self._replica.problem.loss is not None and (
            layout := Layout.find(outputs[0], outputs[1:])
        ):
            is_small = size_in_bytes(outputs[0]) <= _SMALL_OUTPUTS * batch.size
            ways.insert(0 if is_small else len(ways), OnJoinedOutputs(layout))
        return [*ways, BySamples()]

    def fault(self, splitting: Splitting, batch: Batch) -> str | None:
        """Say how a splitting fails on a batch, if it does."""
        count = _ranks_for(batch)
        try:
            whole = self._outcome(partial(self._replica.loss_of, batch))
            ranks: list[_InTurn] = []
            for _ in range(_ROUNDS):
                ranks = [_InTurn(number, count, ranks) for number in range(count)]
                losses = (partial(splitting.loss, self._replica, batch, each) for each in ranks)
                parts = list(map(self._outcome, losses))
        except UncuttableError:  # such a batch is run whole, so it shows nothing
            return _UNLIKE
        except torch.OutOfMemoryError:
            raise
        except Exception as error:
            cause = str(error).partition("\n")[0].rstrip(".")
            return f"a part of a batch raises {type(error).__name__} ({cause})"
        if kept := difference([each.state for each in parts], whole.state):
            return kept
        loss = torch.stack([each.loss for each in parts]).mean()
        gradient = torch.stack([each.gradient for each in parts]).mean(0)
        if is_close(loss, whole.loss) and is_close(gradient, whole.gradient):
            return None
        if self.draws:
            return _RANDOM
        return (
            "the parts of a batch do not add up to its gradient. Either the model compares samples "
            "with each other, which only `loss` and batch norm layers may do, or the first axis "
            "of ready-made batches is not that of their samples"
        )

    def _outputs_and_tape(self, batch: Batch) -> tuple[Any, Tape]:
        replica = self._replica
        with replica_kept(replica), self._randomness():
            arguments = replica.arguments(batch)
            outputs = map_tensors(lambda tensor: tensor.detach().clone(), arguments[0])
            return outputs, record(replica.loss, arguments, batch.size)

    def _outcome(self, loss_of: Callable[[], torch.Tensor]) -> _Outcome:
        replica = self._replica
        with replica_kept(replica), self._randomness():
            replica.layers.zero_grad()
            loss = loss_of()
            loss.backward()
            return _Outcome(loss.detach(), flat_gradient(replica.parameters), state_of(replica))

    def _settle_draws(self) -> None:
        """Find how to take the model's randomness away, and note whether any is left."""
        for level in (None, *_LEVELS):
            self._randomness = partial(steady_draws, level) if level else contextlib.nullcontext
            with replica_kept(self._replica), self._randomness():
                before = GeneratorStates([self._replica.device_data.device])
                loss = self._replica.loss_of(self._batch).item()
                self.draws = not before.same_as(GeneratorStates([self._replica.device_data.device]))
            is_settled = 0 < abs(loss) < math.inf if level else not self.draws
            if is_settled:
                return


class _InTurn(Peers):
    """A rank that runs by itself, and hears what all the ranks said in the round before."""

    def __init__(self, number: int, count: int, earlier: "list[_InTurn]") -> None:
        self.number, self.count = number, count
        self.said: list[Any] = []
        self._heard = zip(*(each.said for each in earlier), strict=True)

    def add_up(self, tensor: torch.Tensor) -> torch.Tensor:
        self.said.append(tensor.detach().clone())
        return torch.stack(next(self._heard, [tensor])).sum(0, dtype=tensor.dtype)

    def agree(self, value: object, layer: int = -1) -> bool:
        self.said.append(repr(value))
        return len(set(next(self._heard, []))) <= 1


def _ranks_for(batch: Batch) -> int:
    """Choose ranks that get two samples each, unless the batch is too small for that."""
    return min(_RANKS, max(batch.size // 2, 2))
