"""Put together one trial's trace from parts, each of which has trained some of its seeds."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from nnag.arrays import Floats, Integers
from nnag.measurements import Windows
from nnag.trace import Trace


def joined(parts: Sequence[Trace], *, have_ended: bool) -> Trace:
    """Return the trace of all their seeds, in this order, up to the last mark that all have."""
    first, count = parts[0], min(len(part.steps) for part in parts)
    seeds = [len(part.start_distances) for part in parts]
    overflowed = any(part.overflowed and len(part.steps) == count for part in parts)
    # Seeds whose steps differ may have passed their marks in different numbers of rows.
    rows = [*range(count - 1), -1 if have_ended else count - 1]

    def side_by_side(curves: Iterable[Floats]) -> Floats:
        return np.hstack([curve[rows] for curve in curves])

    def mean(columns: Iterable[Floats | Integers | None]) -> Floats:
        values = np.array([column[rows] for column in columns if column is not None])
        are_equal = (values == values[0]).all()
        return values[0] if are_equal else np.average(values, axis=0, weights=seeds)

    steps = np.ceil(mean(part.steps for part in parts)).astype(np.int64)
    reached = functools.reduce(np.intersect1d, (part.energy_steps for part in parts))
    scored = first.test_scores if all(part.test_scores for part in parts) else {}
    return replace(
        first,
        steps=steps,
        passes=mean(part.passes for part in parts),
        gaps=side_by_side(part.gaps for part in parts),
        energy_steps=reached,
        energies=np.hstack([part.energies[np.isin(part.energy_steps, reached)] for part in parts]),
        start_distances=np.concatenate([part.start_distances for part in parts]),
        curves={name: side_by_side(part.curves[name] for part in parts) for name in first.curves},
        windows=_windows(parts, last_draw=int(steps[-1]) - 1),
        test_scores={k: np.concatenate([part.test_scores[k] for part in parts]) for k in scored},
        seconds=mean(part.seconds for part in parts),
        shares=mean(part.shares for part in parts),
        overflowed=overflowed,
    )


def _windows(parts: Sequence[Trace], last_draw: int) -> Windows | None:
    tables = [part.windows for part in parts if part.windows is not None]
    if not tables:
        return None
    windows = np.concatenate(tables)
    return windows[windows["draw"] <= last_draw]
