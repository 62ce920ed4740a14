"""A built-in sweep may change with a release. A workspace goes on with the edition that it has."""

from dataclasses import replace
from pathlib import Path

from tuning.core.locations import Locations
from tuning.sweepfile.document import Document
from tuning.sweepfile.loading import SweepFile, checked_sweep

# The editions up to version 0.5, whose stores did not note them.
_UNNOTED = {
    "cifar10": "68077963",
    "cifar10-paper": "b095948d",
    "counterexample": "c5c9e217",
    "logistic": "b238111d",
    "logistic-noisy": "dd66d185",
    "quickstart": "caf44207",
}


def as_stored_edition(sweep: SweepFile, locations: Locations) -> SweepFile:
    """The stored sweep with the same overrides, if it began as another edition of this built-in."""
    if sweep.overrides is None:
        return sweep
    from tuning.storage.store import Store

    name, stored = sweep.spec.name, None
    if store := Store.existing(locations):
        with store:
            stored = store.find_sweep(name)
    if not stored:
        return sweep
    tree, edition = stored.document["tree"], stored.document.get("edition")
    built_in = str(sweep.edition).split()[0]
    if edition is None and _is_akin(tree, sweep):
        edition = f"{built_in} {_UNNOTED.get(built_in)}"
    if edition == sweep.edition or not str(edition).startswith(f"{built_in} "):
        return sweep

    document = Document.from_python(tree, name)
    overrides = list(sweep.overrides)
    if data := sweep.spec.task.data:  # where it is now, since a submission moves it
        overrides.append(("task.data", Path(data)))
    note = (
        f"The built-in sweep {built_in} has changed since {name!r} began, so this goes on with the "
        "stored one. For the new one, add --set name=NEW."
    )
    return replace(checked_sweep(document, sweep.folder, overrides), edition=edition, note=note)


def _is_akin(tree: dict[str, dict[str, object]], sweep: SweepFile) -> bool:
    """Whether a stored sweep may have been made from the same built-in."""
    same_task = str(tree["task"]["kind"]).casefold() == sweep.spec.task.kind
    return same_task and bool(tree["methods"].keys() & sweep.spec.methods.keys())
