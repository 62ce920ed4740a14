"""What the audit and the slack do to a sweep's results and its words."""

import pytest

from tuning.cli.printing import verdict_lines
from tuning.results.verdicts import is_alarming


def row(trial, **changes):
    return {
        "trial": trial,
        "method": "nnag",
        "verdict": "holds",
        "explanation": "Its cause.",
        "audit": "passed",
        "informative": False,
        "final_slack": None,
        "noise_check": "consistent",
        "measured_variance": 1.0,
        "assumed_variance": 4.0,
    } | changes


def test_the_summary_counts_informative_verdicts_and_gives_the_median_slack():
    rows = [
        row(0, informative=True, final_slack=10.0),
        row(1, final_slack=150.0),
        row(2, final_slack=1e9),
        row(3),  # only the printed bound reaches its last step
        row(4, verdict="not-applicable", audit="absent", noise_check=None),
        row(5, informative=None, audit="absent", noise_check=None),  # logged by an older nnag
    ]
    audits, _, worth, noise = verdict_lines(rows)
    assert audits == "The audit of the steps: passed in 4 runs, not possible in 2 runs."
    assert worth.startswith("Informative verdicts: 1 of 4.")
    assert "The median slack is 150:" in worth
    assert "on 4 runs, at a median of 0.25 times the σ²" in noise


def test_a_failed_audit_comes_before_any_other_cause():
    rows = [row(n, verdict="violated") for n in range(9)] + [row(9, audit="failed")]
    lines = verdict_lines(rows)
    alarm = next(
        n for n, line in enumerate(lines) if line.startswith("AUDIT FAILED: 1 run of nnag")
    )
    assert lines[alarm + 1] == "nnag #9: Its cause."


@pytest.mark.parametrize(
    ("changes", "exits_1"),
    [({"audit": "failed"}, True), ({"noise_check": "biased"}, False)],
)
def test_a_failed_audit_and_flagged_noise_are_both_explained(changes, exits_1):
    rows = [row(0), row(1, **changes)]
    assert verdict_lines(rows)[-1] == "nnag #1: Its cause."
    assert [is_alarming(each) for each in rows] == [False, exits_1]


def test_a_retired_runs_failed_audit_is_explained_without_an_alarm():
    rows = [row(0), row(1, audit="failed", retired=True)]
    lines = verdict_lines(rows)
    assert lines[-1] == "nnag #1 (retired): Its cause."
    assert not any(map(is_alarming, rows))
    assert not any("AUDIT FAILED" in line for line in lines)
