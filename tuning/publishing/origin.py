"""Find the sweep that an argument means, and the folder that its paths lead from."""

import contextlib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nnag.errors import InputError
from tuning.core.errors import SweepError
from tuning.core.locations import Locations
from tuning.sweepfile.loading import Overrides, known_name, load_sweep, sweep_name
from tuning.sweepfile.upgrades import upgraded


def locate(sweep: str, overrides: Overrides, locations: Locations) -> tuple[str, Locations]:
    """Return the name of the sweep that a file or a name means, and where it is kept."""
    name = known_name(sweep_name(sweep, overrides), locations)
    return name, locations.of_sweep(name)


@dataclass(frozen=True)
class Origin:
    """What this machine knows of a sweep's files. MLflow has only the paths as they were typed."""

    folder: Path | None = None  # that those paths lead from, if it is known and is still there
    # By task: `data` as the user's file has it, where a submission has sent the data elsewhere.
    data: dict[str, str | None] = field(default_factory=dict)
    was_submitted: bool = False
    has_old_conventions: bool = False  # it runs its task as an earlier release did


def origin_of(file: str, overrides: Overrides, name: str, locations: Locations) -> Origin:
    """Ask the store, and else the sweep's file if one is given. A job's folder does not last."""
    from tuning.storage.store import Store

    was_submitted, stored = bool(locations.job_address), None
    with contextlib.suppress(InputError, SweepError):  # an export needs nothing but MLflow
        if not was_submitted and (store := Store.existing(locations)):
            with store:
                stored = store.find_sweep(name)
    known: dict[str, Any] = {"was_submitted": was_submitted}
    if stored:
        records = map(upgraded, stored.tasks.values())
        known["has_old_conventions"] = any(record.conventions for record in records)
        if (folder := Path(stored.document["folder"])).is_dir():
            return Origin(folder, **known)
    if not file:
        return Origin(**known)
    sweep = load_sweep(file, locations, overrides)
    data = {label: task.spec.task.data for label, task in sweep.tasks.items() if was_submitted}
    return Origin(sweep.folder, data, **known)
