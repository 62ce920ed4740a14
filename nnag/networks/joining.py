"""Put together one trial's trace from parts, each of which has trained some of its seeds."""

import functools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from nnag.arrays import Floats
from nnag.measurements import Windows
from nnag.trace import Trace


def joined(parts: Sequence[Trace]) -> Trace:
    """The trace of all their seeds, in this order, up to the epoch that every part has reached."""
    first, epochs = parts[0], min(len(part.steps) for part in parts)
    seeds = [len(part.start_distances) for part in parts]

    def side_by_side(curves: Iterable[Floats]) -> Floats:
        return np.hstack([curve[:epochs] for curve in curves])

    passes = first.passes[:epochs]
    if not all(np.array_equal(part.passes[:epochs], passes) for part in parts):  # with closures
        passes = np.average([part.passes[:epochs] for part in parts], axis=0, weights=seeds)
    reached = functools.reduce(np.intersect1d, (part.energy_steps for part in parts))
    scored = first.test_scores if all(part.test_scores for part in parts) else {}
    return replace(
        first,
        steps=first.steps[:epochs],
        passes=passes,
        gaps=side_by_side(part.gaps for part in parts),
        energy_steps=reached,
        energies=np.hstack([part.energies[np.isin(part.energy_steps, reached)] for part in parts]),
        start_distances=np.concatenate([part.start_distances for part in parts]),
        curves={name: side_by_side(part.curves[name] for part in parts) for name in first.curves},
        windows=_windows(parts, last_draw=int(first.steps[epochs - 1]) - 1),
        test_scores={k: np.concatenate([part.test_scores[k] for part in parts]) for k in scored},
    )


def _windows(parts: Sequence[Trace], last_draw: int) -> Windows | None:
    tables = [part.windows for part in parts if part.windows is not None]
    if not tables:
        return None
    windows = np.concatenate(tables)
    return windows[windows["draw"] <= last_draw]
