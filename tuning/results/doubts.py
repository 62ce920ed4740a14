"""Reasons to doubt a ranking, as warnings."""

from collections.abc import Iterator

from nnag.errors import listed
from tuning.core.trials import TrialState
from tuning.core.winner import best_first
from tuning.results.amended import amendment_warnings
from tuning.results.earlier_releases import release_warnings
from tuning.results.reading import Results
from tuning.results.tuned import coarse_search_warning
from tuning.results.verdicts import failed_audit
from tuning.results.winners import MethodResult, Winner

# As multiples of the result on the search's seeds. A gap varies most from seed to seed.
_COLLAPSE_OF_A_GAP, _COLLAPSE_OF_A_LOSS, _COLLAPSE_OF_A_SCORE = 3.0, 1.0, 0.2
_MOST_OF_SCRIPT = 8  # warnings on one entry's runs


def warnings_for(results: Results, methods: list[MethodResult]) -> list[str]:
    """List the doubts on each method's search, and then on what the methods did not get alike."""
    warnings = [text for label in results.spaces for text in _method_warnings(results, label)]
    warnings += [
        f"{method.label} is not tuned: it may do better with {doubt.untried}, where no clearly "
        f"worse trial lies. To find out, {doubt.remedy}."
        for method in methods
        if (doubt := method.not_tuned)
    ]
    tuned = (method.label for method in methods if method.space.searched and not method.not_tuned)
    warnings += filter(None, (coarse_search_warning(results, label) for label in tuned))
    warnings += filter(None, (_lucky_winners(results, method) for method in methods))
    warnings += filter(None, (another_setting_warning(results, method) for method in methods))
    if extras := results.sweep["unequal_extras"]:
        warnings.append(extras)
    warnings += [*_unequal_searches(results), *_unequal_costs(results)]
    return [*release_warnings(results), *warnings, *amendment_warnings(results)]


def another_setting_warning(results: Results, method: MethodResult) -> str | None:
    """Warn where a task shows another repeat's winner than the one that all the tasks share."""
    chosen = results.shared_choice(method.label)
    if not results.shared or (chosen and chosen.number == method.best.run.number):
        return None
    return (
        f"The setting of {method.label} that is best over all its repeats has no result here that "
        "ranks. So the one that is shown is another repeat's, and not that of the other tasks."
    )


def _lucky_winners(results: Results, method: MethodResult) -> str | None:
    """Warn of a winner that collapsed on fresh seeds, as one on the edge of stability can."""
    lucky = [found for found in method.winners if found and _has_collapsed(results, found)]
    if not lucky:
        return None
    searches, first = len(method.winners), lucky[0]
    whose = "winner does" if searches == 1 else f"winners in {len(lucky)} of {searches} searches do"
    return (
        f"{method.label}'s {whose} far worse on fresh seeds, as {first.outcome.objective:.3g} "
        f"against {first.run.objective:.3g}. A steadier setting may rank higher, so raise `seeds`."
    )


def _has_collapsed(results: Results, winner: Winner) -> bool:
    """Whether on fresh seeds it is far from its own result, and behind most of its search."""
    run, fresh = winner.run, winner.outcome
    if fresh.objective is None or run.outcome.passes_to_target is not None:
        return False
    trials = best_first(results.searches[run.method][run.repeat])
    before = run.outcome.rank_key[0]
    median = trials[len(trials) // 2].outcome.rank_key[0]
    change = _COLLAPSE_OF_A_SCORE if fresh.maximise else _COLLAPSE_OF_A_LOSS
    if results.objective.log_scale:
        change = _COLLAPSE_OF_A_GAP
    return len(trials) > 2 and fresh.rank_key[0] > max(median, before + change * abs(before))


def _unequal_searches(results: Results) -> Iterator[str]:
    """Warn if earlier searches have had more trials, since a lower `trials` drops none."""
    counts = [(label, len(runs)) for label, found in results.searches.items() for runs in found]
    most = max(count for _, count in counts)
    was_lowered = most > max(results.sweep["trials"].values(), default=most)
    sizes = results.sweep["sizes"]
    shorter = [count for label, count in counts if count < min(most, sizes[label])]
    if was_lowered and shorter and not results.status.is_active:
        yield (
            f"The searches differ in size, from {min(shorter)} to {most} trials, since `trials` "
            f"was lowered. To even them out, set `trials: {most}`."
        )


def _unequal_costs(results: Results) -> Iterator[str]:
    costs = {
        label: runs[0].metrics["passes"]
        for label in results.spaces
        if (runs := results.completed(label)) and "passes" in runs[0].metrics
    }
    if costs and max(costs.values()) > 1.1 * min(costs.values()):
        dear, cheap = max(costs, key=costs.__getitem__), min(costs, key=costs.__getitem__)
        yield (
            f"The costs differ: {dear} made {costs[dear]:.3g} passes over the data and {cheap} "
            f"{costs[cheap]:.3g}. For equal gradient evaluations, use `budget: {{passes: N}}`."
        )


def _method_warnings(results: Results, label: str) -> Iterator[str]:
    runs = results.runs_of(label)
    states = [run.state for run in runs]
    strayed = sum(failed_audit(run.verdict_row) for run in runs)
    diverged, failed = states.count(TrialState.DIVERGED), states.count(TrialState.FAILED) - strayed
    completed = results.completed(label)
    texts = list(dict.fromkeys(text for run in runs for text in run.warnings))
    for text in texts[:_MOST_OF_SCRIPT]:
        numbers = [f"#{run.number}" for run in runs if text in run.warnings]
        which = f" ({listed(numbers, 8)})" if len(numbers) < len(runs) else ""
        yield f"{label}{which}: {text}"
    if 2 * diverged > len(states):
        yield f"{diverged} of {label}'s {len(states)} trials diverged. Search smaller steps."
    if undefined := sum(run.outcome.undefined for run in runs if run.state is TrialState.COMPLETE):
        yield (
            f"{undefined} of {label}'s {len(states)} trials ended with an objective that is not a "
            "finite number, and so cannot win."
        )
    if failed:
        yield f"{failed} of {label}'s {len(states)} trials failed. `nnag export` has the errors."
    if strayed:
        yield f"{strayed} of {label}'s {len(states)} trials failed the audit. See `nnag verify`."
    if results.lost_its_winner(label):
        yield f"{label} is left out of the ranking, since its winner failed the audit."
        return
    if (
        TrialState.PRUNED in states
        and not (completed or undefined)
        and not results.status.is_active
    ):
        yield f"No trial of {label} completed, though some were pruned. Raise `trials`."
    for problem in dict.fromkeys(run.tags.get("test_warning") for run in results.winners(label)):
        if problem:
            yield f"For {label}'s winner, {problem}."
