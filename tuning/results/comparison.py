"""Rank the methods by their winners, and say which differences are real."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from nnag.arrays import Floats
from nnag.errors import counted
from nnag.methods import rules
from nnag.methods.catalogue import METHODS, Method
from nnag.trace import Trace
from tuning.core.trials import Outcome, passes_to_target, rank_key
from tuning.results.advice import python_line, warnings_for
from tuning.results.reading import Results, Run
from tuning.results.statistics import DIFFERENCE, RATIO, Interval, Scale
from tuning.tracking.experiment import CONFIRMATION
from tuning.tracking.records import describe_setting

# Paired seeds can resolve differences far smaller than the luck of a search. So a lead over a
# searched method must also exceed that luck, which is taken to be at least this.
_LEAST_LUCK = {"gap ratio": 2.0, "passes ratio": 1.25, "error difference": 0.005}


@dataclass(frozen=True)
class Winner:
    """A method's winner. The outcome is on fresh seeds where the sweep has confirmed them."""

    label: str
    method: Method
    run: Run
    trace: Trace | None
    outcome: Outcome
    # To judge the search's luck by. Both are empty where the whole space was tried.
    top_three: list[Run]  # its best three trials
    halfway: list[Run]  # the best one of its first half

    @property
    def at_rounding(self) -> bool:
        return self.outcome.passes_to_target is not None

    def samples(self, by_passes: bool) -> Floats:
        assert self.trace
        if by_passes:
            return passes_to_target(self.trace)
        return np.maximum(self.trace.objectives[-1], self.trace.facts.rounding or -np.inf)

    def luck(self, scale: Scale, measure: str, *, lost: bool) -> float:
        """How much better or worse another search might have done."""
        if not self.top_three:
            return 0.0
        least, by_passes = scale.position(_LEAST_LUCK[measure]), measure == "passes ratio"
        if self.at_rounding and not by_passes:
            return least  # no search can do better
        # A loser whose search was still gaining might gain as much again.
        runs = self.top_three + self.halfway * lost
        values = [
            run.metrics.get("passes_to_target", run.metrics["passes"])
            if by_passes
            else run.metrics["objective"]
            for run in runs
        ]
        return max(scale.position(max(values)) - scale.position(min(values)), least)


@dataclass(frozen=True)
class Contest:
    better: str
    worse: str
    clear: bool
    measure: str  # gap ratio, passes ratio, error difference, or divergence
    lead: Interval | None
    margin: float | None  # what the luck of the searches can explain

    @property
    def evidence(self) -> str:
        if not self.lead:
            return f"{self.worse} diverged on fresh seeds"
        lead, low, high = (f"{value:.3g}" for value in asdict(self.lead).values())
        amount = {
            "gap ratio": f"{self.worse}'s gap is {lead} times as large",
            "passes ratio": f"both reach rounding level, {self.worse} in {lead} times the passes",
            "error difference": f"{self.worse}'s error is {lead} higher",
        }[self.measure]
        significant = self.lead.low > (0 if self.measure == "error difference" else 1)
        luck = (
            f"; search luck can explain {self.margin:.3g}" if significant and not self.clear else ""
        )
        return f"{amount}, 95% interval {low} to {high}{luck}"

    @property
    def sentence(self) -> str:
        if self.clear:
            return f"{self.better} beats {self.worse}: {self.evidence}."
        return (
            f"There is no clear difference between {self.better} and {self.worse}: {self.evidence}."
        )


@dataclass(frozen=True)
class Comparison:
    results: Results
    winners: list[Winner]
    confirmed: bool
    contests: list[Contest]  # the leader against each other method
    rivalries: list[Contest]  # each NNAG method against its nearest baseline
    warnings: list[str]

    @property
    def objective_name(self) -> str:
        return "mean final gap" if self.results.facts.convex else "validation error"

    @property
    def answer(self) -> list[str]:
        if not self.winners:
            return ["No trial has completed, so there is no winner."]
        best = self.winners[0]
        if best.outcome.objective is None:
            return ["Every method's winner diverged on fresh seeds, so there is no winner."]
        seeds = counted(best.outcome.seeds or 0, "fresh seed" if self.confirmed else "search seed")
        level = ", which is rounding level" if best.at_rounding else ""
        lines = [
            f"The best is {best.label} with {self.setting_of(best) or 'its fixed setting'}: a "
            f"{self.objective_name} of {best.outcome.objective:.3g}{level}, on {seeds}."
        ]
        told = dict.fromkeys(self.contests[:1] + self.rivalries)
        if len(self.winners) > 1 and not self.confirmed:
            pending = self.results.sweep["confirm"]
            remedy = (
                "The winners are not confirmed yet." if pending else "Set `confirm` to test them."
            )
            lines.append(f"The differences between methods may be chance. {remedy}")
        return lines + [contest.sentence for contest in told]

    @property
    def python(self) -> str | None:
        if not self.winners or self.winners[0].outcome.objective is None:
            return None
        return self._python(self.winners[0])

    def setting_of(self, winner: Winner) -> str:
        """Its searched parameters, or all of them where none is."""
        space, params = self.results.spaces[winner.label], winner.run.params
        searched = {k: v for k, v in params.items() if isinstance(space[k], dict | list)}
        return describe_setting(searched or params)

    def interval(self, winner: Winner) -> Interval | None:
        if not self.confirmed or winner.outcome.objective is None or winner.at_rounding:
            return None
        return _scale(self.results).interval(winner.samples(by_passes=False))

    def table(self) -> list[list[str]]:
        """The ranking as text, header first, without columns that would be empty."""
        against = {contest.worse: contest for contest in self.contests}
        rows = [
            [
                "",
                "method",
                self.objective_name,
                "95% interval",
                "passes to target",
                "test error",
                "against the best",
                "setting",
            ]
        ]
        for rank, each in enumerate(self.winners, start=1):
            interval, contest = self.interval(each), against.get(each.label)
            objective, test = each.outcome.objective, each.run.metrics.get("test_error")
            rows.append(
                [
                    str(rank),
                    each.label,
                    "diverged" if objective is None else f"{objective:.3g}",
                    f"{interval.low:.3g} to {interval.high:.3g}" if interval else "",
                    f"{each.outcome.passes_to_target:.3g}" if each.at_rounding else "",
                    "" if test is None else f"{test:.3g}",
                    "" if not contest else "worse" if contest.clear else "no clear difference",
                    self.setting_of(each),
                ]
            )
        used = [
            any(row[column] for row in rows[1:]) or column == 1 for column in range(len(rows[0]))
        ]
        return [[cell for cell, keep in zip(row, used, strict=True) if keep] for row in rows]

    def as_json(self) -> dict[str, Any]:
        ranking = [
            {
                "method": each.label,
                "trial": each.run.trial,
                "run_id": each.run.info.run_id,
                "params": each.run.params,
                "objective": each.outcome.objective,
                "interval": [found.low, found.high] if (found := self.interval(each)) else None,
                "passes_to_target": each.outcome.passes_to_target,
                "test_error": each.run.metrics.get("test_error"),
                "python": self._python(each),
            }
            for each in self.winners
        ]
        return {
            "answer": self.answer,
            "confirmed": self.confirmed,
            "ranking": ranking,
            "contests": [asdict(each) for each in dict.fromkeys(self.contests + self.rivalries)],
            "warnings": self.warnings,
        }

    def _python(self, winner: Winner) -> str:
        return python_line(winner.method, winner.run.params, self.results.facts.smoothness)


def compare(results: Results) -> Comparison:
    ranked = {label: runs for label in results.spaces if (runs := results.completed(label))}
    reruns = {
        label: results.trace(runs[0], CONFIRMATION)
        for label, runs in ranked.items()
        if runs[0].tags.get("confirmed_seeds") == str(results.sweep["confirm"])
    }
    confirmed = bool(ranked) and all(reruns.get(label) for label in ranked)
    winners = [
        _winner(results, label, runs, reruns[label] if confirmed else results.trace(runs[0]))
        for label, runs in ranked.items()
    ]
    winners.sort(key=lambda each: rank_key(each.outcome.objective, each.outcome.passes_to_target))

    pairs = [(0, other) for other in range(1, len(winners))] if confirmed else []
    rivals = _rivals(winners) if confirmed else []
    contests = {
        (first, second): _contest(winners[first], winners[second], results, len({*pairs, *rivals}))
        for first, second in {*pairs, *rivals}
        if winners[first].outcome.objective is not None
    }
    return Comparison(
        results,
        winners,
        confirmed,
        [contests[pair] for pair in pairs if pair in contests],
        [contests[pair] for pair in rivals if pair in contests],
        warnings_for(results),
    )


def _scale(results: Results) -> Scale:
    return RATIO if results.facts.convex else DIFFERENCE


def _winner(results: Results, label: str, runs: list[Run], trace: Trace | None) -> Winner:
    winner = runs[0]
    stored = Outcome(winner.objective, winner.metrics.get("passes_to_target"))
    stored.seeds = results.sweep["definition"]["seeds"]
    tried = [run.trial for run in results.runs if run.method == label]
    luck_from = [] if len(tried) >= results.sweep["sizes"][label] else runs
    halfway = [run for run in luck_from if run.trial <= tried[(len(tried) - 1) // 2]]
    method = METHODS[results.spaces[label]["method"]]
    outcome = Outcome.of(trace) if trace else stored
    return Winner(label, method, winner, trace, outcome, luck_from[:3], halfway[:1])


def _rivals(winners: list[Winner]) -> list[tuple[int, int]]:
    """Each NNAG method with the best other rule on the same gradients, or else on any."""
    is_nnag = [each.method.rule is rules.NNAG for each in winners]
    pairs = []
    for place, each in enumerate(winners):
        others = [other for other, nnag in enumerate(is_nnag) if not nnag]
        alike = [other for other in others if winners[other].method.source is each.method.source]
        if is_nnag[place] and others:
            rival = (alike or others)[0]
            pairs.append((min(place, rival), max(place, rival)))
    return pairs


def _contest(better: Winner, worse: Winner, results: Results, comparisons: int) -> Contest:
    if worse.outcome.objective is None:
        return Contest(better.label, worse.label, True, "divergence", None, None)
    by_passes, scale = worse.at_rounding, _scale(results)
    lead = scale.contrast(worse.samples(by_passes), better.samples(by_passes), comparisons)
    measure = "passes ratio" if by_passes else "gap ratio" if scale.is_ratio else "error difference"
    luck = max(better.luck(scale, measure, lost=False), worse.luck(scale, measure, lost=True))
    margin = scale.value(luck + 1e-9)  # the nudge keeps rounding from parting identical runs
    return Contest(better.label, worse.label, lead.low > margin, measure, lead, margin)
