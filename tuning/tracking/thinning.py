"""Choose the few steps at which a run's curves must be drawn for its chart to look right."""

import math
from collections.abc import Mapping

import numpy as np

from nnag.arrays import Floats, Integers

Curves = Mapping[str, Mapping[int, float]]  # by name, and then by step
MOST_STEPS = 24
TOLERANCE = 0.02  # of a curve's height on a log scale


def steps_to_draw(curves: Curves, kept: set[int]) -> set[int]:
    """`kept`, each curve's ends, and then again and again the step where a line strays most.

    All curves get the same steps. So a line that is below another at every step stays below it.
    """
    lines = [line for line in map(_on_log_scale, curves.values()) if len(line[0])]
    chosen = kept | {int(steps[end]) for steps, _ in lines for end in (0, -1)}
    for curve in curves.values():  # the run table shows its last value, also if that is 0
        chosen.update(sorted(step for step in curve if math.isfinite(curve[step]))[-1:])
    while len(chosen) < MOST_STEPS:
        error, step = max((_worst(*line, chosen) for line in lines), default=(0.0, 0))
        if error <= TOLERANCE:
            break
        chosen.add(step)
    return chosen


def _on_log_scale(curve: Mapping[int, float]) -> tuple[Integers, Floats]:
    """Its steps, and its values as shares of its height. A log chart leaves out any others."""
    steps = sorted(step for step, value in curve.items() if 0 < value < math.inf)
    heights = np.log([curve[step] for step in steps])
    # A curve that hardly moves is flat to the eye, whatever rounding does to it.
    return np.array(steps), heights / max(np.ptp(heights) if steps else 0, 0.01)


def _worst(steps: Integers, heights: Floats, chosen: set[int]) -> tuple[float, int]:
    drawn = np.array([step in chosen for step in steps.tolist()])
    errors = abs(np.interp(steps, steps[drawn], heights[drawn]) - heights)
    return float(errors.max()), int(steps[errors.argmax()])
