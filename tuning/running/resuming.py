"""Decide whether a sweep may go on from the stored one of the same name."""

from nnag.errors import InputError
from nnag.trace import Trace
from tuning.core.status import SweepState
from tuning.core.trials import FileKind
from tuning.planning.checking import with_smoothness
from tuning.planning.definition import (
    definition_of,
    differences,
    edits_in_an_older_sweep,
    with_grid_points,
)
from tuning.planning.plan import Plan
from tuning.storage.store import Store
from tuning.sweepfile.schema import NetworkSpec


def with_stored_estimate(store: Store, plan: Plan) -> Plan:
    """A sweep keeps its first estimate of L, which another machine or release may not repeat."""
    name, task = plan.spec.name, plan.spec.task
    is_estimate = isinstance(task, NetworkSpec) and task.smoothness == "estimate"
    if is_estimate and plan.facts.known_smoothness:
        for trial in store.trials(name):
            if trial.outcome.seeds and (content := store.file(name, trial, FileKind.TRACE)):
                stored = Trace.from_bytes(content).facts.known_smoothness
                return with_smoothness(plan, stored) if stored else plan
    return plan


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
        raise InputError(
            f"The sweep {name!r} exists with other settings: {listed}. "
            "Undo the change to resume it, or start a new one with --set name=NEW."
        )
    return bool(changes) or stored.state is SweepState.FAILED


def document_of(plan: Plan) -> dict[str, object]:
    """What the store keeps of the sweep file, so that its name alone can resume it."""
    return {"tree": plan.file.document.tree, "folder": str(plan.file.folder)}
