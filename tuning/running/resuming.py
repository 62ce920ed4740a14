"""Decide whether a sweep may go on from the stored one of the same name."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from nnag.errors import InputError
from tuning.core.status import SweepState
from tuning.core.trials import FileKind, Trial, by_task
from tuning.planning.definition import DATA, Difference, definition_of, differences_from_stored
from tuning.planning.kept import with_estimates_of, with_search_of
from tuning.planning.plan import AnyPlan, MultiTaskPlan, Plan, with_each_task
from tuning.storage.store import Store
from tuning.sweepfile.schema import Sweep
from tuning.sweepfile.upgrades import SweepRecord, upgraded

_MOST_LISTED = 6


def as_stored(store: Store, plan: AnyPlan) -> AnyPlan:
    """Give the plan all that a stored sweep of its name keeps, whatever its file now implies."""
    plan = with_stored_search(store, with_stored_defaults(store, plan))
    trials = store.trials(plan.name)
    return with_each_task(plan, lambda task: with_stored_repeats(task, trials))


def with_stored_defaults(store: Store, plan: AnyPlan) -> AnyPlan:
    """Keep what the stored sweep has estimated of its tasks."""

    def keep(record: SweepRecord, task: Plan, trials: list[Trial]) -> Plan:
        return with_estimates_of(record, task, partial(_first_result, store, plan.name, trials))

    return _with_each_stored_task(store, plan, keep)


def with_stored_search(store: Store, plan: AnyPlan) -> AnyPlan:
    """Keep each stored task's sampler and spaces, once it has a trial."""
    return _with_each_stored_task(store, plan, lambda record, task, _: with_search_of(record, task))


def _with_each_stored_task(
    store: Store, plan: AnyPlan, keep: Callable[[SweepRecord, Plan, list[Trial]], Plan]
) -> AnyPlan:
    """Fit each task that has trials to its record in the store."""
    stored = store.find_sweep(plan.name)
    if stored is None:
        return plan
    rows, trials = stored.tasks, by_task(store.trials(plan.name))

    def fitted(task: Plan) -> Plan:
        label = task.file.label
        return keep(upgraded(rows[label]), task, trials[label]) if trials[label] else task

    return with_each_task(plan, fitted)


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


def document_of(plan: AnyPlan) -> dict[str, object]:
    """Return what the store keeps of the sweep file, so that its name alone can resume it."""
    file = plan.file
    document = {"tree": file.document.tree, "folder": str(file.folder), "edition": file.edition}
    if isinstance(plan, MultiTaskPlan):
        return document | {"tasks": {label: document_of(t) for label, t in plan.tasks.items()}}
    return document | {
        "sampler": str(plan.spec.search.sampler),
        "conventions": sorted(map(str, plan.file.conventions)),
    }


def _first_result(store: Store, name: str, trials: list[Trial]) -> bytes | None:
    for trial in trials:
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
    remedy = "Undo the change to resume it, or start a new one with --set name=NEW."
    if record.doubt_on_data and [change.path for change in changes] == [DATA]:
        remedy = (
            f"{record.doubt_on_data} If the data has changed, restore it. Or start a new sweep "
            "with --set name=NEW. The stored results still open."
        )
    return f"The sweep {record.name!r} exists with other settings: {listed}. {remedy}"
