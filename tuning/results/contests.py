"""Set one method's result against another's, and say whether the difference is real."""

from dataclasses import dataclass, replace
from enum import StrEnum

from nnag.trace import Objective
from tuning.results.runs import Run
from tuning.results.statistics import FEWEST_SEEDS, Interval, sign_test
from tuning.results.winners import MethodResult


class Measure(StrEnum):
    """What a contest is decided by."""

    GAP_RATIO = "gap ratio"
    PASSES_RATIO = "passes ratio"  # where both gaps are at rounding level
    ERROR_DIFFERENCE = "error difference"
    DIVERGENCE = "divergence"
    NO_OBJECTIVE = "no objective"  # it was undefined at the end, though nothing overflowed


# Paired seeds can resolve differences far smaller than the luck of a search. Repeats measure that
# luck. Without them a lead must exceed it by a rule of thumb, which takes it to be at least this.
_LEAST_LUCK = {Measure.GAP_RATIO: 2.0, Measure.PASSES_RATIO: 1.25, Measure.ERROR_DIFFERENCE: 0.005}
_LEAST_RELATIVE_LUCK = 0.01  # of a score in units of its own, such as a regression's loss
_ROUNDING = 1e-9  # of a lead, which must not part identical runs


@dataclass(frozen=True)
class Contest:
    """One method's result, set against another's."""

    better: str
    worse: str
    clear: bool
    measure: Measure
    evidence: str
    lead: Interval | None = None
    margin: float | None = None  # what the lead's interval must lie above
    by_rule_of_thumb: bool = False  # the margin is a guess at the luck of one search
    to_tune_the_worse: str | None = None  # what to do, if it is not tuned

    def as_json(self) -> dict[str, object]:
        """Return the contest without its words. A lead from too few seeds has no ends."""
        lead = None
        if self.lead:
            low, high = self.lead.ends or (None, None)
            lead = {"value": self.lead.value, "low": low, "high": high}
        return {
            "better": self.better,
            "worse": self.worse,
            "clear": self.clear,
            "measure": self.measure.value,
            "lead": lead,
            "margin": self.margin,
        }

    @property
    def sentence(self) -> str:
        """The result with its evidence."""
        verdict = f"There is no clear difference between {self.better} and {self.worse}"
        if self.clear:
            verdict = f"{self.better} beats {self.worse}"
        if remedy := self.to_tune_the_worse:
            return f"{verdict}: {self.evidence}; but {self.worse} is not tuned, so {remedy}."
        return f"{verdict}: {self.evidence}."


@dataclass(frozen=True)
class Referee:
    """Holds one sweep's contests."""

    objective: Objective
    objective_is_share: bool
    contests: int  # that could be held in all, since each one is a chance to be wrong
    rounding_target: str  # in a sentence

    def hold(self, better: MethodResult, worse: MethodResult) -> Contest:
        """Hold a contest. `better` ranks higher, and has a result in every search."""
        contest = (self._by_repeats_won if worse.without_result else self._by_lead)(better, worse)
        remedy = worse.not_tuned.remedy if worse.not_tuned else None
        return replace(contest, to_tune_the_worse=remedy)

    def _by_lead(self, better: MethodResult, worse: MethodResult) -> Contest:
        scale, measure = better.scale, Measure.PASSES_RATIO
        # Where the loser falls short of the target its budget stands in, which only flatters it.
        if not (better.at_rounding and worse.searches_at_rounding):
            measure = Measure.GAP_RATIO if scale.is_ratio else Measure.ERROR_DIFFERENCE
        lead, luck = self._lead(better, worse, measure), 0.0
        if len(better.winners) == 1:
            luck = max(
                self._luck(better, measure, lost=False), self._luck(worse, measure, lost=True)
            )
        blur = 0.0
        if measure is Measure.PASSES_RATIO:
            blur = sum(scale.position(each.best.passes_blur()) for each in (better, worse))
        size = 1.0 if scale.is_ratio else abs(better.outcome.objective or 0)
        margin = scale.value(max(luck, blur) + _ROUNDING * size)
        clear = lead.low > margin

        evidence = self._amount(better, worse, measure, lead.value)
        if not lead.ends:
            evidence += _why_no_interval(better)
        else:
            evidence += f", 95% interval {lead.low:.3g} to {lead.high:.3g}"
        if (luck or blur) and lead.low > scale.value(0) and not clear:
            cause = "search luck" if luck >= blur else "the spacing of the recorded steps"
            evidence += f"; {cause} can explain a lead of up to {margin:.3g}"
        return Contest(better.label, worse.label, clear, measure, evidence, lead, margin, luck > 0)

    def _lead(self, better: MethodResult, worse: MethodResult, measure: Measure) -> Interval:
        """The ratio or the difference, which is the larger the further `better` is ahead."""
        pair = (better, worse) if self.objective.maximise else (worse, better)
        by_passes, scale = measure is Measure.PASSES_RATIO, better.scale
        if len(better.winners) > 1:
            higher, lower = (each.passes() if by_passes else each.objectives() for each in pair)
            return scale.contrast_over_searches(higher, lower, self.contests)
        higher, lower = (
            best.result.passes_to_target() if by_passes and best.result else best.objectives()
            for best in (method.best for method in pair)
        )
        return scale.contrast(higher, lower, self.contests)

    def _amount(
        self, better: MethodResult, worse: MethodResult, measure: Measure, lead: float
    ) -> str:
        if measure is Measure.PASSES_RATIO:
            if all(each.searches_at_rounding == len(each.winners) for each in (better, worse)):
                return f"both reach rounding level, {worse.label} in {lead:.3g} times the passes"
            return (
                f"{worse.label} takes {lead:.3g} times the passes to the {self.rounding_target}, "
                "where a run that misses it counts its whole budget"
            )
        if measure is Measure.ERROR_DIFFERENCE:
            direction = "lower" if self.objective.maximise else "higher"
            return f"{worse.label}'s {self.objective.noun} is {lead:.3g} {direction}"
        if better.at_rounding:
            level = f"the rounding level, which {better.label} reaches"
            return f"{worse.label}'s gap is {lead:.3g} times {level}"
        return f"{worse.label}'s gap is {lead:.3g} times as large"

    def _by_repeats_won(self, better: MethodResult, worse: MethodResult) -> Contest:
        """Decide by who won each repeat, since no mean can hold a search without a result."""
        clear, evidence = True, f"{worse.label} {worse.why_no_result} on fresh seeds"
        if (searches := len(worse.winners)) > 1:
            pairs = list(zip(better.outcomes, worse.outcomes, strict=True))
            wins = sum(one.rank_key < other.rank_key for one, other in pairs)
            losses = sum(one.rank_key > other.rank_key for one, other in pairs)
            clear = worse.without_result == searches or sign_test(wins, losses, self.contests)
            evidence = (
                f"{worse.label} {worse.why_no_result} in {worse.without_result} of {searches} "
                f"searches, and did worse in {wins}"
            )
            if not (clear or sign_test(searches, 0, self.contests)):
                evidence += "; that is too few searches for a sign test, so raise `repeats`"
        measure = Measure.NO_OBJECTIVE if worse.undefined else Measure.DIVERGENCE
        return Contest(better.label, worse.label, clear, measure, evidence)

    def _luck(self, result: MethodResult, measure: Measure, *, lost: bool) -> float:
        """How much better or worse another search might have done, as a distance on the scale."""
        winner, scale = result.best, result.scale
        if not winner.top_three:
            return 0.0
        least = scale.position(_LEAST_LUCK[measure])
        if measure is Measure.ERROR_DIFFERENCE and not self.objective_is_share:
            least = _LEAST_RELATIVE_LUCK * abs(winner.outcome.objective or 0)
        if result.at_rounding and measure is not Measure.PASSES_RATIO:
            return least  # no search can do better
        runs = list(winner.top_three)
        if lost and winner.best_of_first_half:  # a search that was still gaining might gain again
            runs.append(winner.best_of_first_half)
        if measure is Measure.PASSES_RATIO:
            values = list(map(_passes_to_rounding_target, runs))
        else:
            values = [run.metrics["objective"] for run in runs]
        return max(scale.position(max(values)) - scale.position(min(values)), least)


def _passes_to_rounding_target(run: Run) -> float:
    """Return the passes by which a run is ranked at rounding level, or else its whole budget."""
    passes = run.outcome.passes_to_target
    return run.metrics["passes"] if passes is None else passes


def _why_no_interval(result: MethodResult) -> str:
    if len(result.winners) > 1:
        return ", exactly so in each search, which among so few may be chance"
    if (result.outcome.seeds or 0) < FEWEST_SEEDS:
        return ", on too few seeds for an interval"
    return ", exactly so on each seed, which among so few may be chance"
