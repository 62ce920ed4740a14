"""The size of a method's step, apart from its shape.

A setting's parameters mostly act together: a larger `decay` needs a larger `lr`, and NNAG's c, α
and β all change how far a run gets. The mean step of a run says that in one number.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from nnag.arrays import Floats, Integers
from nnag.methods.parameters import Setting

_SAMPLED_STEPS = 16


class Mix(NamedTuple):
    """A ratio that gives the shape of a step better than the parameter that it stands for."""

    parameter: str  # to which it is inversely proportional
    of: Callable[[Setting, float, int], float]  # of a setting, L and the number of steps


@dataclass(frozen=True)
class StepSize:
    """How a method's parameters set the size of its step."""

    parameter: str = "lr"  # the step grows with it
    # The step at each k, for a setting and L. By default it is read from the rule, or is `lr`.
    at: Callable[[Floats, Setting, float], Floats | float] | None = None
    mix: Mix | None = None
    normalised: bool = False  # the gradient is scaled to entries near 1, so L says nothing of it


@lru_cache(maxsize=64)
def sampled_steps(steps: int) -> tuple[Integers, Floats]:
    """Some values of k, with the weights that give a mean over all but a run's first tenth.

    Where steps shrink quickly, the first few would make up most of a mean over all of them.
    """
    edges = np.geomspace(1 + steps // 10, steps + 1, _SAMPLED_STEPS)
    edges = np.unique(np.round(edges).astype(np.int64))
    lengths = np.diff(edges)
    # Two neighbours stand for each stretch, since a rule may alternate between two kinds of step.
    first = edges[:-1] + (lengths - 1) // 2
    second = np.minimum(first + 1, edges[1:] - 1)
    return np.concatenate([first, second]), np.tile(lengths / (2 * lengths.sum()), 2)
