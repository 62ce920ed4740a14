"""Decide whether a sweep may go on from the stored one of the same name."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeGuard

from nnag.errors import InputError
from tuning.core.amendments import AmendmentRecord
from tuning.core.sharing import Tuning
from tuning.core.status import SweepState
from tuning.core.trials import FileKind, Trial, by_task
from tuning.planning.definition import DATA, Difference, definition_of, differences_from_stored
from tuning.planning.kept import with_estimates_of, with_search_of
from tuning.planning.plan import AnyPlan, MultiTaskPlan, Plan, with_each_task
from tuning.planning.predecessors import needed_code_hashes, successions
from tuning.planning.scaling import leading_tasks
from tuning.storage.store import Store
from tuning.sweepfile.schema import Sweep
from tuning.sweepfile.upgrades import SweepRecord, upgraded

_MOST_LISTED = 6


def as_stored(store: Store, plan: AnyPlan) -> AnyPlan:
    """Give the plan all that a stored sweep of its name keeps, whatever its file now implies."""
    plan = with_stored_search(store, with_stored_defaults(store, plan))
    trials = store.trials(plan.name)
    return with_each_task(plan, lambda task: with_stored_repeats(task, trials))


def with_stored_defaults(store: Store, plan: AnyPlan, *, amend: bool = False) -> AnyPlan:
    """Keep what the stored sweep has estimated of its tasks."""

    def keep(record: SweepRecord, task: Plan, trials: list[Trial]) -> Plan:
        return with_estimates_of(record, task, partial(_latest_result, store, plan.name, trials))

    return _with_each_stored_task(store, plan, keep, amend)


def with_stored_search(store: Store, plan: AnyPlan, *, amend: bool = False) -> AnyPlan:
    """Keep each stored task's sampler and spaces, once it has a trial."""

    def keep(record: SweepRecord, task: Plan, _: list[Trial]) -> Plan:
        return with_search_of(record, task, may_rename=amend)

    return _with_each_stored_task(store, plan, keep, amend)


def _with_each_stored_task(
    store: Store,
    plan: AnyPlan,
    keep: Callable[[SweepRecord, Plan, list[Trial]], Plan],
    amend: bool,
) -> AnyPlan:
    """Fit each task that has trials to its record in the store.

    With `amend`, a task may have a new label, and one that has become another task keeps nothing.
    """
    stored = store.find_sweep(plan.name)
    if stored is None:
        return plan
    records = {label: upgraded(task) for label, task in stored.tasks.items()}
    trials = by_task(store.trials(plan.name))
    labels = {label: label for label in records if label in plan.tasks}  # the stored, by the new
    if amend:
        paired = successions(records, plan.tasks)
        labels = {each.plan.file.label: label for label, each in paired.items()}
        for label, each in paired.items():
            if any(change.spoils(trials[label]) for change in each.task_changes):
                trials[label].clear()

    def fitted(task: Plan) -> Plan:
        label = labels.get(task.file.label)
        return (
            task
            if label is None or not trials[label]
            else keep(records[label], task, trials[label])
        )

    if is_shared(plan) and trials:  # the first task leads, and its trials hold the settings
        plan = replace(plan, tasks={key: plan.tasks[key] for key in (*labels, *plan.tasks)})
    return with_each_task(plan, fitted)


def is_shared(plan: AnyPlan) -> TypeGuard[MultiTaskPlan]:
    """Tell whether a plan's tasks share their searches."""
    return isinstance(plan, MultiTaskPlan) and plan.file.tuning is Tuning.SHARED


def with_stored_repeats(plan: Plan, stored: list[Trial]) -> Plan:
    """Keep each search that has begun, though `repeats` is now lower."""
    repeats = max((trial.repeat + 1 for trial in stored), default=1)
    if repeats <= plan.spec.repeats:
        return plan
    given = {name: getattr(plan.spec, name) for name in plan.spec.model_fields_set}
    spec = Sweep.model_validate(given | {"repeats": repeats})  # anew, for `confirm`'s default
    return replace(plan, file=replace(plan.file, spec=spec))


def register(store: Store, plan: AnyPlan) -> bool:
    """Store a new sweep, or refuse one that differs from the stored one.

    Returns whether to retry its failed trials.
    """
    name = plan.name
    store.create(name, definition_of(plan), document_of(plan))
    stored = store.sweep(name)
    changes = differences_from_stored(stored, plan)
    trials = store.trials(name) if changes else []
    if spoiling := [change for change in changes if change.spoils(trials)]:
        tasks = stored.tasks
        task = tasks.get(spoiling[0].task or "") or next(iter(tasks.values()))
        raise InputError(_refusal(upgraded(task), changes))
    return bool(changes) or stored.state is SweepState.FAILED


def needs_amending(store: Store, plan: AnyPlan) -> bool:
    """Tell whether a plan differs from its stored sweep so that `register` would refuse it."""
    stored = store.find_sweep(plan.name)
    changes = differences_from_stored(stored, plan) if stored else []
    trials = store.trials(plan.name) if changes else []
    return any(change.spoils(trials) for change in changes)


def row_of(plan: AnyPlan, amendments: list[AmendmentRecord]) -> dict[str, object]:
    """Return the columns of the store that describe a sweep, which has had these amendments."""
    history = {"amendments": amendments} if amendments else {}
    return {"definition": definition_of(plan), "document": document_of(plan) | history}


def document_of(plan: AnyPlan) -> dict[str, object]:
    """Return what the store keeps of the sweep file, so that its name alone can resume it."""
    file = plan.file
    document = {"tree": file.document.tree, "folder": str(file.folder), "edition": file.edition}
    if isinstance(plan, MultiTaskPlan):
        return document | {
            "tasks": {label: document_of(task) for label, task in plan.tasks.items()},
            "leads": leading_tasks(plan) if is_shared(plan) else {},
        }
    return document | {
        "sampler": str(plan.spec.search.sampler),
        "conventions": sorted(map(str, plan.file.conventions)),
        "needed_code": needed_code_hashes(plan),
    }


def _latest_result(store: Store, name: str, trials: list[Trial]) -> bytes | None:
    for trial in reversed(trials):
        if trial.outcome.seeds and (result := store.file(name, trial, FileKind.TRACE)):
            return result
    return None


def _refusal(record: SweepRecord, changes: list[Difference]) -> str:
    """Say why the sweep cannot go on. Only a change that the user has made can be undone."""
    flaws = [record.flaws[change.handling] for change in changes if change.handling in record.flaws]
    is_edited = any(change.is_edit and not change.handling for change in changes)
    if flaws and not is_edited:
        return (
            f"The results of the sweep {record.name!r} are wrong, so it cannot go on. The version "
            f"of nnag that ran it {', and '.join(flaws)}. That has been corrected. `nnag export` "
            "and `nnag report` still read the old results. For right ones, start a new sweep with "
            "--set name=NEW."
        )
    listed = "; ".join(change.sentence for change in changes[:_MOST_LISTED])
    remedy = (
        "To go on with the trials that are still valid, add --amend. `nnag check --amend` shows "
        "which those are. Undo the change to resume it as it was, or start a new one with "
        "--set name=NEW."
    )
    if record.doubt_on_data and [change.path for change in changes] == [DATA]:
        remedy = (
            f"{record.doubt_on_data} If the data has changed, restore it. Or run all its trials "
            "again with --amend, or as a new sweep with --set name=NEW. The stored results still "
            "open."
        )
    return f"The sweep {record.name!r} exists with other settings: {listed}. {remedy}"
