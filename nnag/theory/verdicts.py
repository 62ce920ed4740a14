"""The verdicts on one trial, worked out from its trace alone."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from nnag.arrays import Floats
from nnag.errors import counted
from nnag.methods import rules
from nnag.methods.catalogue import METHODS
from nnag.theory.evidence import Finding, Verdict, weigh
from nnag.theory.other_bounds import OWN_BOUNDS, Bound
from nnag.theory.theorem import ROUNDING, Theorem
from nnag.trace import TaskFacts, Trace


@dataclass(frozen=True)
class Verification:
    printed: Finding
    repaired: Finding
    k0: int | None = None
    k1: int | None = None
    own_bound: str | None = None  # the name of the method's own bound, where it has one
    own: Finding | None = None

    @property
    def sentence(self) -> str:
        """The verdict and its cause, in one sentence."""
        text = _OPENINGS[self.printed.verdict] + "; ".join(self.printed.reasons)
        if self.own:
            text += f"; its own bound ({self.own_bound}) {_phrase(self.own)}"
        elif self.repaired.verdict not in _SAID_ALREADY:
            text += f"; the repaired bound {_phrase(self.repaired)}"
        return text + "."


_OPENINGS = {
    Verdict.HOLDS: "Theorem 5.1 holds: ",
    Verdict.VIOLATED: "Theorem 5.1 as printed is violated: ",
    Verdict.INCONCLUSIVE: "Theorem 5.1 is neither confirmed nor refuted: ",
    Verdict.K0_NOT_REACHED: "Theorem 5.1 makes no claim yet: ",
    Verdict.OUTSIDE_HYPOTHESES: "Theorem 5.1 makes no claim here: ",
    Verdict.NOT_APPLICABLE: "Theorem 5.1 does not apply: ",
    Verdict.UNVERIFIABLE: "This run cannot be verified: ",
}
_SAID_ALREADY = (Verdict.OUTSIDE_HYPOTHESES, Verdict.NOT_APPLICABLE, Verdict.UNVERIFIABLE)


def unverifiable(reason: str) -> Verification:
    finding = Finding(Verdict.UNVERIFIABLE, [reason])
    return Verification(finding, finding)


def verify(trace: Trace) -> Verification:
    if trace.method not in METHODS:
        return unverifiable(f"this version of nnag does not know the method {trace.method!r}")
    if METHODS[trace.method].rule is not rules.NNAG:
        finding = Finding(Verdict.NOT_APPLICABLE, [f"{trace.method} is not the NNAG rule"])
        if bound := OWN_BOUNDS.get(trace.method):
            return Verification(finding, finding, None, None, bound.name, _own(trace, bound))
        return Verification(finding, finding)

    theorem = Theorem.at(trace.setting, trace.facts.smoothness)
    failed = failed_task_hypotheses(trace.facts) + theorem.failed_hypotheses()
    printed = _from_step(trace, "k0", theorem.k0, theorem.printed_bound)
    repaired = _from_step(trace, "k1", theorem.k1, theorem.repaired_bound)
    if failed:
        printed, repaired = _indicative(printed, failed), _indicative(repaired, failed)
    if repaired.verdict is Verdict.VIOLATED:
        repaired = _with_reason(repaired, "that means a bug, or a wrong L or σ²")
    elif printed.verdict is Verdict.VIOLATED:
        printed = _with_reason(printed, _cause_of_violation(theorem, trace.variance))
    return Verification(printed, repaired, theorem.k0, theorem.k1)


def failed_task_hypotheses(facts: TaskFacts) -> list[str]:
    if not facts.convex:
        return ["f is not convex", "x* is unknown", "reshuffled batches are not unbiased"]
    failed = ["f has no minimiser"] if facts.optimum is None else []
    if facts.true_smoothness and facts.smoothness < facts.true_smoothness * (1 - ROUNDING):
        failed.append(
            f"the declared L = {facts.smoothness:.6g} is below the task's "
            f"own, {facts.true_smoothness:.6g}"
        )
    return failed


def period_starts(steps: ArrayLike, period: int) -> np.ndarray:
    """The number of steps before the restart period whose steps led to each x_k."""
    return np.maximum(np.asarray(steps) - 2, 0) // period * period


def _from_step(
    trace: Trace,
    name: str,
    first: int | None,
    bound: Callable[[ArrayLike, ArrayLike, float], Floats],
) -> Finding:
    """Test a bound that starts at step `first`, afresh in each restart period."""
    taken = int(trace.steps[-1]) - 1
    if first is None:
        return Finding(Verdict.K0_NOT_REACHED, [f"no run of any length reaches {name}"])
    if first > min(taken, trace.period):
        ending = "restarts" if trace.period < taken else "ended"
        ending = "overflowed" if trace.diverged_at and trace.period >= taken else ending
        reason = (
            f"it takes {first:,} steps to reach {name}, "
            f"and the run {ending} after {min(taken, trace.period):,}"
        )
        return Finding(Verdict.K0_NOT_REACHED, [reason])

    starts = period_starts(trace.steps, trace.period)
    local = trace.steps - starts
    claimed = (local >= first) & (starts + first <= taken)
    tested = claimed & np.isin(starts + first, trace.energy_steps)
    # A period's x_1 is recorded for that period's energy, and a network keeps its first period's.
    excused = np.isin(trace.steps, trace.energy_steps) & (local == trace.period + 1)
    if trace.facts.convex and (claimed & ~tested & ~excused).any():
        return Finding(Verdict.UNVERIFIABLE, [f"the trace lacks the energy at {name} = {first}"])
    energies = trace.energies[np.searchsorted(trace.energy_steps, starts[tested] + first)]
    finding = None
    if tested.any():
        bounds = bound(local[tested, None], energies, trace.variance)
        finding = weigh(trace.steps[tested], trace.gaps[tested], bounds, noisy=trace.variance > 0)
    if trace.diverged_at and (finding is None or finding.verdict is not Verdict.VIOLATED):
        reason = f"the run overflowed by step {trace.diverged_at:,}, before its energy at {name}"
        return Finding(Verdict.K0_NOT_REACHED, [f"{reason} = {first:,} was known"])
    if finding is None:
        return Finding(Verdict.INCONCLUSIVE, ["the bound is not finite at any recorded step"])
    return _with_ratio(finding, trace)


def _own(trace: Trace, bound: Bound) -> Finding:
    failed = failed_task_hypotheses(trace.facts)
    failed += bound.failed_hypotheses(trace.setting, trace.facts.smoothness)
    with np.errstate(all="ignore"):
        k = trace.steps[:, None].astype(float)
        bounds = bound.value(k, trace.start_distances, trace.setting, trace.variance)
    finding = weigh(trace.steps, trace.gaps, bounds, noisy=trace.variance > 0)
    if finding is None:
        finding = Finding(Verdict.INCONCLUSIVE, ["the bound is not finite at any recorded step"])
    else:
        finding = _with_ratio(finding, trace)
    return _indicative(finding, failed) if failed else finding


def _with_ratio(finding: Finding, trace: Trace) -> Finding:
    ratio, k = finding.worst_ratio, finding.worst_k
    if ratio == np.inf:
        return _with_reason(finding, f"the gap overflowed by k = {k:,} under a finite bound")
    if finding.verdict is Verdict.HOLDS:
        return _with_reason(finding, f"the mean gap is at most {ratio:.3g} times the bound")
    reason = f"at k = {k:,} the mean gap is {ratio:.5g} times the bound"
    if finding.verdict is Verdict.INCONCLUSIVE:
        reason += f", which chance can explain with {counted(trace.gaps.shape[1], 'seed')}"
    return _with_reason(finding, reason)


def _with_reason(finding: Finding, reason: str) -> Finding:
    return replace(finding, reasons=[*finding.reasons, reason])


def _indicative(finding: Finding, failed: list[str]) -> Finding:
    ratio = finding.worst_ratio
    note = [] if ratio is None else [f"the worst ratio of {ratio:.3g} is indicative only"]
    return replace(finding, verdict=Verdict.OUTSIDE_HYPOTHESES, reasons=failed + note)


def _cause_of_violation(theorem: Theorem, variance: float) -> str:
    k0, k1 = theorem.k0, theorem.k1
    if k0 and k1 and k0 < k1:
        return f"the theorem starts at k0 = {k0:,}, but steps are unstable until k1 = {k1:,}"
    if variance:
        return "the printed bound leaves out a noise term"
    return "no known flaw of the proof explains it"


def _phrase(finding: Finding) -> str:
    if finding.verdict is Verdict.HOLDS:
        return "holds"
    verb = {Verdict.VIOLATED: "is violated", Verdict.INCONCLUSIVE: "is inconclusive"}
    return f"{verb.get(finding.verdict, 'makes no claim')} ({', '.join(finding.reasons)})"
