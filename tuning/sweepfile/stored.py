"""Fit a sweep file to the stored sweep that it goes on with, before its task is loaded.

A release may change a built-in sweep, the spelling of a name, or the way that a task is run. A
stored sweep keeps what it began with.
"""

from dataclasses import replace
from pathlib import Path

from tuning.core.locations import Locations
from tuning.core.trials import TrialState
from tuning.sweepfile.document import Document
from tuning.sweepfile.loading import SweepFile, checked_sweep
from tuning.sweepfile.upgrades import SweepRecord, spellings, stored_label, upgraded


def as_stored_sweep(sweep: SweepFile, locations: Locations) -> SweepFile:
    """Give a sweep the edition, name, labels and conventions of the stored one, if there is one."""
    from tuning.storage.store import Store

    store = Store.existing(locations)
    if store is None:
        return sweep
    with store:
        found = filter(None, map(store.find_sweep, spellings(sweep.spec.name)))
        stored = next(found, None)
        if stored is None:
            return sweep
        record = upgraded(stored)
        # If every trial has failed, there is nothing that new ones must compare with.
        keeps_conventions = bool(record.conventions) and any(
            trial.state is not TrialState.FAILED for trial in store.trials(record.name)
        )
    sweep = _with_stored_edition(sweep, record).named(record.name)
    sweep = _with_stored_labels(sweep, record)
    return replace(sweep, conventions=record.conventions) if keeps_conventions else sweep


def _with_stored_edition(sweep: SweepFile, record: SweepRecord) -> SweepFile:
    """Swap a built-in sweep for the edition that is stored, with the same overrides."""
    if sweep.overrides is None:
        return sweep
    built_in = str(sweep.edition).split()[0]
    edition = record.edition_as(built_in, sweep.spec.task.kind, sweep.spec.methods)
    if edition == sweep.edition or not str(edition).startswith(f"{built_in} "):
        return sweep

    document = Document.from_python(record.tree, record.name)
    overrides = list(sweep.overrides)
    if data := sweep.spec.task.data:  # where it is now, since a submission moves it
        overrides.append(("task.data", Path(data)))
    note = (
        f"The built-in sweep {built_in} has changed since {record.name!r} began, so this goes on "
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
    respelled = checked_sweep(sweep.document.with_labels(renamed), sweep.folder)
    return replace(sweep, spec=respelled.spec, document=respelled.document)
