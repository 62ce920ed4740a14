"""Read a sweep from MLflow, whether it has one task or several."""

import json
from collections import defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeAlias

from nnag.errors import InputError
from tuning.core.sharing import Tuning, Yardstick, best_setting, mean_regrets
from tuning.core.status import Status
from tuning.core.trials import Search, Trial, TrialState
from tuning.results.amended import corrected
from tuning.results.description import MultiTaskDescription, upgraded
from tuning.results.reading import Fetch, Results, SharedSearches, download, read_runs
from tuning.results.runs import Run
from tuning.results.verdicts import Row, count_verdicts
from tuning.tracking.experiment import SWEEP, Experiment


@dataclass(frozen=True)
class MultiTaskResults:
    """All that is known of a sweep with `tasks`."""

    status: Status
    sweep: MultiTaskDescription
    tasks: dict[str, Results]  # by label
    retired: list[Run] = field(default_factory=list)  # of all its tasks, and of those it has lost

    @property
    def tuning(self) -> Tuning:
        """Whether each task had its own searches."""
        return Tuning(self.sweep["tuning"])

    @cached_property
    def labels(self) -> list[str]:
        """The methods. A task may go without some of them."""
        return list(dict.fromkeys(label for task in self.tasks.values() for label in task.spaces))

    @cached_property
    def runs(self) -> list[Run]:
        """The runs of all tasks, in order of number."""
        runs = (run for task in self.tasks.values() for run in task.runs)
        return sorted(runs, key=lambda run: run.number)

    def verdict_rows(self) -> list[Row]:
        """Return the stored verdicts of the runs that have been verified."""
        return [row for task in self.tasks.values() for row in task.verdict_rows()]

    def verdict_counts(self) -> dict[str, dict[str, int]]:
        """Count, for each bound, the runs that have each verdict."""
        return count_verdicts(self.verdict_rows())


AnyResults: TypeAlias = Results | MultiTaskResults


def read_results(experiment: Experiment, status: Status) -> AnyResults:
    """Read a sweep from MLflow alone, also while it runs."""
    # The runs first: a sweep.json may be newer than they are, but must not lack an amendment.
    runs, summary = read_runs(experiment), experiment.summary_run()
    stored = experiment.tracking.download(summary.info, SWEEP) if summary else None
    if not stored:
        if runs:
            experiment.require_artifacts([run.info for run in runs])
        raise InputError(
            f"The summary run of {experiment.name!r} is missing. Run the sweep again to restore it."
        )
    return results_from(partial(download, experiment), status, json.loads(stored), runs)


def results_from(fetch: Fetch, status: Status, stored: Any, runs: list[Run]) -> AnyResults:
    """Put a sweep's results together from its sweep.json and its runs."""
    runs = corrected(runs, stored)
    retired = [run for run in runs if run.retired]
    runs_by_task = defaultdict(list)
    for run in runs:
        runs_by_task[run.task].append(run)

    def of_task(label: str, description: dict[str, Any]) -> Results:
        counting = [run for run in runs_by_task[label] if not run.retired]
        return Results(
            fetch,
            status,
            *upgraded(description, counting),
            task=label,
            retired=[run for run in runs_by_task[label] if run.retired] if label else retired,
            amendments=stored.get("amendments", []),
        )

    if "tasks" not in stored:
        return of_task("", stored)
    tasks = {label: of_task(label, description) for label, description in stored["tasks"].items()}
    if stored["tuning"] == Tuning.SHARED:
        shared = _shared_searches(tasks, stored["leads"])
        tasks = {label: replace(task, shared=shared) for label, task in tasks.items()}
    return MultiTaskResults(status, stored, tasks, retired)


def _shared_searches(tasks: dict[str, Results], leads: dict[str, str]) -> SharedSearches:
    """Judge each setting on all the tasks together, as the driver did."""
    shared = SharedSearches({}, {}, {})
    for method, lead in leads.items():
        judges = {
            k: task for k, task in tasks.items() if method in task.spaces and not task.held_out
        }
        yardsticks = {
            label: Yardstick(task.objective, task.sweep["is_share"], task.facts.rounding)
            for label, task in judges.items()
        }
        summed_up, chosen = [], {}
        for repeat in range(min(task.repeats for task in judges.values())):
            runs = {
                label: {run.shared: run for run in task.searches[method][repeat]}
                for label, task in judges.items()
            }
            regrets = mean_regrets(runs, yardsticks)
            best = shared.choices[Search(method, repeat)] = best_setting(regrets)
            if best is not None:
                chosen[repeat] = {label: runs[label][best] for label in judges}
            for key, regret in regrets.items():
                parts = [runs[label][key] for label in judges]
                objective = yardsticks[lead].outcome_of(regret).objective
                summed_up.append(_as_one_run(runs[lead][key], parts, objective))
        shared.as_searched[method] = replace(tasks[lead], runs=summed_up)
        shared.repeats[method] = _best_repeats_first(chosen, judges, yardsticks)
    return shared


def _best_repeats_first(
    chosen: dict[int, dict[str, Run]], judges: dict[str, Results], yardsticks: dict[str, Yardstick]
) -> list[int]:
    """Sort repeats by their choices' mean regret, on fresh seeds once any is confirmed in full.

    `chosen` has each repeat's runs of its choice, by task.
    """
    confirmed = [
        repeat
        for repeat, runs in chosen.items()
        if all(
            run.tags.get("confirmed_seeds") == str(judges[label].sweep["confirm"])
            for label, run in runs.items()
        )
    ]

    def as_trial(run: Run, rounding: float) -> Trial:
        outcome = run.outcome
        if confirmed:
            fresh = outcome.objective = run.metrics.get("confirmed_objective")
            if fresh is None or fresh > rounding:
                outcome.passes_to_target = None
        return Trial(run.number, run.method, run.params, state=run.state, outcome=outcome)

    trials = {
        label: {r: as_trial(chosen[r][label], task.facts.rounding) for r in confirmed or chosen}
        for label, task in judges.items()
    }
    regrets = mean_regrets(trials, yardsticks)
    return sorted(chosen, key=lambda repeat: (repeat not in regrets, regrets.get(repeat, 0)))


def _as_one_run(lead: Run, parts: list[Run], objective: float | None) -> Run:
    """Sum up one setting's runs on all the tasks that judge it."""
    if objective is not None:
        return replace(lead, metrics={"objective": objective})
    has_failed = any(run.state is TrialState.FAILED for run in parts)
    return replace(lead, state=TrialState.FAILED if has_failed else TrialState.DIVERGED, metrics={})
