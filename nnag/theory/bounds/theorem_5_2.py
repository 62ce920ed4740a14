"""The paper's Theorem 5.2, on the modified NNAG."""

import numpy as np
from typing_extensions import override

from nnag.arrays import Floats
from nnag.methods.builtin import nnag
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.theory.bound import BoundFromStart, GradientBound
from nnag.theory.evidence import Finding
from nnag.theory.theorem import failed_step_hypotheses
from nnag.trace import Trace


class ModifiedNnagBound(BoundFromStart):
    """The theorem's bound on f, as printed."""

    source = "Theorem 5.2"

    @override
    def applies_to(self, method: Method) -> bool:
        return method.rule == nnag.MODIFIED_RULE

    @override
    def failed_hypotheses(self, setting: Setting, smoothness: float) -> list[str]:
        return failed_step_hypotheses(setting["c"], setting["alpha"], smoothness)

    @override
    def is_proved(self, trace: Trace) -> bool:
        return trace.variance == 0  # the proof drops the noise term that Theorem 5.1's drops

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


class ModifiedNnagGradientBound(GradientBound):
    """The bound on the least ‖∇f(x_i)‖², as printed, which is false in a run's first steps."""

    source = "Theorem 5.2"

    @override
    def applies_to(self, method: Method) -> bool:
        return method.rule == nnag.MODIFIED_RULE

    @override
    def failed_hypotheses(self, setting: Setting, smoothness: float) -> list[str]:
        failed = failed_step_hypotheses(setting["c"], 0.75, smoothness)
        return failed if setting["alpha"] == 0.75 else [*failed, "it is stated for α = 3/4 alone"]

    @override
    def value(
        self, k: Floats, distance: Floats, setting: Setting, smoothness: float, variance: float
    ) -> Floats:
        c, root = np.float64(setting["c"]), smoothness**0.5
        noise = 2 * c**4 * variance * root * (2 * np.log(k) + 6 + 3 / 4)
        weight = 16 * c**3 * ((k**0.75 - 1) / 3 + k**0.25 - 3 / 2 + k**0.5)
        return (root * distance + noise) / weight

    @override
    def cause_of_violation(self, trace: Trace, others: list[Finding]) -> str | None:
        return "the paper's proof adds a term in √k that it should subtract"

    @override
    def is_proved(self, trace: Trace) -> bool:
        return False
