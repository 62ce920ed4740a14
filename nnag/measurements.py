"""What a trace holds beside its gaps: windows for the audit, the measured noise, and tallies."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from nnag.arrays import Floats

WINDOW = 4  # steps in a row
WATCHED = 4  # coordinates in a window

# A table with a record for each watched step and coordinate. docs/audit.md explains its columns.
Windows: TypeAlias = NDArray[np.void]
WindowRecord: TypeAlias = Mapping[str, float | str]
COLUMNS = ("draw", "seed", "coordinate", "x", "v", "g", "next_x", "next_v")  # of every table
_COLUMN_TYPES = {  # any other column is a float64
    "draw": "i8",
    "seed": "i4",
    "coordinate": "i8",
    "k": "i8",
    "previous_k": "i8",
    "resumed": "?",
    "g_terms": "i4",
    "type": "S8",
    "weight_type": "S8",
    "horizon": "i8",
    "name": "U200",
}


def window_draws(draws: int, boundaries: Iterable[int]) -> list[int]:
    """The gradients, counted from 1, that a run of so many is watched at.

    The windows lie at its start, middle and end, and across each boundary, which is the number of
    gradients before a restart or a snapshot.
    """
    firsts = [1, draws // 2 + 1 - WINDOW, draws + 1 - WINDOW]
    firsts += [before + 1 - WINDOW // 2 for before in boundaries if before < draws]
    watched = {first + offset for first in firsts for offset in range(WINDOW)}
    return sorted(draw for draw in watched if 1 <= draw <= draws)


def as_windows(records: Sequence[WindowRecord]) -> Windows | None:
    """Records with the same keys, as a table."""
    if not records:
        return None
    columns = [(name, _COLUMN_TYPES.get(name, "f8")) for name in records[0]]
    return np.array([tuple(each[name] for name, _ in columns) for each in records], columns)


@dataclass(frozen=True)
class Noise:
    """The noise e = g − ∇f, over every seed's gradients in the windows of a convex run."""

    gradients: int  # how many were compared
    mean_square: float  # of ‖e‖, which σ² is meant to bound
    deviation: float  # the standard deviation of ‖e‖²
    bias: float  # the length of the mean of e
    bias_error: float  # at least the root mean square of `bias` on an unbiased run
    scale_bias: float  # the slope of e against ∇f: 0.1 where g is 10% too long on average
    scale_bias_error: float


class Tally(NamedTuple):
    """A number that each seed updates at every step, at the recorded steps of a trace.

    Each seed's own value would double the trace, and a test needs only these two.
    """

    mean: Floats
    deviation: Floats  # over seeds

    @classmethod
    def of(cls, values: Floats) -> "Tally":
        """From values[step, seed]."""
        return cls(values.mean(axis=1), deviation(values))


def deviation(values: Floats) -> Floats:
    """The sample standard deviation along the last axis, also of values too large to square."""
    if values.shape[-1] < 2:
        return np.zeros(values.shape[:-1])
    largest = np.abs(values).max(axis=-1, keepdims=True)
    scale = np.where(largest > 0, largest, 1)
    return (values / scale).std(axis=-1, ddof=1) * scale[..., 0]
