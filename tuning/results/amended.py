"""Read an amended sweep. Its sweep.json says what became of each run, whatever the run's tags say.

That file is written in one piece, so a reader sees the sweep as it was or as it is, and no mix.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from nnag.errors import counted, listed
from nnag.methods.parameters import as_setting
from tuning.core.trials import TrialState
from tuning.planning.predecessors import identity_of
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.tracking.records import Correction

T = TypeVar("T")
_ATTEMPTS = (TrialState.COMPLETE, TrialState.DIVERGED, TrialState.PRUNED)
_MOST_CHANGES_TOLD = 6


def corrected(runs: list[Run], stored: Mapping[str, Any]) -> list[Run]:
    """Return the runs as the amendments in a sweep.json have left them."""
    corrections = stored.get("corrections", {})
    return [_with_correction(run, corrections.get(str(run.number))) for run in runs]


def amendment_warnings(results: Results) -> list[str]:
    """Tell of what amendments have made unequal, and of each amendment."""
    doubts = _unequal_attempts(results), _steered_otherwise(results)
    return [*filter(None, doubts), *amendment_history(results)]


def amendment_history(results: Results) -> Iterator[str]:
    """Yield a sentence on each amendment. They are the same for all of a sweep's tasks."""
    for amendment in results.amendments:
        changes = amendment["changes"]
        told = "; ".join(changes[:_MOST_CHANGES_TOLD])
        if more := changes[_MOST_CHANGES_TOLD:]:
            told += f"; and {counted(len(more), 'more change')}"
        retired = counted(amendment["retired"], "trial") if amendment["retired"] else "no trial"
        yield f"The sweep was amended on {amendment['date']}, which retired {retired}: {told}."


def _steered_otherwise(results: Results) -> str | None:
    kept = results.amendments[-1].get("steered_otherwise", []) if results.amendments else []
    if not (labels := [label for label in kept if label in results.spaces]):
        return None
    tuning, risk = (
        ("each", "favour the task that proposed them")
        if results.shared
        else ("shared", "lie far from this task's own best")
    )
    return (
        f"Some settings of {listed(labels)} were steered for `tuning: {tuning}`, and were kept "
        f"when that changed. So they may {risk}. For searches without them, add --set name=NEW."
    )


def _retired_attempts(results: Results) -> Counter[str]:
    """Count them by method. A removed label's count for the same method if that is added later."""
    own = [run for run in results.retired if run.task == results.task]
    attempts = Counter(run.method for run in own if run.state in _ATTEMPTS)
    removed = {
        each["label"]: each
        for amendment in results.amendments
        for each in amendment.get("removed", [])
        if each["label"] not in results.spaces
    }
    for label, space in results.spaces.items():
        numbers = [run.number for run in (*results.runs, *own) if run.method == label]
        for old in removed.values():
            is_later = all(number >= old["next_trial"] for number in numbers)
            if is_later and old["identity"] == identity_of(space):
                attempts[label] += attempts[old["label"]]
    return attempts


def _unequal_attempts(results: Results) -> str | None:
    """Count retired trials too, since what they showed may have guided the amendment."""
    retired = _retired_attempts(results)
    if not retired.keys() & results.spaces.keys():
        return None
    counting = {
        label: max(results.repeats * results.sweep["trials"][label], len(results.runs_of(label)))
        for label in results.spaces
    }
    attempts = {label: count + retired[label] for label, count in counting.items()}

    def is_ahead(one: str, other: str) -> bool:
        # A small space has fewer trials, and so fewer to retire when all start again.
        has_lost_more = retired[one] * counting[other] > retired[other] * counting[one]
        return has_lost_more and attempts[one] > attempts[other]

    ahead = [one for one in attempts if any(is_ahead(one, other) for other in attempts)]
    if not ahead:
        return None
    counts = ", ".join(
        f"{label} {count:,}" + (f" ({retired[label]:,} retired)" if retired[label] else "")
        for label, count in sorted(attempts.items(), key=lambda each: -each[1])
    )
    return (
        f"{' and '.join(ahead)} {'has' if len(ahead) == 1 else 'have'} had more attempts than "
        f"another method. The trials of each are: {counts}. Retired ones do not rank, but may have "
        "guided the amendment."
    )


def _with_correction(run: Run, correction: Correction | None) -> Run:
    if not correction:
        return run
    tags = _updated(run.tags, correction["tags"])
    return replace(
        run,
        method=tags["method"],
        params={**run.params, **as_setting(correction["params"])},
        metrics=_updated(run.metrics, correction["metrics"]),
        tags=tags,
    )


def _updated(values: Mapping[str, T], changes: Mapping[str, T | None]) -> dict[str, T]:
    return {name: value for name, value in {**values, **changes}.items() if value is not None}
