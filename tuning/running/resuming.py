"""Decide whether a sweep may go on from the stored one of the same name."""

from dataclasses import replace
from typing import Any

from nnag.errors import InputError
from nnag.trace import Trace
from tuning.core.status import SweepState
from tuning.core.trials import FileKind, Trial
from tuning.planning.checking import with_defaults
from tuning.planning.definition import (
    definition_of,
    differences,
    edits_in_an_older_sweep,
    with_grid_points,
)
from tuning.planning.plan import Plan
from tuning.storage.store import Store
from tuning.sweepfile.schema import NetworkSpec, Sweep


def with_stored_defaults(store: Store, plan: Plan) -> Plan:
    """A network's sweep keeps the estimate of L and the default batch size that it began with.

    Another machine may round L otherwise, and before 0.4 both were found in other ways.
    """
    name, task = plan.spec.name, plan.spec.task
    if not isinstance(task, NetworkSpec):
        return plan
    scored = (trial for trial in store.trials(name) if trial.outcome.seeds)
    content = next(filter(None, (store.file(name, each, FileKind.TRACE) for each in scored)), None)
    if not content:
        return plan
    smoothness, batch = plan.facts.smoothness, plan.workload.own_batch
    if task.smoothness == "estimate" and plan.facts.known_smoothness:
        smoothness = Trace.from_bytes(content).facts.known_smoothness or smoothness
    stored = store.sweep(name)
    methods: Any = stored.definition["methods"]
    for label, given in stored.document["tree"]["methods"].items():
        if "batch" not in (given or {}):
            batch = methods[label].get("batch")
    return with_defaults(plan, smoothness, batch)


def with_stored_repeats(plan: Plan, stored: list[Trial]) -> Plan:
    """A lower `repeats` drops no search that has begun, just as a lower `trials` drops no trial."""
    repeats = max((trial.repeat + 1 for trial in stored), default=1)
    if repeats <= plan.spec.repeats:
        return plan
    given = {name: getattr(plan.spec, name) for name in plan.spec.model_fields_set}
    spec = Sweep.model_validate(given | {"repeats": repeats})  # anew, for `confirm`'s default
    return replace(plan, file=replace(plan.file, spec=spec))


def register(store: Store, plan: Plan) -> bool:
    """Refuse a sweep that differs from the stored one. Says whether to retry its failed trials."""
    name, definition = plan.spec.name, definition_of(plan)
    store.create(name, definition, document_of(plan))
    stored = store.sweep(name)
    before = with_grid_points(stored.definition, stored.document["tree"])
    changes = [*differences(before, definition), *edits_in_an_older_sweep(stored.document, plan)]
    trials = store.trials(name) if changes else []
    if any(change.spoils(trials) for change in changes):
        listed = "; ".join(change.sentence for change in changes[:6])
        remedy = "Undo the change to resume it, or start a new one with --set name=NEW."
        if "problem" in definition and "problem" not in before:
            remedy += (
                " If you have changed nothing, nnag before 0.4 read this data or trained this "
                "model in another way. The stored results still open."
            )
        raise InputError(f"The sweep {name!r} exists with other settings: {listed}. {remedy}")
    return bool(changes) or stored.state is SweepState.FAILED


def document_of(plan: Plan) -> dict[str, object]:
    """What the store keeps of the sweep file, so that its name alone can resume it."""
    file = plan.file
    return {"tree": file.document.tree, "folder": str(file.folder), "edition": file.edition}
