"""Make a plan keep what its stored sweep began with, wherever its file leaves that to defaults."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace

from nnag.methods.extras import TASK, TRAINING
from nnag.theory.catalogue import theorem_covers
from nnag.trace import Trace
from tuning.planning.checking import check_first_settings, with_defaults
from tuning.planning.definition import differences
from tuning.planning.plan import Plan
from tuning.planning.predecessors import Succession
from tuning.sweepfile.kinds import NetworkSpec
from tuning.sweepfile.samplers import SAMPLERS
from tuning.sweepfile.space import SearchSpace
from tuning.sweepfile.upgrades import SweepRecord


def with_estimates_of(
    record: SweepRecord, plan: Plan, latest_result: Callable[[], bytes | None]
) -> Plan:
    """Keep a network's estimate of L and its default batch size, once it has a result.

    Another machine may round L otherwise, and another version may find both in other ways. L is
    that of the latest result, since an amendment may have added the first method that needs it.
    """
    task = plan.spec.task
    if not isinstance(task, NetworkSpec) or not (result := latest_result()):
        return plan
    plan = replace(plan, workload=copy.copy(plan.workload))  # an amendment may want the new L
    smoothness = plan.facts.smoothness
    is_estimated = task.smoothness == "estimate" and plan.facts.known_smoothness
    if is_estimated and (stored := Trace.from_bytes(result).facts.known_smoothness):
        smoothness, plan = stored, _with_source_of_estimate(record, plan)
    batch = plan.workload.own_batch
    for label, given in record.tree["methods"].items():
        if "batch" not in (given or {}):
            batch = record.definition["methods"][label].get("batch")
    return with_defaults(plan, smoothness, batch)


def _with_source_of_estimate(record: SweepRecord, plan: Plan) -> Plan:
    """Name the model that the stored L was estimated for, if another would be tried now."""
    from tuning.planning.network import NetworkWorkload

    assert isinstance(plan.workload, NetworkWorkload)
    arguments = Succession(record, plan).estimated_for
    if arguments == plan.workload.estimated_for:
        return plan
    plan.workload.estimated_for = arguments
    values = ", ".join(f"{name}={value!r}" for name, value in arguments.items())
    note = (
        f"L stays as it was estimated for `Problem.model({values})`, since the stored trials ran "
        "with it. For a new estimate, add --set name=NEW."
    )
    return replace(plan, remarks=replace(plan.remarks, notes=[*plan.remarks.notes, note]))


def with_search_of(record: SweepRecord, plan: Plan, *, may_rename: bool = False) -> Plan:
    """Keep the sampler and the spaces, since a release may change their defaults."""
    notes = list(plan.remarks.notes)
    stored_labels = {label: label for label in record.definition["methods"]}  # by the new ones
    if may_rename:
        stored_labels = {new.label: old for old, new in Succession(record, plan).spaces.items()}
    spaces = [
        _space_as_it_began(record, plan, space, stored_labels[space.label])
        if space.label in stored_labels
        else space
        for space in plan.spaces
    ]
    for space, kept in zip(plan.spaces, spaces, strict=True):
        if any(differences(space.describe(), kept.describe())):
            notes.append(
                f"{space.label} goes on with the space that it began with. For the present "
                "defaults, add --set name=NEW."
            )
    search = plan.spec.search
    if "sampler" not in search.model_fields_set:
        search = search.model_copy(update={"sampler": SAMPLERS[record.sampler]})
    if search.sampler != plan.spec.search.sampler:
        notes.append(
            f"The sweep goes on with the sampler {search.sampler}. To change that, set "
            "`search.sampler`."
        )
    file = replace(plan.file, spec=plan.spec.model_copy(update={"search": search}))
    plan = replace(plan, file=file, spaces=spaces, remarks=replace(plan.remarks, notes=notes))
    check_first_settings(plan)
    return plan


def _space_as_it_began(
    record: SweepRecord, plan: Plan, space: SearchSpace, stored_label: str
) -> SearchSpace:
    """Return the stored space, if it differs from this one only where the defaults have changed.

    A space that the user has changed is all as the file says, since its keys depend on each other.
    """
    description = record.definition["methods"][stored_label]
    required = record.definition["search"]["require"]
    if theorem_covers(space.method) and required != plan.spec.search.require:
        return space
    began = SearchSpace.from_description(space.label, description)
    if space.code_kind != began.code_kind:
        return space
    if not space.code_kind and space.method.name != began.method.name:
        return space

    given = plan.file.keys_given(space.label)
    given_before: Mapping[str, object] = record.tree["methods"][stored_label] or {}
    fixed, searched = {}, {}
    known = () if space.code_kind else space.method.parameters
    for name in dict.fromkeys([*known, *space.fixed, *space.searched]):
        source = space
        has_default = not name.startswith((TRAINING, TASK))
        if has_default and given.get(name) == given_before.get(name) and began.dimension(name):
            source = began
        if name in source.fixed:
            fixed[name] = source.fixed[name]
        elif name in source.searched:
            searched[name] = source.searched[name]
    kept = replace(space, fixed=fixed, searched=searched)
    return (
        space if any(differences(description, kept.describe(), ("methods", space.label))) else kept
    )
