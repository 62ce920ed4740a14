"""Proposition 4.5 of Laborde and Oberman (2020), on Per-FE-C."""

from dataclasses import dataclass

import numpy as np
from typing_extensions import override

from nnag.arrays import Floats
from nnag.methods.builtin import per_fe_c
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.theory.bound import BoundFromStart
from nnag.theory.theorem import failed_step_hypotheses


@dataclass(frozen=True)
class LabordeObermanBound(BoundFromStart):
    """(‖x_1 − x*‖² / (8c²) + c²σ² (1 + log(k − 1))) / (k^(1/4) − 1)²."""

    source = "Laborde and Oberman's bound"

    divisor: int = 8  # the code behind the paper's Figure 1 has 32, which a Huber function breaks

    @override
    def applies_to(self, method: Method) -> bool:
        return method.rule == per_fe_c.RULE

    @override
    def failed_hypotheses(self, setting: Setting, smoothness: float) -> list[str]:
        return failed_step_hypotheses(setting["c"], per_fe_c.ALPHA, smoothness)

    @override
    def value(
        self, k: Floats, distance: Floats, setting: Setting, smoothness: float, variance: float
    ) -> Floats:
        c = np.float64(setting["c"])
        noise = c**2 * variance * (1 + np.log(np.maximum(k - 1, 1)))
        return (distance / (self.divisor * c**2) + noise) / (k**0.25 - 1) ** 2
