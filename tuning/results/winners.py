"""Each search's winner, and each method's result over its searches."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnag.arrays import Floats
from nnag.methods.parameters import reshuffles
from nnag.trace import ERROR, TaskFacts, Trace
from tuning.core.result import Result
from tuning.core.trials import Outcome, TrialState
from tuning.results.reading import Results, Run, best_first
from tuning.results.statistics import RATIO, Interval, Scale
from tuning.results.tuned import NotTuned, why_not_tuned
from tuning.sweepfile.space import SearchSpace
from tuning.tracking.experiment import CONFIRMATION


@dataclass(frozen=True)
class Winner:
    """A search's best trial. The outcome is on fresh seeds where the sweep has confirmed them."""

    run: Run
    trace: Trace | None
    outcome: Outcome
    # To judge a lone search's luck by. There are none where the whole space was tried.
    top_three: list[Run]
    best_of_first_half: Run | None

    def objectives(self) -> Floats:
        """Each seed's, and no lower than rounding level."""
        assert self.trace
        return np.maximum(self.trace.objectives[-1], self.trace.facts.rounding or -np.inf)

    def passes(self) -> float:
        """The mean passes to the target. A seed that never gets there counts its whole budget."""
        if self.outcome.passes_to_target is not None:
            return self.outcome.passes_to_target
        return float(
            Result.of(self.trace).passes_to_target().mean()
            if self.trace
            else self.run.metrics["passes"]
        )

    def passes_blur(self) -> float:
        """The factor by which `passes` may be off, since it lies between two recorded steps."""
        if not (self.trace and (passes := self.passes())):
            return 1.0
        rows = self.trace.passes
        after = min(int(np.searchsorted(rows, passes)), len(rows) - 1)
        return 1 + float(rows[after] - rows[after - 1]) / 2 / passes


@dataclass(frozen=True)
class MethodResult:
    """What a method's searches have found."""

    space: SearchSpace
    winners: list[Winner | None]  # by repeat; None where every trial diverged
    scale: Scale
    facts: TaskFacts
    not_tuned: NotTuned | None = None

    @property
    def label(self) -> str:
        """Its name in the sweep file."""
        return self.space.label

    @property
    def outcomes(self) -> list[Outcome]:
        """Of each search's winner."""
        return [each.outcome if each else Outcome() for each in self.winners]

    @property
    def best(self) -> Winner:
        """The winner whose setting is the one to use."""
        return min(filter(None, self.winners), key=lambda each: each.outcome.rank_key)

    @property
    def reshuffles(self) -> bool:
        """Whether its best setting takes every sample once in a pass."""
        return reshuffles(self.best.run.params, on_network=not self.facts.convex)

    @property
    def diverged(self) -> int:
        """The number of its searches that have no result."""
        return sum(each.objective is None for each in self.outcomes)

    @property
    def searches_at_rounding(self) -> int:
        """The number whose gap is too small to tell from any other such gap."""
        return sum(each.passes_to_target is not None for each in self.outcomes)

    @property
    def at_rounding(self) -> bool:
        """Whether most are, so that it is ranked by its passes to the target."""
        return not self.diverged and 2 * self.searches_at_rounding > len(self.winners)

    def objectives(self) -> Floats:
        """Each search's that has one, and no lower than rounding level."""
        found = [each.objective for each in self.outcomes if each.objective is not None]
        return np.maximum(found, self.facts.rounding or -np.inf)

    def passes(self) -> Floats:
        """Each search's passes to the target."""
        return np.array([each.passes() for each in self.winners if each])

    @cached_property
    def outcome(self) -> Outcome:
        """The mean over its searches. One that diverged is never dropped, and leaves no mean."""
        best = self.best.outcome
        if len(self.winners) == 1:
            return best
        if self.diverged:
            return Outcome(seeds=best.seeds)
        # As with one search, a result at rounding level shows the gaps that were measured.
        measured = np.array([each.objective for each in self.outcomes])
        values = measured if self.at_rounding else self.objectives()
        objective = self.scale.interval_over_searches(values).value
        if self.at_rounding and measured.min() <= 0:
            objective = 0.0  # which has no logarithm
        passes = RATIO.interval_over_searches(self.passes()).value if self.at_rounding else None
        return Outcome(objective, passes, seeds=best.seeds, maximise=best.maximise)

    @property
    def rank_key(self) -> tuple[int, tuple[float, float]]:
        """Sorts the best first."""
        return self.diverged, (self.best.outcome if self.diverged else self.outcome).rank_key

    def interval(self) -> Interval | None:
        """Of its confirmed objective: over its searches, or else over the fresh seeds."""
        if self.diverged or self.at_rounding:
            return None
        if len(self.winners) > 1:
            return self.scale.interval_over_searches(self.objectives())
        return self.scale.interval(self.best.objectives())

    def passes_interval(self) -> Interval | None:
        """Of its passes to the target, over its searches."""
        return RATIO.interval_over_searches(self.passes()) if self.at_rounding else None

    def test_score(self) -> Interval | None:
        """A network's objective on the test set, from the fresh seeds."""
        traces = [each.trace if each else None for each in self.winners]
        scores = [
            trace.test_scores[trace.facts.metric] for trace in traces if trace and trace.test_scores
        ]
        if len(scores) < len(traces) or not np.isfinite(scores).all():
            return None
        scale = self.scale.that_holds(np.ravel(scores))
        if len(scores) > 1:
            return scale.interval_over_searches(np.mean(scores, axis=1))
        return scale.interval(scores[0])


def method_results(results: Results) -> tuple[list[MethodResult], bool]:
    """Each method that has a winner, and whether they are ranked on fresh seeds.

    They are as soon as one repeat is confirmed for all of them, and then only such repeats count.
    """
    labels = [
        label
        for label in results.spaces
        if results.completed(label) and not results.lost_its_winner(label)
    ]
    repeats = [_confirmed_winners(results, labels, each) for each in range(results.repeats)]
    confirmed = [each for each in repeats if each]
    winners = {label: [each[label] for each in confirmed] for label in labels}
    if not confirmed or not all(map(any, winners.values())):
        confirmed = []
        winners = _unconfirmed_winners(results, labels)
    scale = scale_of(results, [each for found in winners.values() for each in found if each])
    is_share, found = objective_is_share(results), []
    for label in labels:
        doubt = why_not_tuned(results, label, is_share=is_share)
        found.append(
            MethodResult(results.spaces[label], winners[label], scale, results.facts, doubt)
        )
    return found, bool(confirmed)


def objective_is_share(results: Results) -> bool:
    """Whether it is the share of wrong classes. Before 0.6 any error up to 1 was taken for one."""
    may_be = results.facts.metric == ERROR and all(
        (run.objective or 0) <= 1 for run in results.runs
    )
    return results.sweep.get("is_share", may_be)


def scale_of(results: Results, winners: list[Winner]) -> Scale:
    """With the limits of a network's score, unless one of its values lies beyond them."""
    if results.facts.objective.log_scale:
        return RATIO
    # Of any other score only the perfect value can be told: 1 for an accuracy, 0 for a loss.
    least, most = (-math.inf, 1.0) if results.facts.maximise else (0.0, math.inf)
    if objective_is_share(results):
        least, most = 0.0, 1.0
    seen = [[run.objective for run in results.runs if run.objective is not None]]
    seen += [each.trace.objectives.ravel().tolist() for each in winners if each.trace]
    return Scale(False, least, most).that_holds(np.concatenate(seen))


def _confirmed_winners(
    results: Results, labels: list[str], repeat: int
) -> dict[str, Winner | None] | None:
    """One repeat's, by label. None if that is still open for some method."""
    winners: dict[str, Winner | None] = {}
    for label in labels:
        runs = results.searches[label][repeat]
        if not (ranked := best_first(runs)):
            if not _has_diverged(results, runs):
                return None
            winners[label] = None
            continue
        is_confirmed = ranked[0].tags.get("confirmed_seeds") == str(results.sweep["confirm"])
        if not (trace := results.trace(ranked[0], CONFIRMATION) if is_confirmed else None):
            return None
        winners[label] = _winner(results, runs, trace)
    return winners


def _unconfirmed_winners(results: Results, labels: list[str]) -> dict[str, list[Winner | None]]:
    """Those of the repeats in which every method has one or has diverged, or else all there are."""
    known: dict[str, dict[int, Winner | None]] = {label: {} for label in labels}
    for label in labels:
        for repeat, runs in enumerate(results.searches[label]):
            if ranked := best_first(runs):
                known[label][repeat] = _winner(results, runs, results.trace(ranked[0]))
            elif _has_diverged(results, runs):
                known[label][repeat] = None
    shared = [r for r in range(results.repeats) if all(r in each for each in known.values())]
    winners = {label: [known[label][repeat] for repeat in shared] for label in labels}
    if all(map(any, winners.values())):
        return winners
    return {label: list(known[label].values()) for label in labels}


def _has_diverged(results: Results, runs: list[Run]) -> bool:
    """Whether a search without a complete trial is over, and failed by its method's own fault."""
    states = {run.state for run in runs}
    if TrialState.DIVERGED not in states or not all(state.finished for state in states):
        return False
    return len(runs) >= results.sweep.get("trials", {}).get(runs[0].method, 0)


def _winner(results: Results, runs: list[Run], trace: Trace | None) -> Winner:
    """`runs` are all those of its search."""
    ranked = best_first(runs)
    best = ranked[0]
    if trace:
        outcome = Outcome.of(Result.of(trace))
    else:
        outcome = best.outcome
        outcome.seeds = results.sweep["definition"]["seeds"]
    if len(runs) >= results.sweep["sizes"][best.method]:
        return Winner(best, trace, outcome, [], None)
    halfway = runs[(len(runs) - 1) // 2].trial
    early = next((run for run in ranked if run.trial <= halfway), None)
    return Winner(best, trace, outcome, ranked[:3], early)
