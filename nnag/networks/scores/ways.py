"""The ways to take a score of a whole set that comes in batches."""

from dataclasses import dataclass
from typing import TypeAlias

from nnag.networks.scores.layout import Layout
from nnag.networks.scores.tape import Place


@dataclass(frozen=True)
class Averaged:
    """The mean of the batches' values, each weighted by its samples or by its labels that count."""

    by_labels: bool = False


@dataclass(frozen=True)
class Pooled:
    """The function's own formula, of its sums and means over all the batches."""

    counts: frozenset[Place] = frozenset()  # the Python numbers in it that grow with the batch


@dataclass(frozen=True)
class Joined:
    """One call, with the outputs and the targets of all the batches."""

    layout: Layout


Way: TypeAlias = Averaged | Pooled | Joined
