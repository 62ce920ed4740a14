"""Decide whether a sweep may go on from the stored one of the same name."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from nnag.errors import InputError
from nnag.trace import Trace
from tuning.core.status import SweepState
from tuning.core.trials import FileKind, Trial
from tuning.planning.checking import check_first_settings, with_defaults
from tuning.planning.definition import (
    definition_of,
    differences,
    edits_in_an_older_sweep,
    with_grid_points,
)
from tuning.planning.plan import Plan
from tuning.storage.store import Store
from tuning.sweepfile.schema import NetworkSpec, Sampler, Sweep
from tuning.sweepfile.space import SearchSpace


def as_stored(store: Store, plan: Plan) -> Plan:
    """The plan with all that a stored sweep of its name keeps, whatever its file now implies."""
    plan = with_stored_search(store, with_stored_defaults(store, plan))
    return with_stored_repeats(plan, store.trials(plan.spec.name))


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


def with_stored_search(store: Store, plan: Plan) -> Plan:
    """A sweep keeps its sampler and its spaces wherever its file leaves them to the defaults.

    A release may change a default range, or read the same entry in another way.
    """
    stored = store.find_sweep(plan.spec.name)
    if not (stored and store.trials(stored.name)):
        return plan
    tree = stored.document["tree"]
    described: Any = with_grid_points(stored.definition, tree)["methods"]
    spaces, notes = [], list(plan.remarks.notes)
    for space in plan.spaces:
        if space.label in described:
            began = SearchSpace.from_description(space.label, described[space.label])
            given = tree["methods"][space.label] or {}
            kept = _as_it_began(space, began, plan.file.keys_given(space.label), given)
            if any(differences(space.describe(), kept.describe())):
                notes.append(
                    f"{space.label} goes on with the space that it began with. For the present "
                    "defaults, add --set name=NEW."
                )
            space = kept
        spaces.append(space)
    search = plan.spec.search
    if "sampler" not in search.model_fields_set:
        # Before 0.9 only the file had it, and the default was TPE.
        named = stored.document.get("sampler") or (tree.get("search") or {}).get("sampler")
        search = search.model_copy(update={"sampler": Sampler((named or "tpe").casefold())})
    if search.sampler is not plan.spec.search.sampler:
        notes.append(
            f"The sweep goes on with the sampler {search.sampler}. To change that, set "
            "`search.sampler`."
        )
    file = replace(plan.file, spec=plan.spec.model_copy(update={"search": search}))
    plan = replace(plan, file=file, spaces=spaces, remarks=replace(plan.remarks, notes=notes))
    check_first_settings(plan)
    return plan


def _as_it_began(
    space: SearchSpace,
    began: SearchSpace,
    given: Mapping[str, object],
    before: Mapping[str, object],
) -> SearchSpace:
    """With each key as it was stored, unless the user has changed that key."""
    if space.code_kind != began.code_kind:
        return space
    if not space.code_kind and space.method.name != began.method.name:
        return space
    fixed, searched = {}, {}
    for name in [*space.fixed, *space.searched] if space.code_kind else space.method.parameters:
        source = space
        if given.get(name) == before.get(name) and name in {*began.fixed, *began.searched}:
            source = began
        if name in source.fixed:
            fixed[name] = source.fixed[name]
        elif name in source.searched:
            searched[name] = source.searched[name]
    return replace(space, fixed=fixed, searched=searched)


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
    document = {"tree": file.document.tree, "folder": str(file.folder), "edition": file.edition}
    return document | {"sampler": plan.spec.search.sampler.value}
