"""The runs that a reader looks at first, and what they are called."""

import itertools

from nnag.theory.catalogue import field_names
from nnag.theory.evidence import Verdict
from tuning.core.winner import best_first
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.results.verdicts import failed_audit, has_verdict
from tuning.tracking.records import describe_setting


def winners(results: Results) -> list[Run]:
    """Return each search's best run: first the best of each method, then the second best."""
    places = itertools.zip_longest(*(best_first(results.winners(m)) for m in results.spaces))
    return [run for place in places for run in best_first(filter(None, place))]


def violations(results: Results) -> list[Run]:
    """The runs that violate any bound, the worst first."""
    found = [run for run in results.runs if has_verdict(run.tags, Verdict.VIOLATED)]
    # A run that overflowed has no finite ratio, and is the worst of all.
    return sorted(
        found, key=lambda run: (run.objective is None, max(ratios(run), default=0)), reverse=True
    )


def failed_audits(results: Results) -> list[Run]:
    """The runs that did not follow their method, the earliest first."""
    return [run for run in results.runs if failed_audit(run.verdict_row)]


def ratios(run: Run) -> list[float]:
    """The worst ratio to each bound that the run was tested against."""
    return [run.metrics[name] for name in field_names("worst_ratio") if name in run.metrics]


def run_title(run: Run) -> str:
    """Name a run by its method, number and setting."""
    where = f" on {run.task}" if run.task else ""
    return f"{run.method} #{run.number}{where} ({describe_setting(run.params)})"
