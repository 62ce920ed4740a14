"""An update rule: three sequences (r, h, w) for one shared recurrence.

From x_1 = v_0, step k draws one gradient g_k at x_k, and

    v_k     = v_{k-1} − w_{k-1} g_k
    x_{k+1} = (x_k + r_k v_k − h_k g_k) / (1 + r_k)

The packed kernel, the torch optimizers and the theory all read a rule's coefficients from here.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from nnag.arrays import Floats, Integers
from nnag.errors import InputError, shorten
from nnag.methods.parameters import Setting

# formula(k, L, **keywords) gives r, h and w at the steps k. A number stands for every step.
Formula = Callable[..., Sequence[ArrayLike]]


class Coefficients(NamedTuple):
    """What a formula returns."""

    r: Floats | float
    h: Floats | float
    w: Floats | float


@dataclass(frozen=True)
class Rule:
    """A formula for (r, h, w), and how the recurrence is to read it."""

    formula: Formula
    # Its value at a step does not depend on the other steps in k, so it can be asked for a few at
    # a time. Any other formula, such as one with a cumulative sum, gets all the steps from 1.
    pointwise: bool = False
    # It also gives w at k = 0, which is otherwise 0. Only a pointwise formula can.
    has_w0: bool = False
    # With two gradients a step, the formula's k counts gradients.
    gradients_per_step: int = 1
    # The recurrence runs in the look-ahead point y, and the method's iterate is y + r (y − v).
    looks_ahead: bool = False
    # The method's iterate after step k is x + share (v − x), for share(k, **keywords).
    share_of_v: Callable[..., float] | None = None

    @property
    def has_torch_form(self) -> bool:
        """Tell whether `nnag.RuleOptimizer` can run it: one gradient a step, at the iterate."""
        return self.gradients_per_step == 1 and not (self.looks_ahead or self.share_of_v)

    def coefficients(self, k: Floats, keywords: Setting, smoothness: float) -> Floats:
        """Return the rows r, h and w, each with the shape of k."""
        with np.errstate(all="ignore"):
            given = self.formula(k.copy(), smoothness, **keywords)
        try:
            r, h, w = (np.broadcast_to(each, k.shape) for each in given)
            return np.stack([r, h, w]).astype(float, casting="same_kind")
        except (TypeError, ValueError):
            raise InputError(
                f"the rule returned {shorten(repr(given))}. It must return r, h and w, each a "
                "real number or an array as long as k."
            ) from None


class Factors:
    """A rule at one setting, in the form of the update x ← x + mix (v − x) − step g."""

    def __init__(self, rule: Rule, keywords: Setting, smoothness: float, steps: int = 1) -> None:
        """Prepare a rule for steps up to `steps`. It still serves a larger k."""
        self._rule, self._keywords, self._smoothness = rule, keywords, smoothness
        self._steps = steps
        self._table_by_k = np.zeros((3, 1))  # r, h and w from k = 0, unless the rule is pointwise

    def at(self, k: Integers) -> Floats:
        """Return the rows mix, step and w. At k = 0 only w has a meaning."""
        r, h, w = self._coefficients(k)
        with np.errstate(all="ignore"):
            return np.stack([r / (1 + r), h / (1 + r), w])

    def given(self, k: int) -> list[float]:
        """Return r, h and w at one step, just as the rule gave them."""
        return self._coefficients(np.array([k]))[:, 0].tolist()

    def overshoot(self, k: int) -> float:
        """Return the factor for which the iterate after step k is x + factor (x − v)."""
        if self._rule.share_of_v:
            return -self._rule.share_of_v(k, **self._keywords)
        return self.given(k)[0] if self._rule.looks_ahead else 0.0

    def _coefficients(self, k: Integers) -> Floats:
        if self._rule.pointwise:
            coefficients = self._asked(k)
            if not self._rule.has_w0:
                coefficients[2, k == 0] = 0
            return coefficients
        if k.max() >= (known := self._table_by_k.shape[1]):
            last = max(self._steps, 2 * known - 2, int(k.max()))
            self._table_by_k = np.pad(self._asked(np.arange(1, last + 1)), ((0, 0), (1, 0)))
        return self._table_by_k.take(k, axis=1)

    def _asked(self, k: Integers) -> Floats:
        return self._rule.coefficients(k.astype(float), self._keywords, self._smoothness)
