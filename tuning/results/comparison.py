"""Rank the methods by their winners, and put the ranking in words, a table and JSON."""

from dataclasses import dataclass

from nnag.errors import counted
from nnag.methods.python_line import python_line
from nnag.trace import Trace
from tuning.core.trials import Outcome
from tuning.results.contests import Contest, Winner, hold_contest
from tuning.results.doubts import warnings_for
from tuning.results.reading import Results, Run
from tuning.results.statistics import DIFFERENCE, RATIO, Interval, Scale
from tuning.results.verdicts import failed_audit
from tuning.tracking.experiment import CONFIRMATION
from tuning.tracking.records import describe_setting


@dataclass(frozen=True)
class Comparison:
    """A sweep's answer to which method is best. `compare` makes one."""

    results: Results
    winners: list[Winner]  # the best first
    confirmed: bool
    contests: list[Contest]  # the leader against each other method
    rivalries: list[Contest]  # each method that is not a baseline against its nearest one
    warnings: list[str]

    @property
    def answer(self) -> list[str]:
        """The result, in sentences."""
        if not self.winners and any(map(failed_audit, self.results.verdict_rows())):
            return ["After the failed audits, there is no winner."]
        if not self.winners:
            return ["No trial has completed, so there is no winner."]
        best = self.winners[0]
        if best.outcome.objective is None:
            return ["Every method's winner diverged on fresh seeds, so there is no winner."]
        seeds = counted(best.outcome.seeds or 0, "fresh seed" if self.confirmed else "search seed")
        level = ", which is rounding level" if best.at_rounding else ""
        lines = [
            f"The best is {best.label} with {_shown_setting(best) or 'its fixed setting'}: a "
            f"{self.results.facts.objective.title} of {best.outcome.objective:.3g}{level}, on "
            f"{seeds}."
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
        """The best winner, as a line for a training script."""
        if not self.winners or self.winners[0].outcome.objective is None:
            return None
        return self._python(self.winners[0])

    def table(self) -> list[list[str]]:
        """The ranking as text, header first, without columns that would be empty."""
        rows = [self._row(rank, winner) for rank, winner in enumerate(self.winners, start=1)]
        if not rows:
            return [["method"]]
        header = [name for name in rows[0] if any(row[name] for row in rows)]
        return [header, *([row[name] for name in header] for row in rows)]

    def as_json(self) -> dict[str, object]:
        """What `run --json` and ranking.json hold."""
        ranking = [
            {
                "method": each.label,
                "trial": each.run.trial,
                "run_id": each.run.info.run_id,
                "params": each.run.params,
                "objective": each.outcome.objective,
                "interval": [found.low, found.high] if (found := self._interval(each)) else None,
                "passes_to_target": each.outcome.passes_to_target,
                "test_error": each.run.metrics.get("test_error"),
                "python": self._python(each),
            }
            | each.run.problem_metrics
            for each in self.winners
        ]
        contests = dict.fromkeys(self.contests + self.rivalries)
        return {
            "answer": self.answer,
            "confirmed": self.confirmed,
            "ranking": ranking,
            "contests": [each.as_json() for each in contests],
            "warnings": self.warnings,
        }

    def _row(self, rank: int, winner: Winner) -> dict[str, str]:
        outcome, interval = winner.outcome, self._interval(winner)
        metric = self.results.facts.metric
        test_score = winner.run.metrics.get(f"test_{metric}")
        objective = "diverged" if outcome.objective is None else f"{outcome.objective:.3g}"
        against_the_best = ""
        for contest in self.contests:
            if contest.worse == winner.label:
                against_the_best = "worse" if contest.clear else "no clear difference"
        return {
            "": str(rank),
            "method": winner.label,
            self.results.facts.objective.title: objective,
            "95% interval": f"{interval.low:.3g} to {interval.high:.3g}" if interval else "",
            "passes to target": f"{outcome.passes_to_target:.3g}" if winner.at_rounding else "",
            f"test {metric}": "" if test_score is None else f"{test_score:.3g}",
            "against the best": against_the_best,
            "setting": _shown_setting(winner),
        }

    def _interval(self, winner: Winner) -> Interval | None:
        if not self.confirmed or winner.outcome.objective is None or winner.at_rounding:
            return None
        return _scale(self.results).interval(winner.objectives())

    def _python(self, winner: Winner) -> str:
        space, steps = winner.space, winner.trace.period if winner.trace else None
        setting, smoothness = space.setting(winner.run.params), self.results.facts.smoothness
        conventions = self.results.conventions(winner.label)
        return python_line(space.method, setting, smoothness, steps, conventions)


def compare(results: Results) -> Comparison:
    """Contests are held only once every winner has been confirmed on fresh seeds."""
    labels = [label for label in results.spaces if not results.lost_its_winner(label)]
    ranked = {label: runs for label in labels if (runs := results.completed(label))}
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
    winners.sort(key=lambda each: each.outcome.rank_key)

    with_leader = [(0, other) for other in range(1, len(winners))] if confirmed else []
    with_baseline = _nearest_baselines(winners) if confirmed else []
    pairs = {*with_leader, *with_baseline}
    contests = {
        (first, second): hold_contest(winners[first], winners[second], _scale(results), len(pairs))
        for first, second in pairs
        if winners[first].outcome.objective is not None
    }
    return Comparison(
        results,
        winners,
        confirmed,
        [contests[pair] for pair in with_leader if pair in contests],
        [contests[pair] for pair in with_baseline if pair in contests],
        warnings_for(results),
    )


def _scale(results: Results) -> Scale:
    return RATIO if results.facts.objective.log_scale else DIFFERENCE


def _shown_setting(winner: Winner) -> str:
    """Its searched parameters, or all of them where none is."""
    params = winner.run.params
    return describe_setting({name: params[name] for name in winner.space.searched} or params)


def _winner(results: Results, label: str, runs: list[Run], trace: Trace | None) -> Winner:
    """`runs` are the method's complete ones, the best first."""
    best = runs[0]
    if trace:
        outcome = Outcome.of(trace)
    else:
        outcome = best.outcome
        outcome.seeds = results.sweep["definition"]["seeds"]
    tried = [run.trial for run in results.runs if run.method == label]
    if len(tried) >= results.sweep["sizes"][label]:
        return Winner(results.spaces[label], best, trace, outcome, [], None)
    halfway = tried[(len(tried) - 1) // 2]
    early = next((run for run in runs if run.trial <= halfway), None)
    return Winner(results.spaces[label], best, trace, outcome, runs[:3], early)


def _nearest_baselines(winners: list[Winner]) -> list[tuple[int, int]]:
    """Pairs of ranks: each other method with the best baseline on the same gradients, or any."""
    methods = [winner.space.method for winner in winners]
    baselines = [rank for rank, method in enumerate(methods) if method.baseline]
    pairs = []
    for rank, method in enumerate(methods):
        if baselines and not method.baseline:
            alike = [other for other in baselines if methods[other].source is method.source]
            rival = (alike or baselines)[0]
            pairs.append((min(rank, rival), max(rank, rival)))
    return pairs
