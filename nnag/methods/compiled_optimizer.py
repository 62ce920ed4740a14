"""A torch optimizer's update in the form that the packed kernel takes on convex tasks."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import NamedTuple

import numpy as np

from nnag.arrays import Floats, Integers


class Update(IntEnum):
    """The updates that the kernel has, beside that of a rule.

    In each coordinate, for the gradient g and the names of `UpdateFactors`:

        NESTEROV      m ← beta1 m + g
                      x ← x − step (g + beta1 m)

        ADAM          m ← beta1 m + (1 − beta1) g
                      x ← x − pull x − step · scaled(m)

        SCALED_RULE   v ← v − pending · scaled(g)
                      x ← x + pull (v − x) − step · scaled(g)

    Here scaled(u) = u / (correction √s + eps), after s ← beta2 s + (1 − beta2) g². Both m and s
    start at 0, and v starts at x.
    """

    NESTEROV = auto()
    ADAM = auto()
    SCALED_RULE = auto()


class UpdateFactors(NamedTuple):
    """The numbers in an `Update`, for some steps of one trial. Each reads only its own."""

    # A value for each step, or one for all of them.
    step: Floats | float
    pull: Floats | float = 0.0
    pending: Floats | float = 0.0
    correction: Floats | float = 1.0
    # The same throughout a run.
    beta1: float = 0.0
    beta2: float = 0.0
    eps: float = 0.0


@dataclass(frozen=True)
class CompiledOptimizer:
    """How the kernel takes the same steps as a method's torch optimizer."""

    update: Update
    # Called with some consecutive steps k, counted from 1, the schedule's factor at each of them,
    # and the torch optimizer's keywords. So a keyword that it lacks fails, and is never ignored.
    factors: Callable[..., UpdateFactors]


def root_correction(k: Integers, beta2: float) -> Floats:
    """Return Adam's factor on √s, which makes up for s having started at 0."""
    return 1 / np.sqrt(1 - beta2**k)
