"""Fit a sweep file to the stored sweep that it goes on with, before its task is loaded.

A release may change a built-in sweep, the spelling of a name, or the way that a task is run. A
stored sweep keeps what it began with.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tuning.core.locations import Locations
from tuning.core.trials import TrialState
from tuning.sweepfile.document import Document
from tuning.sweepfile.loading import AnySweepFile, SweepFile, checked_sweep, checked_task
from tuning.sweepfile.upgrades import SweepRecord, spellings, stored_label, upgraded

if TYPE_CHECKING:  # SQLAlchemy is slow to import
    from tuning.storage.store import StoredSweep


def as_stored_sweep(sweep: AnySweepFile, locations: Locations) -> AnySweepFile:
    """Give a sweep the edition, name, labels and conventions of the stored one, if there is one."""
    from tuning.storage.store import Store

    store = Store.existing(locations)
    if store is None:
        return sweep
    with store:
        found = filter(None, map(store.find_sweep, spellings(sweep.name)))
        stored = next(found, None)
        if stored is None:
            return sweep
        records = {label: upgraded(task) for label, task in stored.tasks.items()}
        has_conventions = any(record.conventions for record in records.values())
        trials = store.trials(stored.name) if has_conventions else []
    # If every trial has failed, there is nothing that new ones must compare with.
    begun = {trial.task for trial in trials if trial.state is not TrialState.FAILED}

    sweep = _with_stored_edition(sweep, stored).named(stored.name)
    labels = {label: label for label in sweep.tasks if label in records}
    for label in begun - labels.keys():  # an amendment may give such a task another label
        unclaimed = [task for task in sweep.tasks.values() if task.label not in labels]
        if records[label].conventions and (heir := _most_alike(records[label], unclaimed)):
            labels[heir.label] = label

    def as_stored_task(task: SweepFile) -> SweepFile:
        if (label := labels.get(task.label)) is None:
            return task
        task = _with_stored_labels(task, records[label])
        return replace(task, conventions=records[label].conventions) if label in begun else task

    if isinstance(sweep, SweepFile):
        return as_stored_task(sweep)
    return replace(sweep, tasks={label: as_stored_task(t) for label, t in sweep.tasks.items()})


def _most_alike(record: SweepRecord, tasks: list[SweepFile]) -> SweepFile | None:
    """Find the task that is written most like a stored one. Its plan will tell if it is that."""

    def source(tree: Mapping[str, Any]) -> list[str]:
        # Without the folders, which a submission changes.
        return [Path(str(tree["task"].get(key))).name for key in ("kind", "data", "factory")]

    def likeness(task: SweepFile) -> int:
        pairs = (task.document.tree, record.tree), (task.document.tree["task"], record.tree["task"])
        return sum(value == old.get(key) for new, old in pairs for key, value in new.items())

    alike = (task for task in tasks if source(task.document.tree) == source(record.tree))
    return max(alike, key=likeness, default=None)


def _with_stored_edition(sweep: AnySweepFile, stored: "StoredSweep") -> AnySweepFile:
    """Swap a built-in sweep for the edition that is stored, with the same overrides."""
    if sweep.overrides is None:
        return sweep
    built_in = str(sweep.edition).split()[0]
    edition, overrides = stored.document.get("edition"), list(sweep.overrides)
    if isinstance(sweep, SweepFile) and "" in stored.tasks:
        edition = upgraded(stored).edition_as(built_in, sweep.spec.task.kind, sweep.spec.methods)
        if data := sweep.spec.task.data:  # where it is now, since a submission moves it
            overrides.append(("task.data", Path(data)))
    if edition == sweep.edition or not str(edition).startswith(f"{built_in} "):
        return sweep

    document = Document.from_python(stored.document["tree"], stored.name)
    note = (
        f"The built-in sweep {built_in} has changed since {stored.name!r} began, so this goes on "
        "with the stored one. For the new one, add --set name=NEW."
    )
    return replace(checked_sweep(document, sweep.folder, overrides), edition=edition, note=note)


def _with_stored_labels(sweep: SweepFile, record: SweepRecord) -> SweepFile:
    """Spell each label as it is stored, since the trials are known by it."""
    unclaimed = [label for label in record.tree["methods"] if label not in sweep.spec.methods]
    renamed = {}
    for label in sweep.spec.methods:
        if label not in record.tree["methods"] and (stored := stored_label(label, unclaimed)):
            renamed[label] = stored
            unclaimed.remove(stored)
    if not renamed:
        return sweep
    respelled = checked_task(sweep.document.with_labels(renamed), sweep.folder)
    return replace(sweep, spec=respelled.spec, document=respelled.document)
