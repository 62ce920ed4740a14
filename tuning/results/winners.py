"""Each search's winner, and each method's result over its searches."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nnag.arrays import Floats
from nnag.methods.parameters import reshuffles
from nnag.trace import ERROR, LOSS, TaskFacts, Trace
from tuning.core.trials import Outcome, TrialState
from tuning.results.reading import Results, Run, best_first
from tuning.results.statistics import RATIO, Interval, Scale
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


@dataclass(frozen=True)
class MethodResult:
    """What a method's searches have found."""

    space: SearchSpace
    winners: list[Winner | None]  # by repeat; None where every trial diverged
    scale: Scale
    facts: TaskFacts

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
    def at_rounding(self) -> bool:
        """Whether every search's gap is too small to tell from any other such gap."""
        return all(each.passes_to_target is not None for each in self.outcomes)

    def objectives(self) -> Floats:
        """Each search's that has one, and no lower than rounding level."""
        found = [each.objective for each in self.outcomes if each.objective is not None]
        return np.maximum(found, self.facts.rounding or -np.inf)

    def passes(self) -> Floats:
        """Each search's passes to the target, for a method at rounding level."""
        return np.array([each.passes_to_target for each in self.outcomes])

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
        for label in labels:
            searches = filter(best_first, results.searches[label])
            winners[label] = [
                _winner(results, runs, results.trace(best_first(runs)[0])) for runs in searches
            ]
    scale = scale_of(results, [each for found in winners.values() for each in found if each])
    facts = results.facts
    found = [MethodResult(results.spaces[each], winners[each], scale, facts) for each in labels]
    return found, bool(confirmed)


def objective_is_share(results: Results) -> bool:
    """Whether it is the share of wrong classes. Before 0.6 a sweep did not note that."""
    on_cifar10 = results.sweep["definition"].get("task", {}).get("kind") == "cifar10"
    return results.sweep.get("is_share", on_cifar10 and results.facts.metric == ERROR)


def scale_of(results: Results, winners: list[Winner]) -> Scale:
    """With the limits of a network's score: 0 and 1, unless one of its values lies beyond them."""
    if results.facts.objective.log_scale:
        return RATIO
    # A loss or an error in the labels' units may be small throughout, and still have no limit.
    may_be_share = objective_is_share(results) or results.facts.metric not in (ERROR, LOSS)
    seen = [[run.objective for run in results.runs if run.objective is not None]]
    seen += [each.trace.objectives.ravel().tolist() for each in winners if each.trace]
    return Scale(False, 0, 1 if may_be_share else math.inf).that_holds(np.concatenate(seen))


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
        outcome = Outcome.of(trace)
    else:
        outcome = best.outcome
        outcome.seeds = results.sweep["definition"]["seeds"]
    if len(runs) >= results.sweep["sizes"][best.method]:
        return Winner(best, trace, outcome, [], None)
    halfway = runs[(len(runs) - 1) // 2].trial
    early = next((run for run in ranked if run.trial <= halfway), None)
    return Winner(best, trace, outcome, ranked[:3], early)
