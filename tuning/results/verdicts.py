"""Verdicts over many runs. A row is a `Run.verdict_row`, or an entry in `nnag verify --json`."""

import statistics
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from nnag.errors import counted
from nnag.theory.audit import AuditResult
from nnag.theory.catalogue import field_name, headings
from nnag.theory.evidence import CLAIMS, Verdict
from nnag.theory.noise import NoiseResult
from nnag.theory.verdicts import NO_TRACE

Row = Mapping[str, Any]
NOTHING_CHECKED = f"There was nothing to check: {NO_TRACE}."

# What stands before a number of runs, for each verdict and each result of an audit.
_PHRASES: dict[str, str] = {
    Verdict.HOLDS: "held in",
    Verdict.VIOLATED: "violated in",
    Verdict.INCONCLUSIVE: "inconclusive in",
    Verdict.K0_NOT_REACHED: "first step not reached in",
    Verdict.OUTSIDE_HYPOTHESES: "hypotheses not met in",
    Verdict.NOT_APPLICABLE: "not applicable to",
    Verdict.UNVERIFIABLE: "unverifiable in",
    Verdict.NOTHING_TO_CHECK: "nothing to check in",
    AuditResult.PASSED: "passed in",
    AuditResult.FAILED: "failed in",
    AuditResult.ABSENT: "not possible in",
}


def run_name(row: Row) -> str:
    """Name a run by its method, its task where the sweep has several, and its number."""
    where = f" on {task}" if (task := row.get("task")) else ""
    mark = " (retired)" if row.get("retired") else ""
    return f"{row['method']}{where} #{row['trial']}{mark}"


def has_verdict(row: Row, *verdicts: Verdict) -> bool:
    """Whether any bound gives the run one of these."""
    return any(row.get(field_name(key, "verdict")) in verdicts for key in headings())


def had_nothing_to_check(rows: Sequence[Row]) -> bool:
    """Tell whether the runs' task leaves no trace. A failed trial has none on any task."""
    verdicts = {row["verdict"] for row in rows} - {Verdict.UNVERIFIABLE}
    return verdicts == {Verdict.NOTHING_TO_CHECK}


def failed_audit(row: Row) -> bool:
    """Whether the run did not follow its method."""
    return row["audit"] == AuditResult.FAILED


def has_flagged_noise(row: Row) -> bool:
    """Whether the run's noise is biased, or above its σ², beyond chance."""
    return row.get("noise_check") in (NoiseResult.BIASED, NoiseResult.TOO_LARGE)


def has_fault(row: Row) -> bool:
    """Whether the run has failed its audit, violates a bound, or cannot be verified."""
    return failed_audit(row) or has_verdict(row, Verdict.VIOLATED, Verdict.UNVERIFIABLE)


def is_alarming(row: Row) -> bool:
    """Whether the run makes `nnag verify` exit 1. No result rests on a retired one."""
    return has_fault(row) and not row.get("retired")


def count_verdicts(rows: Sequence[Row]) -> dict[str, dict[str, int]]:
    """Count the runs by bound and verdict, the most common verdict first."""
    counts = {}
    for key in headings():
        verdicts = (row.get(field_name(key, "verdict")) for row in rows)
        counts[key] = dict(Counter(map(str, filter(None, verdicts))).most_common())
    return counts


def count_audits(rows: Sequence[Row]) -> dict[str, int]:
    """Count the runs for each result that an audit can have."""
    return {result.value: sum(row["audit"] == result for row in rows) for result in AuditResult}


def audit_alarm(rows: Sequence[Row]) -> str | None:
    """Return a sentence to put before any result, if a run that counts has failed its audit."""
    failed = [row for row in rows if failed_audit(row) and is_alarming(row)]
    if not failed:
        return None
    methods = ", ".join(dict.fromkeys(row["method"] for row in failed))
    return (
        f"AUDIT FAILED: {counted(len(failed), 'run')} of {methods} did not follow the method, "
        "and cannot win. That is a bug in nnag or a library, a faulty machine, or an altered trace."
    )


def theory_answer(rows: Sequence[Row]) -> list[str]:
    """Return sentences on the audit, each bound that has verdicts, their worth, and the noise."""
    if not rows:
        return []
    if had_nothing_to_check(rows):
        return [NOTHING_CHECKED]
    audits = {result: count for result, count in count_audits(rows).items() if count}
    counts = {"The audit of the steps": audits}
    counts |= {headings()[key]: found for key, found in count_verdicts(rows).items()}
    lines = [f"{heading}: {_in_words(found)}." for heading, found in counts.items() if found]
    return lines + list(filter(None, [_worth(rows), _noise(rows)]))


def _in_words(counts: Mapping[str, int]) -> str:
    """Put counts in words, as "held in 72 runs". A later version's verdict keeps its name."""
    return ", ".join(
        f"{_PHRASES.get(result, f'{result} in')} {counted(count, 'run')}"
        for result, count in counts.items()
    )


def _worth(rows: Sequence[Row]) -> str | None:
    # A run that was logged before this was worked out has None, until it is verified again.
    claims = [row for row in rows if row["informative"] is not None and has_verdict(row, *CLAIMS)]
    if not claims:
        return None
    informative = sum(row["informative"] for row in claims)
    text = (
        f"Informative verdicts: {informative:,} of {len(claims):,}. A verdict is informative if a "
        "proved bound ends below the starting gap, so that a run that stood still would break it."
    )
    if slacks := [row["final_slack"] for row in claims if row["final_slack"] is not None]:
        text += (
            f" The median slack is {statistics.median(slacks):.3g}: at the last step, the lowest "
            "proved bound is that many times the run's gap."
        )
    return text


def _noise(rows: Sequence[Row]) -> str | None:
    measured = [row for row in rows if row.get("noise_check")]
    shares = [
        row["measured_variance"] / row["assumed_variance"]
        for row in measured
        if row["assumed_variance"] and row["measured_variance"] is not None
    ]
    flagged = sum(map(has_flagged_noise, measured))
    if not (shares or flagged):
        return None
    text = f"The gradients' noise was measured on {counted(len(measured), 'run')}"
    if shares:
        text += (
            f", at a median of {statistics.median(shares):.2g} times the σ² that the bounds assume"
        )
    if flagged:
        return (
            f"{text}. WARNING: on {counted(flagged, 'run')} it is biased or above σ², by more than "
            "chance explains."
        )
    return f"{text}. On none is it biased or above σ² by more than chance explains."
