"""The paper's Theorem 3.1, on NAG with exact gradients."""

from typing_extensions import override

from nnag.arrays import Floats
from nnag.methods.builtin import nag
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.theory.bound import BoundFromStart, GradientBound
from nnag.theory.theorem import ROUNDING


class NagBound(BoundFromStart):
    """f(x_k) − f* ≤ 2‖x_1 − x*‖² / (lr · k (k + 2)), for lr ≤ 1/L."""

    source = "Theorem 3.1"

    @override
    def applies_to(self, method: Method) -> bool:
        return method.rule == nag.RULE

    @override
    def failed_hypotheses(self, setting: Setting, smoothness: float) -> list[str]:
        failed = ["the gradients are noisy"] if setting.get("noise") or "batch" in setting else []
        if setting["lr"] * smoothness > 1 + ROUNDING:
            failed.append(f"lr = {setting['lr']:.6g} is above 1/L = {1 / smoothness:.6g}")
        return failed

    @override
    def value(
        self, k: Floats, distance: Floats, setting: Setting, smoothness: float, variance: float
    ) -> Floats:
        return 2 * distance / (setting["lr"] * k * (k + 2))


class NagGradientBound(GradientBound, NagBound):
    """The least ‖∇f(x_i)‖² is at most 12‖x_1 − x*‖² / (lr² k³), under the same hypotheses."""

    @override
    def value(
        self, k: Floats, distance: Floats, setting: Setting, smoothness: float, variance: float
    ) -> Floats:
        return 12 * distance / (k**3 * setting["lr"] * setting["lr"])
