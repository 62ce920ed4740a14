"""Compare the methods by their winners, and put the rankings in words, a table and JSON."""

import math
from dataclasses import dataclass

from nnag.errors import counted
from nnag.methods.python_line import python_line
from nnag.theory.catalogue import theorem_covers
from tuning.core.target import cost_to_target
from tuning.core.trials import Search, TrialState
from tuning.results.contests import Contest
from tuning.results.coverage import coverage_sentence
from tuning.results.doubts import warnings_for
from tuning.results.in_theorem import best_in_theorem, in_theorem_sentence
from tuning.results.rankings import Ranking, rank
from tuning.results.reading import Results
from tuning.results.statistics import Interval
from tuning.results.targets import RULE, derived_target, with_target
from tuning.results.verdicts import failed_audit
from tuning.results.winners import MethodResult, method_results
from tuning.tracking.records import TARGET, TO_ROUNDING_TARGET, describe_setting

_ENOUGH_REPEATS = 5  # with fewer, an interval reaches over 3 standard errors to each side
_ONE_SEARCH = (
    "With one search for each method, a lead may be luck. To measure that, set `repeats: 10`."
)


@dataclass(frozen=True)
class Comparison:
    """A sweep's answer to which method is best. `compare` makes one."""

    results: Results
    rankings: list[Ranking]  # one for each level of added noise
    confirmed: bool
    warnings: list[str]
    target_is_derived: bool = False  # `results.target` is not the sweep file's

    @property
    def methods(self) -> list[MethodResult]:
        """All the methods, ranking by ranking, the best first."""
        return [method for _, method in self._entries]

    @property
    def counts_passes(self) -> bool:
        """Whether the costs to a target are in passes. Where those are unknown, steps stand in."""
        results = [each.best.result for each in self.methods if each.best.result]
        if not results:
            return not self.results.is_of_script and self.results.facts.samples > 0
        return all(result.passes is not None for result in results)

    @property
    def lacks_costs(self) -> bool:
        """Whether a winner's trace is lost, and its run does not hold its costs to the target."""
        return any(map(_lacks_costs, self.methods))

    @property
    def absences(self) -> list[str]:
        """A sentence on each method that a shared search has left without a winner here."""
        ranked = {method.label for method in self.methods}
        absent = (label for label in self.results.spaces if label not in ranked)
        return list(filter(None, (_why_no_shared_winner(self.results, label) for label in absent)))

    @property
    def answer(self) -> list[str]:
        """The result, in sentences."""
        if not self.rankings and self.results.shared:
            return ["No shared setting has a result here, so there is no winner.", *self.absences]
        if not self.rankings and any(map(failed_audit, self.results.verdict_rows())):
            return ["After the failed audits, there is no winner."]
        without_objective = _methods_without_objective(self.results)
        if not self.rankings and without_objective:
            return [
                "No complete trial has an objective, so there is no winner.",
                *without_objective,
            ]
        if not self.rankings:
            return ["No trial has completed, so there is no winner."]
        lines = []
        for ranking in self.rankings:
            told = dict.fromkeys(ranking.contests[:1] + ranking.ties[:1] + ranking.rivalries)
            lines += [self._headline(ranking), *(contest.sentence for contest in told)]
            losers = {contest.worse for contest in told}
            lines += [
                f"{method.label} ranks lower, but is not tuned, so {method.not_tuned.remedy}."
                for method in ranking.methods[1:]
                if method.not_tuned and method.label not in losers
            ]
        covered = (method for method in self.methods if theorem_covers(method.space.method))
        lines += filter(None, (in_theorem_sentence(self.results, method) for method in covered))
        return lines + without_objective + self.absences + self._caveats()

    @property
    def python(self) -> str | None:
        """The first ranking's best winner, as a line for a training script."""
        if not self.rankings or self.methods[0].without_result:
            return None
        return self._python(self.methods[0])

    def table(self) -> list[list[str]]:
        """Return the rankings as text, header first, without columns that would be empty."""
        rows = [self._row(ranking, method) for ranking, method in self._entries]
        if not rows:
            return [["method"]]
        header = [name for name in rows[0] if any(row[name] for row in rows)]
        return [header, *([row[name] for name in header] for row in rows)]

    def as_json(self) -> dict[str, object]:
        """Return what `run --json` and ranking.json hold."""
        return {
            "answer": self.answer,
            "confirmed": self.confirmed,
            "ranking": [self._json_row(ranking, method) for ranking, method in self._entries],
            "contests": [contest.as_json() for contest in self._contests],
            "warnings": self.warnings,
        }

    @property
    def _entries(self) -> list[tuple[Ranking, MethodResult]]:
        return [(ranking, method) for ranking in self.rankings for method in ranking.methods]

    @property
    def _contests(self) -> list[Contest]:
        return [contest for ranking in self.rankings for contest in ranking.contests]

    def _headline(self, ranking: Ranking) -> str:
        best, objective = ranking.methods[0], self.results.objective
        outcome, searches = best.outcome, len(best.winners)
        where = f"With noise {ranking.noise}, " if len(self.rankings) > 1 else ""
        if outcome.objective is None:
            why = next((each for each in ranking.methods if each.undefined), best).why_no_result
            how = f"winner {why} on fresh seeds" if searches == 1 else f"winners {why} at times"
            return f"{where}{'e' if where else 'E'}very method's {how}, so there is no winner."
        who = f"{where}the best is {best.label}" if where else f"The best is {best.label}"
        if where and len(ranking.methods) == 1:
            who = f"{where}the only method is {best.label}"
        if ranking.ties:
            no = f"{where}no" if where else "No"
            who = f"{no} method is clearly best. First in the ranking is {best.label}"
        setting = _shown_setting(best) or "its fixed setting"
        seeds = counted(outcome.seeds or 0, "fresh seed" if self.confirmed else "search seed")
        result = self.results.value_in_words(f"{outcome.objective:.3g}")
        if searches == 1:
            level = ", which is rounding level" if best.at_rounding else ""
            return f"{who} with {setting}: {result}{level}, on {seeds}."
        if best.at_rounding:
            passes = f"{outcome.passes_to_target:.3g} passes to the {self.results.rounding_target}"
            result = f"rounding level, and {passes}"
        mean = "geometric mean" if objective.log_scale else "mean"
        best_of_them = "The best of them" + (" over all tasks" if self.results.shared else "")
        return (
            f"{who}: {result}. That is the {mean} of {searches} searches' winners, each on "
            f"{seeds}. {best_of_them} has {setting}."
        )

    def _caveats(self) -> list[str]:
        lines, planned, done = [], self.results.repeats, len(self.methods[0].winners)
        if self.results.shared:
            chosen_on = "the other tasks" if self.results.held_out else "several tasks together"
            lines.append(f"Each setting was chosen on {chosen_on}, so may not be this task's best.")
        if self.target_is_derived:
            lines.append(f"The target, {self.results.target:.4g}, is derived: {RULE}.")
        if len(self.rankings) > 1:
            lines.append("Methods with different `noise` solve different problems, so rank apart.")
        if not self.confirmed and any(len(ranking.methods) > 1 for ranking in self.rankings):
            pending = self.results.sweep["confirm"]
            remedy = (
                "The winners are not confirmed yet." if pending else "Set `confirm` to test them."
            )
            lines.append(f"The differences between methods may be chance. {remedy}")
        if done < planned:
            lack = "are not confirmed" if self.confirmed else "lack a result for some method"
            lines.append(f"This rests on {done} of {planned} repeats. The others {lack}.")
        contests = self._contests
        if len(contests) > 1 and done > 1:
            lines.append(
                f"The intervals of all {len(contests)} contests are widened to hold together."
            )
        if 1 < done == planned < _ENOUGH_REPEATS and not all(contest.clear for contest in contests):
            lines.append(f"{done} searches can show only a large difference. Raise `repeats`.")
        if any(contest.by_rule_of_thumb for contest in contests):
            lines.append(_ONE_SEARCH)
        if coverage := coverage_sentence(self.results, self.methods):
            lines.append(coverage)
        return lines

    def _row(self, ranking: Ranking, method: MethodResult) -> dict[str, str]:
        outcome, searches = method.outcome, len(method.winners)
        if outcome.objective is None:
            objective = method.why_no_result + (
                f" in {method.without_result} of {searches}" if searches > 1 else ""
            )
        else:
            objective = f"{outcome.objective:.3g}"
            if 0 < method.searches_at_rounding < searches:
                objective += f" (rounding level in {method.searches_at_rounding} of {searches})"
        test_name = self.results.objective.noun
        test_score = method.test_score() or _searches_test_score(method, test_name)
        passes = method.passes_interval()
        if passes and not self.confirmed:
            passes = Interval(passes.value)
        against_the_best = ""
        if contest := ranking.against_the_best(method):
            against_the_best = "worse" if contest.clear else "no clear difference"
            if method.without_result and not contest.clear:
                against_the_best = f"{method.why_no_result} at times"
        labels = [ranked.label for ranked in ranking.methods]
        return {
            "": str(labels.index(method.label) + 1),
            "method": method.label,
            "noise": ranking.noise if len(self.rankings) > 1 else "",
            self.results.objective.title: objective,
            "95% interval": _range(self._interval(method)),
            f"passes to {self.results.rounding_target}": _with_range(passes),
            **self._target_cells(method),
            f"test {test_name}": _with_range(test_score),
            "tuned": ("no" if method.not_tuned else "yes") if method.space.searched else "",
            "against the best": against_the_best,
            "setting": _shown_setting(method),
        }

    def _target_cells(self, method: MethodResult) -> dict[str, str]:
        """Describe a method's way to `task.target`. Steps stand in where passes are unknown."""
        if (target := self.results.target) is None:
            return {}
        passes, seconds, steps = method.cost_to_target(target)
        missed = "unknown" if _lacks_costs(method) else "missed"
        if self.counts_passes:
            cells = {"passes to target": missed if passes is None else _short(passes)}
        else:
            cells = {"steps to target": missed if steps is None else f"{steps:,.0f}"}
        return cells | {"seconds to target": _short(seconds), "seconds": _short(method.seconds())}

    def _json_row(self, ranking: Ranking, method: MethodResult) -> dict[str, object]:
        run, test_score = method.best.run, method.test_score()
        interval = self._interval(method)
        confirmed = method.outcomes if self.confirmed else []
        target = self.results.target
        cost = method.cost_to_target(target)
        if target is None:
            passes = method.outcome.passes_to_target
            passes_by_repeat = [outcome.passes_to_target for outcome in method.outcomes]
        else:
            passes = cost.passes_to_target
            passes_by_repeat = [
                found.cost_to_target(target).passes_to_target if found else None
                for found in method.winners
            ]
        return {
            "method": method.label,
            "noise": ranking.noise,
            "trial": run.number,
            "run_id": run.info.run_id,
            "params": run.params,
            "objective": method.outcome.objective,
            "interval": interval.ends if interval else None,
            "passes_to_target": passes,
            "repeats": [outcome.objective for outcome in confirmed],
            "repeats_passes_to_target": passes_by_repeat if self.confirmed else [],
            "test_error": run.metrics.get("test_error"),
            "confirmed_test": test_score.value if test_score else None,
            "confirmed_test_interval": test_score.ends if test_score else None,
            "python": self._python(method),
            **run.problem_metrics,
            "tuned": method.not_tuned is None,
            **self._in_theorem(method),
            "seconds": method.seconds(),
            "seconds_to_target": cost.seconds_to_target,
            "steps_to_target": cost.steps_to_target,
            TO_ROUNDING_TARGET: method.outcome.passes_to_target,
        }

    def _in_theorem(self, method: MethodResult) -> dict[str, object]:
        if not theorem_covers(method.space.method):
            return {}
        if not (run := best_in_theorem(self.results, method.label)):
            return {"best_in_theorem": None}
        found = {"objective": run.objective, "params": run.params, "trial": run.number}
        passes = run.metrics.get("passes_to_target")
        if self.target_is_derived:  # which the run did not know of
            result = self.results.result(run)
            passes = (
                cost_to_target(result, self.results.target).passes_to_target if result else None
            )
        return {"best_in_theorem": found | {"passes_to_target": passes}}

    def _interval(self, method: MethodResult) -> Interval | None:
        return method.interval() if self.confirmed else None

    def _python(self, method: MethodResult) -> str:
        space, winner = method.space, method.best
        evidence = winner.result.evidence if winner.result else None
        steps = evidence.period if evidence else None
        setting, smoothness = space.setting(winner.run.params), self.results.facts.smoothness
        conventions = self.results.conventions(method.label)
        of_script = self.results.is_of_script
        return python_line(
            space.method, setting, smoothness, steps, conventions, of_script=of_script
        )


def compare(results: Results, *, needs_target: bool = False) -> Comparison:
    """Rank a sweep's methods, and hold contests between the winners that have been confirmed.

    With `needs_target`, a task that has no target gets one from its results.
    """
    methods, confirmed = method_results(results)
    derived = derived_target(results, methods) if needs_target and results.target is None else None
    if derived is not None:
        results = with_target(results, derived)
    rankings = rank(results, methods, confirmed=confirmed)
    warnings = warnings_for(results, methods)
    return Comparison(results, rankings, confirmed, warnings, derived is not None)


def _lacks_costs(method: MethodResult) -> bool:
    return any(not (each.result or TARGET in each.run.tags) for each in method.winners if each)


def _why_no_shared_winner(results: Results, label: str) -> str | None:
    """Say why a method has no winner on one task of a shared search, if that is known."""
    if not results.shared or results.lost_its_winner(label):
        return None
    choices = [results.shared.choices.get(Search(label, r)) for r in range(results.repeats)]
    states = {run.state for run in results.runs_of(label) if run.shared == choices[run.repeat]}
    if results.as_searched(label).runs and not any(choices):
        return f"{label} is not ranked: no setting of it has a result on all the searched tasks."
    if not states or not all(state.finished for state in states):
        return None
    what = "diverges" if states == {TrialState.DIVERGED} else "has no result"
    return f"{label} is not ranked: its shared setting {what} here."


def _methods_without_objective(results: Results) -> list[str]:
    """Tell of each method whose complete trials all ended with an undefined objective."""
    lines = []
    for label in results.spaces:
        undefined = sum(run.outcome.undefined for run in results.runs_of(label))
        if undefined and not results.completed(label):
            lines.append(
                f"No complete trial of {label} has an objective, so it is not ranked: the "
                f"{results.objective.title} is not a finite number at the end of "
                f"{counted(undefined, 'trial')}, where no weight or gradient has overflowed."
            )
    return lines


def _searches_test_score(method: MethodResult, score: str) -> Interval | None:
    """Return the test score on its searches' own seeds, for where no fresh ones were scored."""
    name = f"test_{score}"
    scores = [best.run.metrics.get(name, math.nan) if best else math.nan for best in method.winners]
    return None if any(map(math.isnan, scores)) else Interval(sum(scores) / len(scores))


def _short(value: float | None) -> str:
    return "" if value is None else f"{value:.3g}"


def _range(interval: Interval | None) -> str:
    return f"{interval.low:.3g} to {interval.high:.3g}" if interval and interval.ends else ""


def _with_range(interval: Interval | None) -> str:
    if not interval:
        return ""
    return f"{interval.value:.3g}" + (f" ({_range(interval)})" if interval.ends else "")


def _shown_setting(method: MethodResult) -> str:
    """Describe its best winner's searched parameters, or all of them where none is."""
    params = method.best.run.params
    return describe_setting({name: params[name] for name in method.space.searched} or params)
