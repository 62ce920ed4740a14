"""Each search's winner, and each method's result over its searches."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nnag.arrays import Floats
from nnag.methods.parameters import reshuffles
from nnag.trace import TaskFacts
from tuning.core.result import Result
from tuning.core.target import CostToTarget, cost_to_target
from tuning.core.trials import Outcome, Stage, TrialState
from tuning.core.winner import best_first, winner
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.results.statistics import RATIO, Interval, Scale, no_lower_than, with_sampling
from tuning.results.tuned import NotTuned, why_not_tuned
from tuning.sweepfile.space import SearchSpace


@dataclass(frozen=True)
class Winner:
    """A search's best trial. The outcome is on fresh seeds where the sweep has confirmed them."""

    run: Run
    result: Result | None  # None if its file is lost
    outcome: Outcome
    # To judge a lone search's luck by. There are none where the whole space was tried.
    top_three: list[Run]
    best_of_first_half: Run | None

    def cost_to_target(self, target: float | None) -> CostToTarget:
        """Return what it had spent when it reached `task.target`."""
        return cost_to_target(self.result, target) if self.result else self.run.cost_to_target

    def cost_before_target(self, target: float | None, *, in_passes: bool) -> float:
        """Return the passes or steps at the recorded step before the one that reaches a target."""
        steps = self.cost_to_target(target).steps_to_target
        if not self.result or steps is None:
            return 0.0
        costs = self.result.passes if in_passes else self.result.steps_taken
        assert costs is not None
        return float(costs[self.result.steps_taken < steps].max(initial=0))

    def seconds(self) -> float | None:
        """Return the time that one seed took to train, if that is known."""
        if not self.result:
            return self.run.metrics.get("seconds")
        return None if self.result.seconds is None else float(self.result.seconds[-1])

    def objectives(self) -> Floats:
        """Return each seed's objective, no lower than rounding level."""
        assert self.result
        return no_lower_than(self.result.rounding, self.result.scores[-1])

    def passes(self) -> float:
        """Return the mean passes to the rounding target. A miss counts the whole budget."""
        if self.outcome.passes_to_target is not None:
            return self.outcome.passes_to_target
        if self.result:
            return float(self.result.passes_to_target().mean())
        return self.run.metrics["passes"]

    def passes_blur(self) -> float:
        """Return the factor by which `passes` may be off, as it lies between two recorded steps."""
        rows = self.result.passes if self.result else None
        if rows is None or not (passes := self.passes()):
            return 1.0
        after = min(int(np.searchsorted(rows, passes)), len(rows) - 1)
        return 1 + float(rows[after] - rows[after - 1]) / 2 / passes


@dataclass(frozen=True)
class MethodResult:
    """What a method's searches have found."""

    space: SearchSpace
    winners: list[Winner | None]  # by repeat; None where no trial has an objective
    scale: Scale
    facts: TaskFacts
    not_tuned: NotTuned | None = None
    undefined: bool = False  # a search lacks its result though nothing overflowed
    test_samples: int | None = None  # that its test score is a share of, if that is known
    shared_repeats: Sequence[int] = ()  # the best first, on all the tasks of a shared search

    @property
    def label(self) -> str:
        """The method's name in the sweep file."""
        return self.space.label

    @property
    def outcomes(self) -> list[Outcome]:
        """The outcome of each search's winner."""
        return [found.outcome if found else Outcome() for found in self.winners]

    @property
    def best(self) -> Winner:
        """The winner whose setting is the one to use. Tasks that share it do not choose alone."""
        winners = {found.run.repeat: found for found in self.winners if found}
        return next((winners[r] for r in self.shared_repeats if r in winners), self._best_here)

    @property
    def _best_here(self) -> Winner:
        return min(filter(None, self.winners), key=lambda found: found.outcome.rank_key)

    @property
    def reshuffles(self) -> bool:
        """Whether its best setting takes every sample once in a pass."""
        return reshuffles(self.best.run.params, on_network=self.facts.reshuffles_by_default)

    @property
    def without_result(self) -> int:
        """The number of its searches that have no result."""
        return sum(outcome.objective is None for outcome in self.outcomes)

    @property
    def why_no_result(self) -> str:
        """What those searches did, as the verb of a sentence."""
        return "had no objective" if self.undefined else "diverged"

    @property
    def searches_at_rounding(self) -> int:
        """The number of its searches whose gap is too small to tell from any other such gap."""
        return sum(outcome.passes_to_target is not None for outcome in self.outcomes)

    @property
    def at_rounding(self) -> bool:
        """Whether most searches reach rounding level, so that passes to the target rank it."""
        return not self.without_result and 2 * self.searches_at_rounding > len(self.winners)

    def objectives(self) -> Floats:
        """Return the objective of each search that has one, no lower than rounding level."""
        found = [outcome.objective for outcome in self.outcomes if outcome.objective is not None]
        return no_lower_than(self.facts.rounding, found)

    def passes(self) -> Floats:
        """Return each search's passes to the rounding target."""
        return np.array([found.passes() for found in self.winners if found])

    def cost_to_target(self, target: float | None) -> CostToTarget:
        """Return its winners' mean costs to `task.target`. There are none if any of them misses."""
        costs = [each.cost_to_target(target) if each else CostToTarget() for each in self.winners]
        return CostToTarget(*map(_mean_cost, zip(*costs, strict=True)))

    def cost_before_target(self, target: float | None, *, in_passes: bool) -> float:
        """Return the least that its true mean cost can be, given the steps that were recorded."""
        winners = filter(None, self.winners)
        costs = [each.cost_before_target(target, in_passes=in_passes) for each in winners]
        return _mean_cost(costs) or 0.0

    def misses(self, target: float | None) -> int:
        """Count the searches whose winner does not reach a target, or that have none."""
        costs = (each.cost_to_target(target) if each else CostToTarget() for each in self.winners)
        return sum(cost.steps_to_target is None for cost in costs)

    def seconds(self) -> float | None:
        """Return its winners' mean time for one seed, if each of them has a result."""
        if self.without_result:
            return None
        return _mean_cost([found.seconds() for found in self.winners if found])

    @cached_property
    def outcome(self) -> Outcome:
        """The mean over its searches. One without a result is never dropped, and leaves no mean."""
        best = self._best_here.outcome
        if len(self.winners) == 1:
            return best
        if self.without_result:
            return Outcome(seeds=best.seeds)
        # As with one search, a result at rounding level shows the gaps that were measured.
        measured = np.array([outcome.objective for outcome in self.outcomes])
        values = measured if self.at_rounding else self.objectives()
        objective = self.scale.interval_over_searches(values).value
        if self.at_rounding and measured.min() <= 0:
            objective = 0.0  # which has no logarithm
        passes = RATIO.interval_over_searches(self.passes()).value if self.at_rounding else None
        return Outcome(objective, passes, seeds=best.seeds, maximise=best.maximise)

    @property
    def rank_key(self) -> tuple[int, tuple[float, float]]:
        """A key that sorts the best method first."""
        outcome = self._best_here.outcome if self.without_result else self.outcome
        return self.without_result, outcome.rank_key

    def interval(self) -> Interval | None:
        """Return its confirmed objective's interval: over its searches, or else over the seeds."""
        if self.without_result or self.at_rounding:
            return None
        if len(self.winners) > 1:
            return self.scale.interval_over_searches(self.objectives())
        return self.scale.interval(self.best.objectives())

    def passes_interval(self) -> Interval | None:
        """Return the interval of its passes to the target, over its searches."""
        return RATIO.interval_over_searches(self.passes()) if self.at_rounding else None

    def test_score(self) -> Interval | None:
        """Return its objective on the test set, from the fresh seeds, if that was scored.

        The interval covers the seeds or the searches, and with `test_samples` their draw too.
        """
        results = [found.result for found in self.winners if found and found.result]
        scores = [
            result.test_scores[result.objective.noun]
            for result in results
            if result.objective.noun in result.test_scores
        ]
        if len(scores) < len(self.winners) or not np.isfinite(scores).all():
            return None
        scale = self.scale.that_holds(np.ravel(scores))
        if len(scores) > 1:
            interval = scale.interval_over_searches(np.mean(scores, axis=1))
        else:
            interval = scale.interval(scores[0])
        return with_sampling(interval, self.test_samples) if self.test_samples else interval


def method_results(results: Results) -> tuple[list[MethodResult], bool]:
    """Return each method that has a winner, and whether they are ranked on fresh seeds.

    They are as soon as one repeat is confirmed for all of them, and then only such repeats count.
    """
    labels = [
        label
        for label in results.spaces
        if results.winners(label) and not results.lost_its_winner(label)
    ]
    repeats = (_confirmed_winners(results, labels, repeat) for repeat in range(results.repeats))
    confirmed = list(filter(None, repeats))
    winners = {label: [repeat[label] for repeat in confirmed] for label in labels}
    if not confirmed or not all(map(any, winners.values())):
        confirmed = []
        winners = _unconfirmed_winners(results, labels)
    scale = _scale_of(results, [found for label in labels for found in winners[label] if found])
    methods, tested = [], results.sweep["test_samples"]
    for label in labels:
        space, doubt = results.spaces[label], why_not_tuned(results, label)
        undefined = _lacks_an_objective(results.searches[label], winners[label])
        order = results.shared.repeats[label] if results.shared else ()
        methods.append(
            MethodResult(
                space, winners[label], scale, results.facts, doubt, undefined, tested, order
            )
        )
    return methods, bool(confirmed)


def _mean_cost(costs: Sequence[float | None]) -> float | None:
    """Return the geometric mean of all these costs, or None if one of them is unknown."""
    known = [cost for cost in costs if cost is not None and math.isfinite(cost)]
    if len(known) < len(costs):
        return None
    if min(known) in (0, max(known)):  # 0 has no logarithm, and equal costs should stay exact
        return min(known)
    return statistics.geometric_mean(known)


def _lacks_an_objective(searches: list[list[Run]], winners: list[Winner | None]) -> bool:
    """Tell whether an undefined objective is among the reasons that a search has no result."""
    if any(found.outcome.undefined for found in winners if found):
        return True
    in_vain = (run for runs in searches if not winner(runs) for run in runs)
    return not all(winners) and any(run.outcome.undefined for run in in_vain)


def _scale_of(results: Results, winners: list[Winner]) -> Scale:
    """Return the objective's scale, with a score's limits unless a value lies beyond them."""
    if results.objective.log_scale:
        return RATIO
    # Of any other score only the perfect value can be told: 1 for an accuracy, 0 for a loss.
    least, most = (-math.inf, 1.0) if results.objective.maximise else (0.0, math.inf)
    if results.sweep["is_share"]:
        least, most = 0.0, 1.0
    seen = [[run.objective for run in results.runs if run.objective is not None]]
    seen += [found.result.scores.ravel().tolist() for found in winners if found.result]
    return Scale(False, least, most).that_holds(np.concatenate(seen))


def _confirmed_winners(
    results: Results, labels: list[str], repeat: int
) -> dict[str, Winner | None] | None:
    """Return one repeat's winners by label, or None if that is still open for some method."""
    winners: dict[str, Winner | None] = {}
    for label in labels:
        runs = results.searches[label][repeat]
        if not (best := results.winner_of(runs)):
            if not _ended_in_vain(results, runs):
                return None
            winners[label] = None
            continue
        is_confirmed = best.tags.get("confirmed_seeds") == str(results.sweep["confirm"])
        if not (result := results.result(best, Stage.CONFIRM) if is_confirmed else None):
            return None
        winners[label] = _winner_of(results, runs, best, result)
    return winners


def _unconfirmed_winners(results: Results, labels: list[str]) -> dict[str, list[Winner | None]]:
    """Return the winners of the repeats that are decided for every method, or else of all."""
    known: dict[str, dict[int, Winner | None]] = {label: {} for label in labels}
    for label in labels:
        for repeat, runs in enumerate(results.searches[label]):
            if best := results.winner_of(runs):
                known[label][repeat] = _winner_of(results, runs, best, results.result(best))
            elif _ended_in_vain(results, runs):
                known[label][repeat] = None
    shared = [r for r in range(results.repeats) if all(r in known[label] for label in labels)]
    winners = {label: [known[label][repeat] for repeat in shared] for label in labels}
    if all(map(any, winners.values())):
        return winners
    return {label: list(known[label].values()) for label in labels}


def _ended_in_vain(results: Results, runs: list[Run]) -> bool:
    """Tell whether a search without a winner is over, and lacks one by its method's fault."""
    at_fault = any(run.state is TrialState.DIVERGED or run.outcome.undefined for run in runs)
    # A shared search's fault may lie on another task, where it must have ended too.
    if not (at_fault or (results.shared and runs)) or not all(run.state.finished for run in runs):
        return False
    label = runs[0].method
    judged = results.as_searched(label).searches[label][runs[0].repeat]
    return min(len(runs), len(judged)) >= results.sweep["trials"].get(label, 0)


def _winner_of(results: Results, runs: list[Run], best: Run, result: Result | None) -> Winner:
    """Describe the winner of the search that has these runs, given its result."""
    if result:
        outcome = Outcome.of(result)
        if result.evidence:  # most of a trace serves the audit, and a sweep may have many winners
            result = replace(result, evidence=replace(result.evidence, windows=None, tallies={}))
    else:
        outcome = best.outcome
        outcome.seeds = results.sweep["definition"]["seeds"]
    if len(runs) >= results.sweep["sizes"][best.method]:
        return Winner(best, result, outcome, [], None)
    first_half = runs[: (len(runs) + 1) // 2]
    return Winner(best, result, outcome, best_first(runs)[:3], winner(first_half))
