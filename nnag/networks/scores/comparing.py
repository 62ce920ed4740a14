"""Take a score of the same samples in two batchings, and tell which ways give the same twice."""

import math
import statistics
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext, suppress
from dataclasses import dataclass
from typing import Any

import torch

from nnag.networks.feeding.feed import Batch
from nnag.networks.problem import Criterion
from nnag.networks.replica import Replica
from nnag.networks.scores.batchings import Batchings
from nnag.networks.scores.layout import Layout
from nnag.networks.scores.pooling import (
    counts_among,
    pooled,
    steps_of,
    terms_by_place,
    weighted_mean,
)
from nnag.networks.scores.tape import Kind, Tape, Term, record
from nnag.networks.scores.ways import Averaged, Pooled
from nnag.networks.scoring import arguments_for, as_number
from nnag.networks.steady_draws import steady_draws
from nnag.optim.batches import tensors_in
from nnag.optim.seeding import seeded_apart

ROUNDING, ROUNDING_IN_16_BITS = 1e-4, 3e-2
_DRAWS = 6  # of a score that is random
_MOST_DEVIATIONS = 5  # of one draw, by which the two batchings' means may differ

ArgumentsOf = Callable[[Batch], Any]


@dataclass(frozen=True)
class Draw:
    """One evaluation of a score in both batchings."""

    whole: Tape
    parts: list[Tape]


class Comparison:
    """A score on one batch, and on its parts. A score that stays random is drawn several times."""

    def __init__(
        self,
        replica: Replica,
        name: str,
        function: Criterion,
        batchings: Batchings,
        of: ArgumentsOf,
    ) -> None:
        self._replica, self._name, self._function, self._of = replica, name, function, of
        self._batchings = batchings
        self.is_sure = batchings.is_sure
        self._sizes = [batch.size for batch in batchings.parts]
        self._samples = batchings.whole.size
        self._rounding = ROUNDING
        self._randomness: Callable[[], AbstractContextManager[None]] = nullcontext
        self._labels: list[float] = []
        if rule := replica.recipe.error_rule:
            self._labels = [float(rule.counted(*of(each)).sum()) for each in batchings.parts]
        self._draws = [self._draw(0)]
        if not self._repeats(self._draws[0]):
            self._draws = self._steady_draw() or [self._draw(seed) for seed in range(_DRAWS)]
        self.whole, self.parts = self._draws[0].whole, self._draws[0].parts

    @property
    def is_undefined(self) -> bool:
        """Whether the score of the whole batch is, as where some samples have no labels."""
        return not math.isfinite(self.whole.result)

    @property
    def shows_nothing(self) -> bool:
        """Whether the score is 0 or undefined throughout, as an untrained model's F1 may be."""
        values = [tape.result for tape in (self.whole, *self.parts)]
        return all(value == 0 or not math.isfinite(value) for value in values)

    @property
    def pairs_samples(self) -> bool:
        """Whether it compares each sample with each other, so that its memory grows as a square."""
        tapes = [(self.whole, self._samples), (self.parts[0], self._sizes[0])]
        return all(
            any(sum(n in (size, 2 * size) for n in shape) > 1 for shape in tape.shapes)
            for tape, size in tapes
        )

    def pooling(self) -> Pooled | None:
        """Return the way by the score's own formula, if the two batchings confirm it."""
        if self.whole.formula is None:
            return None
        of_parts = terms_by_place(self.parts)
        terms = [step for step in steps_of(self.whole.formula) if isinstance(step, Term)]
        for term in terms:
            if term.kind not in (Kind.NUMBER, Kind.SUM, Kind.UNKNOWN):
                # A mean over padding, over pairs or over classes has no denominators that add up.
                total = sum(float(other.weight) for other in of_parts[term.place])
                is_random = len(self._draws) > 1
                if not (is_random or math.isclose(total, term.weight, rel_tol=self._rounding)):
                    return None
        way = Pooled(counts_among(terms, self.parts))
        return way if self.confirms(way) else None

    def averaging(self) -> Averaged | None:
        """Return a plain mean over the batches, if the two batchings confirm one."""
        ways = [Averaged(by_labels=True), Averaged()] if self._labels else [Averaged()]
        return next(filter(self.confirms, ways), None)

    def confirms(self, way: Averaged | Pooled) -> bool:
        """Tell whether the parts, taken together in this way, give the whole batch's score."""
        if isinstance(way, Pooled):
            return self._confirms(lambda parts: pooled(parts, way.counts))
        weights = self._labels if way.by_labels else self._sizes
        return self._confirms(lambda parts: weighted_mean([each.result for each in parts], weights))

    def confirms_joining(self, layout: Layout) -> bool:
        """Tell whether the score of the parts, joined in this way, is that of the whole batch."""
        try:
            with seeded_apart(0), self._randomness():
                arguments = layout.join([self._of(batch) for batch in self._batchings.parts])
                value = self._call(arguments, self._samples).result
        except Exception:  # these parts do not fit together, or the score does not take them
            return False
        return self._confirms(lambda _: value)

    def _confirms(self, combine: Callable[[list[Tape]], float | None]) -> bool:
        wholes = [draw.whole.result for draw in self._draws]
        combined = [each for draw in self._draws if (each := combine(draw.parts)) is not None]
        if len(combined) < len(wholes):
            return False
        if not all(map(math.isfinite, wholes + combined)):
            return not any(map(math.isfinite, wholes + combined))
        # By the parts too, since a mean near 0 has the rounding of its larger terms.
        sizes = [abs(tape.result) for tape in self.parts if math.isfinite(tape.result)]
        allowed = self._rounding * max([abs(wholes[0]), *sizes])
        if len(wholes) > 1:
            allowed += _MOST_DEVIATIONS * max(map(statistics.stdev, (wholes, combined)))
        return abs(statistics.fmean(wholes) - statistics.fmean(combined)) <= allowed

    def _repeats(self, draw: Draw) -> bool:
        again = self._tape(self._batchings.whole, seed=1).result
        return again == draw.whole.result or math.isnan(again)

    def _steady_draw(self) -> list[Draw]:
        """Take a random score without its randomness, if that works and leaves it a meaning."""
        self._randomness = steady_draws
        with suppress(Exception):
            draw = self._draw(0)
            if 0 < abs(draw.whole.result) < math.inf and self._repeats(draw):
                return [draw]
        self._randomness = nullcontext
        return []

    def _draw(self, number: int) -> Draw:
        batches = [self._batchings.whole, *self._batchings.parts]
        first = number * len(batches)
        whole, *parts = (self._tape(batch, seed) for seed, batch in enumerate(batches, first))
        return Draw(whole, parts)

    def _tape(self, batch: Batch, seed: int) -> Tape:
        with seeded_apart(seed), self._randomness():
            return self._call(self._of(batch), batch.size)

    def _call(self, arguments: Any, samples: int) -> Tape:
        layers = self._replica.layers
        # A loss may keep running counts, which would make each call differ from the last.
        buffers = list(layers["loss"].buffers()) if "loss" in layers else []
        saved = [buffer.clone() for buffer in buffers]
        tape = record(self._function, arguments_for(self._replica, self._name, arguments), samples)
        for buffer, value in zip(buffers, saved, strict=True):
            buffer.detach().copy_(value)
        tape.result = float(as_number(self._name, tape.result))
        if tape.has_16_bits or is_coarse(self._replica, arguments):
            self._rounding = ROUNDING_IN_16_BITS
        return tape


def is_coarse(replica: Replica, arguments: Any) -> bool:
    """Tell whether the model computes with fewer bits than float32 has."""
    tensors = [*replica.model.parameters(), *tensors_in(arguments)]
    has_16_bits = any(each.dtype in (torch.bfloat16, torch.float16) for each in tensors)
    return has_16_bits or replica.recipe.process.switches.get("matmul") == "medium"
