"""The paper's Theorem 5.2, on the modified NNAG."""

import numpy as np
from typing_extensions import override

from nnag.arrays import Floats
from nnag.methods.builtin import nnag
from nnag.methods.parameters import Setting
from nnag.theory.bound import BoundFromStart
from nnag.theory.theorem import failed_step_hypotheses


class ModifiedNnagBound(BoundFromStart):
    """Its bound on f, as printed."""

    rule = nnag.MODIFIED_RULE
    source = "Theorem 5.2"

    @override
    def failed_hypotheses(self, setting: Setting, smoothness: float) -> list[str]:
        return failed_step_hypotheses(setting["c"], setting["alpha"], smoothness)

    @override
    def value(
        self, k: Floats, distance: Floats, setting: Setting, smoothness: float, variance: float
    ) -> Floats:
        c, alpha = np.array([setting["c"], setting["alpha"]])  # NumPy's floats do not raise
        slack = 1 - alpha
        rise = k**slack - 1
        if alpha == 0.75:
            noise = 16 * (1 + np.log(k)) + 32 + 6
        else:
            noise = (
                (4 * alpha - 2) / (slack**2 * (4 * alpha - 3))
                + 4 * (4 * alpha - 1) / (slack * (4 * alpha - 2))
                + 16 * alpha / (4 * alpha - 1)
            )
        weight = c**2 / (2 * slack) * (rise**2 / (2 * slack) + k**-alpha * rise)
        return (distance / 2 + c**4 * variance / 8 * noise) / weight
