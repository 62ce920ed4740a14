"""The verdicts on one trial, worked out from its trace alone."""

import math
from dataclasses import dataclass, field, replace

from nnag.methods.catalogue import METHODS
from nnag.methods.own import is_own
from nnag.theory.bound import Bound, BoundFromEnergy
from nnag.theory.catalogue import PRINTED, REPAIRED, bounds_on
from nnag.theory.evidence import Finding, Verdict
from nnag.theory.theorem import ROUNDING
from nnag.trace import TaskFacts, Trace

_OPENINGS = {
    Verdict.HOLDS: "Theorem 5.1 holds: ",
    Verdict.VIOLATED: "Theorem 5.1 as printed is violated: ",
    Verdict.INCONCLUSIVE: "Theorem 5.1 is neither confirmed nor refuted: ",
    Verdict.K0_NOT_REACHED: "Theorem 5.1 makes no claim yet: ",
    Verdict.OUTSIDE_HYPOTHESES: "Theorem 5.1 makes no claim here: ",
    Verdict.NOT_APPLICABLE: "Theorem 5.1 does not apply: ",
    Verdict.UNVERIFIABLE: "This run cannot be verified: ",
}
_SAID_ONCE = (Verdict.OUTSIDE_HYPOTHESES, Verdict.NOT_APPLICABLE, Verdict.UNVERIFIABLE)


@dataclass(frozen=True)
class Verification:
    """What each bound says of one run. Both mappings are by `Bound.key`."""

    findings: dict[str, Finding]  # always with the printed and the repaired one
    bounds: dict[str, Bound] = field(default_factory=dict)  # those that speak of its method
    first_steps: dict[str, int | None] = field(default_factory=dict)  # by name, such as k0

    @property
    def printed(self) -> Finding:
        """The finding on Theorem 5.1 as printed, which is the run's main verdict."""
        return self.findings[PRINTED.key]

    @property
    def sentence(self) -> str:
        """The verdicts and their causes, in one sentence."""
        text = _OPENINGS[self.printed.verdict] + "; ".join(self.printed.reasons)
        for key, bound in self.bounds.items():
            finding = self.findings[key]
            said = finding.verdict in _SAID_ONCE and finding.verdict is self.printed.verdict
            if key != PRINTED.key and not said:
                text += f"; {bound.name} {_phrase(finding)}"
        return text + "."


def verify(trace: Trace) -> Verification:
    """Check a run against every bound on its method."""
    method = METHODS.get(trace.method)
    if method is None and not is_own(trace.method):
        return unverifiable(f"this version of nnag does not know the method {trace.method!r}")
    bounds = bounds_on(method) if method else {}
    findings = {key: _under_its_hypotheses(bound, trace) for key, bound in bounds.items()}
    for key, bound in bounds.items():
        others = [finding for other, finding in findings.items() if other != key]
        violated = findings[key].verdict is Verdict.VIOLATED
        if violated and (cause := bound.cause_of_violation(trace, others)):
            findings[key] = findings[key].with_reason(cause)
    first_steps = {
        bound.first_step_name: bound.first_step(trace.setting, trace.facts.smoothness)
        for bound in bounds.values()
        if isinstance(bound, BoundFromEnergy)
    }
    rule = "the NNAG rule" if method else "nnag's own NNAG rule"
    silent = _for_every_run(Finding(Verdict.NOT_APPLICABLE, [f"{trace.method} is not {rule}"]))
    return Verification(silent | findings, bounds, first_steps)


def unverifiable(reason: str) -> Verification:
    """For a run whose trace is missing or damaged."""
    return Verification(_for_every_run(Finding(Verdict.UNVERIFIABLE, [reason])))


def failed_task_hypotheses(facts: TaskFacts) -> list[str]:
    """The hypotheses that every bound makes of f, and that this task fails."""
    if not facts.convex:
        return ["f is not convex", "x* is unknown", "reshuffled batches are not unbiased"]
    failed = ["f has no minimiser"] if facts.optimum is None else []
    if facts.true_smoothness and facts.smoothness < facts.true_smoothness * (1 - ROUNDING):
        failed.append(
            f"the declared L = {facts.smoothness:.6g} is below the task's "
            f"own, {facts.true_smoothness:.6g}"
        )
    return failed


def _for_every_run(finding: Finding) -> dict[str, Finding]:
    return {PRINTED.key: finding, REPAIRED.key: finding}


def _under_its_hypotheses(bound: Bound, trace: Trace) -> Finding:
    finding = bound.test(trace)
    failed = failed_task_hypotheses(trace.facts)
    failed += bound.failed_hypotheses(trace.setting, trace.facts.smoothness)
    if not math.isfinite(trace.variance):
        failed.append("no σ² bounds the gradients' noise on a run whose gap grows so far")
    if not failed:
        return finding
    if finding.worst_ratio is not None:
        failed.append(f"the worst ratio of {finding.worst_ratio:.3g} is indicative only")
    return replace(finding, verdict=Verdict.OUTSIDE_HYPOTHESES, reasons=failed)


def _phrase(finding: Finding) -> str:
    if finding.verdict is Verdict.HOLDS:
        return "holds"
    verb = {Verdict.VIOLATED: "is violated", Verdict.INCONCLUSIVE: "is inconclusive"}
    return f"{verb.get(finding.verdict, 'makes no claim')} ({', '.join(finding.reasons)})"
