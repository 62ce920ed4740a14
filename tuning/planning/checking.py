"""Make a plan: load a sweep's task and code, and refuse what could not run."""

from dataclasses import replace

from nnag.data.options import Remarks
from tuning.core.locations import Locations
from tuning.planning import own_methods
from tuning.planning.building import build_workload
from tuning.planning.plan import Plan
from tuning.planning.preflight import Check, Preflight
from tuning.planning.theorem_region import (
    meets_theorem,
    requires_theorem,
    what_it_lacks,
    why_no_setting_meets_it,
)
from tuning.planning.workload import MOST_TABULATED_STEPS, Workload
from tuning.sweepfile.first import FIRST
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.space import Range, distinct
from tuning.usercode.bundle import CodeBundle
from tuning.usercode.importing import forget_imports
from tuning.usercode.location import CodeLocation


def make_plan(sweep: SweepFile, locations: Locations) -> Plan:
    """Load and check all that a sweep needs. Raises InputError, and starts nothing."""
    _import_own_methods_afresh(sweep)
    workload = build_workload(sweep, locations)
    spaces = sweep.spaces(workload.facts.smoothness, workload.own_batch)
    remarks = Remarks([sweep.note] if sweep.note else [], list(sweep.document.warnings))
    spaces = [workload.fitted(sweep, space, remarks.warnings) for space in spaces]
    preflight = Preflight(sweep, workload, spaces, remarks)
    for check in _checks(workload):
        check(preflight)
    code = CodeBundle.of(sweep, workload.code_files)
    plan = Plan(sweep, workload, preflight.spaces, preflight.own_methods, code, remarks)
    _check_resources(plan)
    _check_theorem_can_be_met(plan)
    check_first_settings(plan)
    _remark_on_the_search(plan)
    return plan


def _checks(workload: Workload) -> list[Check]:
    """List the preflight's checks in their order."""
    return [
        _check_budget,
        *workload.checks(),
        own_methods.load_code,
        own_methods.rehearse_methods,
        own_methods.check_schedules,
        own_methods.check_no_decay,
        own_methods.remark_on_checkpoints,
        own_methods.remark_on_costs,
        own_methods.remark_on_driving,
        own_methods.keep_conventions,
        own_methods.check_code_can_be_sent,
        own_methods.hash_code,
        workload.remark_on_methods,
    ]


def with_defaults(plan: Plan, smoothness: float, batch: int | None) -> Plan:
    """Return the plan with another L and another default for `batch`, and so other spaces."""
    plan.workload.set_smoothness(smoothness)
    spaces = []
    for new, old in zip(plan.file.spaces(smoothness, batch), plan.spaces, strict=True):
        space = plan.workload.fitted(plan.file, replace(new, method=old.method), warnings=[])
        if own := plan.own_methods.get(space.label):
            space = own_methods.fitted(plan.file, space, own.signature, warnings=[])
        spaces.append(space)
    return replace(plan, spaces=spaces)


def check_first_settings(plan: Plan) -> None:
    """Refuse a setting of `search.first` that its space lacks, or that could not run."""
    for space in plan.spaces:
        for index, setting in enumerate(plan.first_settings.get(space.label, [])):
            problem = None
            if plan.step_plan(space, setting).steps < 1:
                problem = "the budget does not pay for one step of it. Raise the budget."
            elif requires_theorem(plan, space) and not meets_theorem(plan, space, setting):
                problem = (
                    f"search.require is theorem, but {what_it_lacks(plan, space, setting)}. "
                    "Change it, or remove search.require."
                )
            if problem:
                raise plan.file.mistake((*FIRST, space.label, index), problem)


def _check_resources(plan: Plan) -> None:
    """Refuse ranks or GPUs that a trial would hold without using them."""
    resources = plan.spec.resources
    if resources.rank_count > 1 and not plan.runner.takes_ranks:
        raise plan.file.mistake(
            ("resources", "ranks" if resources.ranks else "gpus"),
            "a trial of this task runs in one process, on one GPU at most. Lower it to 1, and "
            "more trials will run at once.",
        )
    if resources.gpus_per_rank > 1 and plan.runner.uses_gpu_itself:
        raise plan.file.mistake(
            ("resources", "ranks"), "only a script can use several GPUs in one rank. Remove it."
        )


def _check_theorem_can_be_met(plan: Plan) -> None:
    for label in plan.exempt_from_theorem:
        plan.remarks.warnings.append(
            f"search.require does not apply to {label}: with reshuffling, no setting meets the "
            "theorem."
        )
    for space in distinct(plan.spaces):
        if requires_theorem(plan, space) and (reason := why_no_setting_meets_it(plan, space)):
            raise plan.file.mistake(
                ("methods", space.label),
                f"search.require is theorem, but {reason} Widen the space, raise the budget, or "
                "remove search.require.",
            )


def _remark_on_the_search(plan: Plan) -> None:
    sampler = plan.spec.search.sampler
    for space in plan.spaces:
        if (count := len(plan.first_settings.get(space.label, []))) > plan.spec.trials:
            plan.remarks.warnings.append(
                f"search.first has {count} settings for {space.label}, but `trials` is "
                f"{plan.spec.trials}, so the last are left out."
            )
        for name in space.unsearched:
            plan.remarks.notes.append(
                f"{space.label}: `{name}` is not searched, since the step size is given. It stays "
                f"at {space.fixed[name]}. To search it, give it a range or a list too."
            )
        given = plan.file.keys_given(space.label)
        for name, span in space.searched.items() if not sampler.adapts else ():
            if name in given and isinstance(span, Range) and span.widen:
                plan.remarks.warnings.append(
                    f"{space.label}'s `{name}` will not widen, since the sampler {sampler} ignores "
                    "results. Use `sampler: auto`."
                )


def _import_own_methods_afresh(sweep: SweepFile) -> None:
    """Unload the methods' modules, so that the code that runs is the code that is hashed."""
    references = {reference for key, reference in sweep.code.items() if key[0] == "methods"}
    for reference in references:
        forget_imports(CodeBundle.imported_by([CodeLocation.of(reference, sweep.folder)]).paths)


def _check_budget(preflight: Preflight) -> None:
    sweep = preflight.sweep
    for space in distinct(preflight.spaces):
        rule = space.method.rule
        for corner in space.corners():
            step_plan = preflight.workload.step_plan(preflight.budget, space.method, corner)
            if step_plan.steps < 1:
                problem = f"it does not pay for one step of {space.label}. Raise it."
                raise sweep.mistake(("budget",), problem)
            if rule and not rule.pointwise and step_plan.period > MOST_TABULATED_STEPS:
                raise sweep.mistake(
                    ("methods", space.label),
                    f"a rule gives all its steps at once, and {step_plan.period:,} are over the "
                    f"limit of {MOST_TABULATED_STEPS:,}. Raise `batch`, set `restart`, or lower "
                    "the budget.",
                )
