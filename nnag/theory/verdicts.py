"""All that the verifier finds on one trial, worked out from its trace alone."""

import math
from dataclasses import dataclass, field, replace

from nnag.methods.catalogue import METHODS
from nnag.methods.method import Method, Source
from nnag.methods.own import CodeKind, is_own, own_method
from nnag.methods.parameters import Setting, reshuffles
from nnag.methods.reference import Reference
from nnag.theory.audit import Audit, AuditResult, audit
from nnag.theory.bound import Bound, BoundFromEnergy
from nnag.theory.catalogue import OBSERVED, PRINTED, REPAIRED, bounds_on
from nnag.theory.evidence import Finding, Verdict
from nnag.theory.noise import NoiseFinding, judge_noise
from nnag.theory.sentences import on_bounds, on_checks, on_network
from nnag.theory.slack import Slack, slack_of
from nnag.theory.theorem import ROUNDING
from nnag.trace import FORMAT_VERSION, TaskFacts, Trace

NO_TRACE = (
    "this kind of task records scores, but no trace of its steps. So the steps were not audited, "
    "no bound was tested, and the scores are taken as they were reported"
)


@dataclass(frozen=True)
class Verification:
    """What the bounds and the audit say of one run. `findings` and `bounds` are by `Bound.key`."""

    findings: dict[str, Finding]  # always with the printed and the repaired one
    audit: Audit
    bounds: dict[str, Bound] = field(default_factory=dict)  # those that speak of its method
    first_steps: dict[str, int | None] = field(default_factory=dict)  # by name, such as k0
    noise: NoiseFinding | None = None
    slack: Slack | None = None  # None where no proved bound reaches its last step
    network_k: int | None = None  # on a network, the largest k that the run has reached

    @property
    def printed(self) -> Finding:
        """The finding on Theorem 5.1 as printed, which is the run's main verdict."""
        return self.findings[PRINTED.key]

    @property
    def informative(self) -> bool:
        """Whether a proved bound ends below the starting gap."""
        return bool(self.slack and self.slack.informative)

    @property
    def sentence(self) -> str:
        """The verdicts and their causes, after anything that puts them in doubt."""
        passed = self.audit.result is AuditResult.PASSED
        if self.network_k and PRINTED.key in self.bounds and passed:
            k0 = self.first_steps[PRINTED.first_step_name]
            return on_network(self.printed, k0, self.network_k, self.audit)
        return on_checks(on_bounds(self.findings, self.bounds), self.audit, self.noise)


def verify(trace: Trace, confirmation: Trace | None = None) -> Verification:
    """Audit a run, and check it against every bound on its method.

    A winner is ranked by its `confirmation` on fresh seeds, so that must pass its audit too.
    """
    if not (method := _method_of(trace)):
        return unverifiable(f"this version of nnag does not know the method {trace.method!r}")
    bounds = {
        key: bound
        for key, bound in bounds_on(method).items()
        if bound.first_format <= trace.format_version
    }
    findings = {key: _under_its_hypotheses(bound, trace) for key, bound in bounds.items()}
    for key, bound in bounds.items():
        violated = findings[key].verdict is Verdict.VIOLATED
        others = [finding for other, finding in findings.items() if other != key]
        if violated and (cause := bound.cause_of_violation(trace, others)):
            findings[key] = findings[key].with_reason(cause)
    first_steps = {
        bound.first_step_name: bound.first_step(trace.setting, trace.facts.smoothness)
        for bound in bounds.values()
        if isinstance(bound, BoundFromEnergy)
    }
    own = "no theorem covers an optimizer or a rule of your own"
    reason = own if is_own(method.name) else f"{method.name} is not the NNAG rule"
    not_nnag = Finding(Verdict.NOT_APPLICABLE, [reason])
    return Verification(
        _for_every_run(not_nnag, trace.format_version) | findings,
        _audit_both(trace, confirmation),
        bounds,
        first_steps,
        judge_noise(trace),
        slack_of(trace, bounds, findings),
        network_k=None if trace.facts.convex else min(int(trace.steps[-1]) - 1, trace.period),
    )


def unverifiable(reason: str) -> Verification:
    """Return the verification of a run whose trace is missing or damaged."""
    return _unchecked(Verdict.UNVERIFIABLE, reason)


def nothing_to_check() -> Verification:
    """Return the verification of a run whose task records only scores, which is no fault."""
    return _unchecked(Verdict.NOTHING_TO_CHECK, NO_TRACE)


def bounds_can_apply(facts: TaskFacts) -> bool:
    """Tell whether any bound speaks of such a task. If none does, a ratio is indicative only."""
    return facts.convex


def failed_task_hypotheses(facts: TaskFacts) -> list[str]:
    """List the hypotheses that every bound makes of f, and that this task fails."""
    if not bounds_can_apply(facts):
        return ["f is not convex", "x* is unknown"]
    failed = ["f has no minimiser"] if facts.optimum is None else []
    if facts.true_smoothness and facts.smoothness < facts.true_smoothness * (1 - ROUNDING):
        failed.append(
            f"the declared L = {facts.smoothness:.6g} is below the task's "
            f"own, {facts.true_smoothness:.6g}"
        )
    return failed


def failed_sampling_hypotheses(setting: Setting, facts: TaskFacts) -> list[str]:
    """List the ways in which a gradient is biased by earlier draws, which no bound allows."""
    reshuffled = reshuffles(setting, on_network=facts.reshuffles_by_default)
    return ["reshuffled batches are not unbiased"] if reshuffled else []


def _method_of(trace: Trace) -> Method | None:
    """Find a trace's method. The user's code is named, but not imported."""
    if not is_own(trace.method):
        return METHODS.get(trace.method)
    kind = CodeKind.OPTIMIZER if trace.windows is None else CodeKind.RULE
    return own_method(kind, Reference(trace.method), Source(trace.source or Source.FULL))


def _unchecked(verdict: Verdict, reason: str) -> Verification:
    findings = _for_every_run(Finding(verdict, [reason]), FORMAT_VERSION)
    return Verification(findings, Audit(AuditResult.ABSENT, reason))


def _for_every_run(finding: Finding, format_version: int) -> dict[str, Finding]:
    bounds = (PRINTED, REPAIRED, OBSERVED)
    return {bound.key: finding for bound in bounds if bound.first_format <= format_version}


def _audit_both(trace: Trace, confirmation: Trace | None) -> Audit:
    first = audit(trace)
    if not first.failed and confirmation and (second := audit(confirmation)).failed:
        return replace(second, reason=f"on fresh seeds, {second.reason}")
    return first


def _under_its_hypotheses(bound: Bound, trace: Trace) -> Finding:
    finding = bound.test(trace)
    failed = failed_task_hypotheses(trace.facts)
    failed += failed_sampling_hypotheses(trace.setting, trace.facts)
    failed += bound.failed_hypotheses(trace.setting, trace.facts.smoothness)
    if bound.needs_variance and not math.isfinite(trace.variance):
        failed.append("no σ² bounds the gradients' noise on a run whose gap grows so far")
    if not failed:
        return finding
    if finding.worst_ratio is not None:
        failed.append(f"the worst ratio of {finding.worst_ratio:.3g} is indicative only")
    return replace(finding, verdict=Verdict.OUTSIDE_HYPOTHESES, reasons=failed)
