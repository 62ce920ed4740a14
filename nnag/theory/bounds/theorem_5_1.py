"""The three bounds on NNAG that every run is judged by. `nnag.theory.theorem` has the formulas."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from typing_extensions import override

from nnag.arrays import Floats, Integers
from nnag.methods.builtin import nnag
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.theory.bound import BoundFromEnergy, Tallied, TallyRequest
from nnag.theory.evidence import Finding, Verdict, weigh
from nnag.theory.theorem import Theorem
from nnag.trace import Trace

_NEAR_OVERFLOW = 1e280  # from here on, a gap's sum over samples may overflow before the gap does


class _OnNnag(BoundFromEnergy):
    source = "Theorem 5.1"

    @override
    def applies_to(self, method: Method) -> bool:
        return method.rule == nnag.RULE

    @property
    def name(self) -> str:
        return f"the {self.key} bound"

    @property
    def legend(self) -> str:
        return f"{self.key} bound"

    def failed_hypotheses(self, setting: Setting, smoothness: float) -> list[str]:
        return Theorem.at(setting, smoothness).failed_hypotheses()

    def gap_weight(self, k: ArrayLike, setting: Setting, smoothness: float) -> Floats:
        return Theorem.at(setting, smoothness).gap_weight(k)


class Printed(_OnNnag):
    """The theorem letter for letter, which is false in part of its own domain."""

    key, heading, first_step_name = "printed", "Theorem 5.1 as printed", "k0"

    @override
    def first_step(self, setting: Setting, smoothness: float) -> int | None:
        return Theorem.at(setting, smoothness).k0

    @override
    def value(
        self, k: ArrayLike, energy: ArrayLike, setting: Setting, smoothness: float, variance: float
    ) -> Floats:
        return Theorem.at(setting, smoothness).printed_bound(k, energy, variance)

    @override
    def cause_of_violation(self, trace: Trace, others: list[Finding]) -> str | None:
        if any(each.verdict is Verdict.VIOLATED for each in others):
            return None  # then the fault is not the printed proof's
        theorem = Theorem.at(trace.setting, trace.facts.smoothness)
        k0, k1 = theorem.k0, theorem.k1
        if k0 and k1 and k0 < k1:
            return f"the theorem starts at k0 = {k0:,}, but steps are unstable until k1 = {k1:,}"
        if trace.variance:
            return "the printed bound leaves out a noise term"
        return "no known flaw of the proof explains it"

    @override
    def is_proved(self, trace: Trace) -> bool:
        return False


class Repaired(_OnNnag):
    """The bound that can be proved under the same hypotheses."""

    key, heading, first_step_name = "repaired", "The repaired bound", "k1"

    @override
    def first_step(self, setting: Setting, smoothness: float) -> int | None:
        return Theorem.at(setting, smoothness).k1

    @override
    def value(
        self, k: ArrayLike, energy: ArrayLike, setting: Setting, smoothness: float, variance: float
    ) -> Floats:
        return Theorem.at(setting, smoothness).repaired_bound(k, energy, variance)

    @override
    def cause_of_violation(self, trace: Trace, others: list[Finding]) -> str | None:
        return "that means a bug, or a wrong L or σ²"


class Observed(Repaired):
    """The repaired bound with the squares of the run's own gradients in place of σ²."""

    key, heading = "observed", "The observed bound, which uses the run's own gradients"
    needs_variance, first_format = False, 2

    @override
    def tally(self, setting: Setting, smoothness: float) -> TallyRequest:
        weights = Theorem.at(setting, smoothness).square_weights
        return TallyRequest(self.key, Tallied.WEIGHTED_SQUARES, weights)

    @override
    def cause_of_violation(self, trace: Trace, others: list[Finding]) -> str | None:
        return "that means a bug, a wrong L or a biased gradient"

    @override
    def _weigh(
        self, trace: Trace, rows: NDArray[np.bool_], k: Integers, energies: Floats
    ) -> Finding | None:
        if not trace.facts.convex:
            return None  # a norm at every step would slow a network down, for no claim
        squares, deviation = trace.tallies[self.key]
        weights = self.gap_weight(k, trace.setting, trace.facts.smoothness)
        with np.errstate(all="ignore"):
            bounds = (energies + squares[rows, None]) / weights
            bounds[bounds > _NEAR_OVERFLOW] = np.inf
            hidden = deviation[rows] / weights[:, 0]
        # Unlike the others, this bound follows a run down to where x* itself is uncertain.
        return weigh(
            trace.steps[rows],
            trace.gaps[rows],
            bounds,
            noisy=trace.variance > 0,
            hidden_deviation=hidden,
            rounding=trace.facts.rounding,
        )
