"""What a bound is: the methods that it speaks of, its hypotheses, its value, and its test."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np
from numpy.typing import ArrayLike, NDArray

from nnag.arrays import Floats, Integers
from nnag.errors import counted
from nnag.measurements import Tally
from nnag.methods.method import Method
from nnag.methods.parameters import Setting
from nnag.theory.evidence import Finding, Verdict, weigh
from nnag.trace import Trace

_NOWHERE_FINITE = Finding(Verdict.INCONCLUSIVE, ["the bound is not finite at any recorded step"])


@dataclass(frozen=True)
class Energy:
    """The steps at which a run must record ε(k) = A_k (f(x_k) − f*) + ½‖v_k − x*‖², and A_k."""

    steps: list[int]  # counted from a restart
    gap_weight: Callable[[ArrayLike], Floats]


class Tallied(Enum):
    """What a run can keep count of at every step."""

    WEIGHTED_SQUARES = auto()  # Σ weight·‖g‖² over the drawn gradients, since the last restart
    LEAST_GRADIENT = auto()  # the least ‖∇f‖² at the points where gradients were drawn


@dataclass(frozen=True)
class TallyRequest:
    """The tally that a bound needs of a convex run."""

    key: str  # the bound's
    what: Tallied
    weights: Callable[[Integers], Floats] | None = None  # at the steps k


class Bound(ABC):
    """A bound on an expectation. Every method that it applies to is checked against it."""

    source: str  # where it is stated, such as "Theorem 3.1"
    # Names its results: the tag `own_verdict`, the curve `own_bound`, and so on. Bounds on
    # different methods may share a key, and then share a heading too.
    key: str = "own"
    heading: str = "The methods' own bounds"  # over the counts of its verdicts
    on_gap: bool = True  # and not on the norm of the gradient
    needs_variance: bool = True  # a finite σ² is among its hypotheses
    first_format: int = 1  # of the traces that hold what it needs. Older ones get no verdict.

    @property
    def name(self) -> str:
        """What the sentence about a run calls it."""
        whose = "its own" if self.key == Bound.key else f"the {self.key}"
        return f"{whose} bound ({self.source})"

    @property
    def legend(self) -> str:
        """What a chart calls it."""
        return self.source

    @abstractmethod
    def applies_to(self, method: Method) -> bool:
        """Tell whether it speaks of a method, which may be the user's own."""

    @abstractmethod
    def failed_hypotheses(self, setting: Setting, smoothness: float) -> list[str]:
        """List the conditions that a setting fails. Those on the task are checked apart."""

    @abstractmethod
    def test(self, trace: Trace) -> Finding:
        """Compare a run with the bound, as if every hypothesis held."""

    def cause_of_violation(self, trace: Trace, others: list[Finding]) -> str | None:
        """Say why a run may have broken it, given what the method's other bounds found."""
        return None

    def is_proved(self, trace: Trace) -> bool:
        """Whether its proof is sound for such a run. Only then does it count for the slack."""
        return True

    def tally(self, setting: Setting, smoothness: float) -> TallyRequest | None:
        """Say what a run must keep count of for it. Only one bound on a method may ask."""
        return None


class BoundFromStart(Bound):
    """A bound that holds from the first step, in terms of the starting point."""

    @abstractmethod
    def value(
        self, k: Floats, distance: Floats, setting: Setting, smoothness: float, variance: float
    ) -> Floats:
        """The bound on the gap of x_k, the iterate after k − 1 steps.

        `distance` is ‖x_1 − x*‖² for each seed, and `variance` is σ².
        """

    def test(self, trace: Trace) -> Finding:
        """Test every recorded step at which the bound is finite."""
        rows = trace.has_gaps
        bounds = self._values(trace)[rows]
        finding = weigh(trace.steps[rows], trace.gaps[rows], bounds, noisy=trace.variance > 0)
        return _with_ratio(finding, trace, "gap") if finding else _NOWHERE_FINITE

    def _values(self, trace: Trace) -> Floats:
        k, smoothness = trace.steps[:, None].astype(float), trace.facts.smoothness
        with np.errstate(all="ignore"):
            return self.value(k, trace.start_distances, trace.setting, smoothness, trace.variance)


class GradientBound(BoundFromStart):
    """A bound whose value at k limits the least ‖∇f(x_i)‖² over i < k, where x_0 is x_1."""

    key, heading = "gradient", "The bounds on the gradient's norm"
    on_gap, first_format = False, 2

    def tally(self, setting: Setting, smoothness: float) -> TallyRequest:
        """Ask for the least gradient, which the recorded steps alone might miss."""
        return TallyRequest(self.key, Tallied.LEAST_GRADIENT)

    def test(self, trace: Trace) -> Finding:
        """Test every recorded step at which the bound is finite."""
        bounds = self._values(trace)
        least, deviation = least_gradients(trace)
        by_seed = np.broadcast_to(least[:, None], bounds.shape)
        noisy = trace.variance > 0
        finding = weigh(trace.steps, by_seed, bounds, noisy=noisy, hidden_deviation=deviation)
        return _with_ratio(finding, trace, "least ‖∇f‖²") if finding else _NOWHERE_FINITE


def least_gradients(trace: Trace) -> Tally:
    """Return what a `GradientBound` bounds. At k = 1 none is drawn yet, so k = 2 stands in."""
    mean, deviation = trace.tallies[GradientBound.key]
    rows = np.maximum(np.arange(len(mean)), min(1, len(mean) - 1))
    return Tally(mean[rows], deviation[rows])


class BoundFromEnergy(Bound):
    """A bound that holds from some step on, in terms of the energy there. A restart renews it."""

    first_step_name: str  # such as "k0"

    @abstractmethod
    def first_step(self, setting: Setting, smoothness: float) -> int | None:
        """The step from which it holds, or None if no run could reach that."""

    @abstractmethod
    def gap_weight(self, k: ArrayLike, setting: Setting, smoothness: float) -> Floats:
        """A_k, in the energy. All the bounds on one rule must agree on it."""

    @abstractmethod
    def value(
        self, k: ArrayLike, energy: ArrayLike, setting: Setting, smoothness: float, variance: float
    ) -> Floats:
        """The bound on the gap of x_k, given the energy at the first step and σ²."""

    def test(self, trace: Trace) -> Finding:
        """Test every recorded step from the first one, in each restart period."""
        name, smoothness = self.first_step_name, trace.facts.smoothness
        first, taken = self.first_step(trace.setting, smoothness), int(trace.steps[-1]) - 1
        if first is None:
            return Finding(Verdict.K0_NOT_REACHED, [f"no run of any length reaches {name}"])
        if first > min(taken, trace.period):
            reason = f"it takes {first:,} steps to reach {name}, and {_how_it_ended(trace)}"
            return Finding(Verdict.K0_NOT_REACHED, [reason])

        starts = period_starts(trace.steps, trace.period)
        local = trace.steps - starts
        claimed = (local >= first) & (starts + first <= taken)
        tested = claimed & np.isin(starts + first, trace.energy_steps)
        # A period's x_1 is recorded for that period's energy, and a network keeps its first one's.
        excused = np.isin(trace.steps, [*trace.energy_steps, trace.diverged_at or 0])
        excused &= local == trace.period + 1
        if not trace.facts.objective.by_epoch and (claimed & ~tested & ~excused).any():
            return Finding(
                Verdict.UNVERIFIABLE, [f"the trace lacks the energy at {name} = {first}"]
            )
        finding = None
        tested &= trace.has_gaps
        if tested.any():
            energies = trace.energies[np.searchsorted(trace.energy_steps, starts[tested] + first)]
            finding = self._weigh(trace, tested, local[tested, None], energies)
        if trace.diverged_at and (finding is None or finding.verdict is not Verdict.VIOLATED):
            if finding and not self.needs_variance:
                reason = f"the run overflowed by step {trace.diverged_at:,}, and the bound with it"
                return Finding(Verdict.INCONCLUSIVE, [reason])
            reason = (
                f"the run overflowed by step {trace.diverged_at:,}, before its energy at {name}"
            )
            return Finding(Verdict.K0_NOT_REACHED, [f"{reason} = {first:,} was known"])
        return _with_ratio(finding, trace, "gap") if finding else _NOWHERE_FINITE

    def _weigh(
        self, trace: Trace, rows: NDArray[np.bool_], k: Integers, energies: Floats
    ) -> Finding | None:
        """Test some rows of the trace, given k in each row's period and that period's energies."""
        bounds = self.value(k, energies, trace.setting, trace.facts.smoothness, trace.variance)
        return weigh(trace.steps[rows], trace.gaps[rows], bounds, noisy=trace.variance > 0)


def period_starts(steps: ArrayLike, period: int) -> Integers:
    """The number of steps before the restart period whose steps led to each x_k."""
    return np.maximum(np.asarray(steps) - 2, 0) // period * period


def _how_it_ended(trace: Trace) -> str:
    taken = int(trace.steps[-1]) - 1
    if trace.period < taken:
        return f"the run restarts after {trace.period:,}"
    return f"the run {'overflowed' if trace.diverged_at else 'ended'} after {taken:,}"


def _with_ratio(finding: Finding, trace: Trace, bounded: str) -> Finding:
    ratio, k = finding.worst_ratio, finding.worst_k
    if ratio == np.inf:
        return finding.with_reason(f"the {bounded} overflowed by k = {k:,} under a finite bound")
    if finding.verdict is Verdict.HOLDS:
        return finding.with_reason(f"the mean {bounded} is at most {ratio:.3g} times the bound")
    reason = f"at k = {k:,} the mean {bounded} is {ratio:.5g} times the bound"
    if finding.verdict is Verdict.INCONCLUSIVE:
        reason += f", which chance can explain with {counted(trace.gaps.shape[1], 'seed')}"
    return finding.with_reason(reason)
