"""What the verifier found on one run, in words."""

from collections.abc import Mapping

from nnag.theory.audit import Audit, AuditResult
from nnag.theory.bound import Bound
from nnag.theory.catalogue import OBSERVED, PRINTED, REPAIRED
from nnag.theory.evidence import Finding, Verdict
from nnag.theory.noise import NoiseFinding, NoiseResult

_OPENINGS = {
    Verdict.HOLDS: "Theorem 5.1 holds: ",
    Verdict.VIOLATED: "Theorem 5.1 as printed is violated: ",
    Verdict.INCONCLUSIVE: "Theorem 5.1 is neither confirmed nor refuted: ",
    Verdict.K0_NOT_REACHED: "Theorem 5.1 makes no claim yet: ",
    Verdict.OUTSIDE_HYPOTHESES: "Theorem 5.1 makes no claim here: ",
    Verdict.NOT_APPLICABLE: "Theorem 5.1 does not apply: ",
    Verdict.UNVERIFIABLE: "This run cannot be verified: ",
    Verdict.NOTHING_TO_CHECK: "There was nothing to check: ",
}
_SAID_ONCE = (Verdict.OUTSIDE_HYPOTHESES, Verdict.NOT_APPLICABLE, Verdict.UNVERIFIABLE)


def on_bounds(findings: Mapping[str, Finding], bounds: Mapping[str, Bound]) -> str:
    """Put each bound's verdict and its cause in one sentence."""
    printed = findings[PRINTED.key]
    text = _OPENINGS[printed.verdict] + "; ".join(printed.reasons)
    for key, bound in bounds.items():
        finding = findings[key]
        said = finding.verdict in _SAID_ONCE and finding.verdict is printed.verdict
        if key == OBSERVED.key and finding.verdict is Verdict.K0_NOT_REACHED:
            said = finding == findings[REPAIRED.key]  # the two begin at the same step
        if key != PRINTED.key and not said:
            text += f"; {bound.name} {_phrase(finding)}"
    return text + "."


def on_checks(verdicts: str, audit: Audit, noise: NoiseFinding | None) -> str:
    """Add the audit and the noise to the verdicts. What puts those in doubt comes first."""
    sentences = [verdicts]
    if noise and noise.flagged:
        fault = "biased" if noise.result is NoiseResult.BIASED else "larger than the bounds assume"
        sentences.insert(0, f"The gradients' noise is {fault}: {noise.reason}.")
    if audit.failed:
        sentences.insert(0, audit.sentence)
    elif audit.result is AuditResult.PASSED:
        sentences.append(audit.sentence)
    return " ".join(sentences)


def on_network(printed: Finding, k0: int | None, last_k: int, audit: Audit) -> str:
    """Say what was checked of an NNAG run on a network, whose audit has passed."""
    condition = f"is met from step {k0:,}" if k0 else "is never met"
    ratio = "no ratio to the printed bound could be formed"
    if printed.worst_ratio is not None:
        ratio = (
            f"the training loss is at most {printed.worst_ratio:.3g} times the printed bound, "
            "which is indicative only"
        )
    if k0 and k0 > last_k:
        condition += f", and the run's k ends at {last_k:,}"
    return (
        "Theorem 5.1 makes no claim on a network, which is not convex, so this is what was "
        f"checked: the k0 condition {condition}; the audit passed, as {audit.reason}; and {ratio}."
    )


def _phrase(finding: Finding) -> str:
    if finding.verdict is Verdict.HOLDS:
        return "holds"
    verb = {Verdict.VIOLATED: "is violated", Verdict.INCONCLUSIVE: "is inconclusive"}
    return f"{verb.get(finding.verdict, 'makes no claim')} ({', '.join(finding.reasons)})"
