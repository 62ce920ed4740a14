"""The summary run: what the sweep is, and at its end the ranking and the report."""

import json
import platform
from dataclasses import asdict
from importlib.metadata import version

from tuning.core.sharing import Tuning
from tuning.core.status import Status, SweepState
from tuning.core.terminal import visible
from tuning.core.trials import Stage
from tuning.planning.definition import definition_of
from tuning.planning.plan import AnyPlan, MultiTaskPlan, Plan
from tuning.planning.scaling import leading_tasks
from tuning.report.page import render_report
from tuning.results.description import Amendments, MultiTaskDescription, SweepDescription
from tuning.results.multi_task import AnyResults, read_results
from tuning.results.overall import AnyComparison, compare_sweep
from tuning.results.verdicts import audit_alarm
from tuning.storage.store import Store
from tuning.sweepfile.space import SearchSpace
from tuning.tracking.dashboard import VIEW_TAG, saved_view
from tuning.tracking.experiment import DESCRIPTION, LONGEST_TAG, SWEEP, Experiment
from tuning.tracking.notes import markdown_message, markdown_text
from tuning.tracking.records import code_version, correction_of

_LIBRARIES = ("numpy", "numba", "torch", "ray", "optuna", "mlflow")
_ROOM = LONGEST_TAG - 300  # the rest is for the last line and the picture
_FULL_REPORT = "The full report is `report.html`, under Artifacts."
_RUN_STATUS = {
    SweepState.FINISHED: "FINISHED",
    SweepState.FAILED: "FAILED",
    SweepState.STOPPED: "KILLED",
}


def describe_sweep(experiment: Experiment, plan: AnyPlan, store: Store) -> None:
    """Leave in MLflow all that a report needs, so that one can be made while the sweep runs."""
    experiment.open_summary()
    description = {**whole_description_of(plan), **_amendments_of(store, plan.name)}
    experiment.tracking.upload(experiment.summary, SWEEP, _as_json(description))
    experiment.client.update_run(experiment.summary.run_id, "RUNNING")
    experiment.client.set_experiment_tag(experiment.id, VIEW_TAG, saved_view(plan))


def whole_description_of(plan: AnyPlan) -> SweepDescription | MultiTaskDescription:
    """Return the content of sweep.json, but for the sweep's amendments."""
    if not isinstance(plan, MultiTaskPlan):
        return description_of(plan)
    return MultiTaskDescription(
        file=plan.file.document.tree,
        tuning=plan.file.tuning.value,
        tasks={label: description_of(task) for label, task in plan.tasks.items()},
        leads=leading_tasks(plan) if plan.file.tuning is Tuning.SHARED else {},
    )


def _amendments_of(store: Store, name: str) -> Amendments:
    if not (amendments := store.sweep(name).amendments):
        return {}
    trials = [*store.trials(name), *store.retired_trials(name)]
    amended = (trial for trial in trials if trial.amended and trial.stage is Stage.SEARCH)
    corrections = {str(trial.number): correction_of(trial) for trial in amended}
    return Amendments(amendments=amendments, corrections=corrections)


def description_of(plan: Plan) -> SweepDescription:
    """Describe one task of a sweep."""
    versions = {"nnag": code_version(), "python": platform.python_version()}
    conventions = {
        label: asdict(own.space.method.conventions()) for label, own in plan.own_methods.items()
    }

    def size(space: SearchSpace) -> float:
        return space.widest_size if plan.spec.search.sampler.adapts else space.size

    return SweepDescription(
        file=plan.file.document.tree,
        definition=definition_of(plan),
        facts=plan.facts.as_json(),
        objective=asdict(plan.workload.objective),
        confirm=plan.spec.confirm,
        repeats=plan.spec.repeats,
        trials={space.label: plan.trials_for(space) for space in plan.spaces},
        sampler=plan.spec.search.sampler.name,
        family=plan.workload.family,
        is_share=plan.workload.objective_is_share,
        test_samples=plan.workload.test_samples,
        sizes={space.label: min(size(space), 1e300) for space in plan.spaces},
        conventions=conventions,
        unequal_extras=plan.workload.unequal_extras(plan.spaces),
        task_notes=list(map(visible, plan.workload.remarks.notes)),
        task_warnings=list(map(visible, plan.workload.remarks.warnings)),
        versions=versions | {name: version(name) for name in _LIBRARIES},
    )


def publish_summary(experiment: Experiment, status: Status) -> tuple[AnyResults, AnyComparison]:
    """Compare the methods at a sweep's end, and put the ranking and the report in the run."""
    results = read_results(experiment, status)
    comparison = compare_sweep(results)
    summary, upload = experiment.summary, experiment.tracking.upload
    upload(summary, "ranking.json", _as_json(comparison.as_json()))
    upload(summary, "report.html", render_report(comparison).encode())
    experiment.log(summary, tags={DESCRIPTION: summary_note(comparison)})
    close_summary(experiment, status)
    return results, comparison


def summary_note(comparison: AnyComparison) -> str:
    """The run's description: the answer, the ranking and its warnings, as far as they fit."""
    results = comparison.results
    labels = {label for task in results.tasks.values() for label in task.spaces}
    answer = [markdown_message(line, labels) for line in comparison.answer]
    if len(answer[0]) > _ROOM // 4:
        answer[0] = markdown_text(comparison.answer[0], _ROOM // 4)
    paragraphs = [f"**{answer[0]}**"]
    if alarm := audit_alarm(results.verdict_rows()):
        paragraphs.insert(0, f"**{markdown_text(alarm, _ROOM // 4)}**")
    header, *rows = ([markdown_text(cell) for cell in row] for row in comparison.table())
    table = [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)]
    parts = [f"\n\n{table[0]}\n{table[1]}", *(f"\n{row}" for row in table[2:])] if rows else []
    warnings = [f"\n\n**Warning:** {markdown_message(w, labels)}" for w in comparison.warnings]
    rest = [f"\n\n{line}" for line in answer[1:]]
    # The warnings of many tasks would leave no room for what the answer rests on.
    parts += [*rest, *warnings] if len(results.tasks) > 1 else [*warnings, *rest]
    note = "\n\n".join(paragraphs)
    for part in parts:
        if len(note) + len(part) > _ROOM:
            return f"{note}\n\nThere is no room for the rest. {_FULL_REPORT}"
        note += part
    return f"{note}\n\n{_FULL_REPORT}"


def close_summary(experiment: Experiment, status: Status) -> None:
    """End the summary run in the sweep's last state."""
    experiment.write_status(status)
    experiment.client.set_terminated(experiment.summary.run_id, _RUN_STATUS[status.state])


def _as_json(value: object) -> bytes:
    return json.dumps(value, indent=2, ensure_ascii=False).encode()
