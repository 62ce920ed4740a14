"""Make a plan: load a sweep's task and code, and refuse what could not run."""

from dataclasses import replace

from nnag.data.options import Remarks
from tuning.core.locations import Locations
from tuning.planning.building import build_workload
from tuning.planning.own_methods import prepare_own_methods
from tuning.planning.plan import Plan
from tuning.planning.theorem_region import (
    meets_theorem,
    requires_theorem,
    what_it_lacks,
    why_no_setting_meets_it,
)
from tuning.planning.whole_numbers import with_whole_numbers
from tuning.planning.workload import MOST_TABULATED_STEPS, Workload
from tuning.sweepfile.first import FIRST
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.space import Range, SearchSpace, distinct
from tuning.usercode.bundle import CodeBundle
from tuning.usercode.importing import forget_imports
from tuning.usercode.location import CodeLocation


def make_plan(sweep: SweepFile, locations: Locations) -> Plan:
    """All that is checked before a sweep starts. Raises InputError, and starts nothing."""
    _import_own_methods_afresh(sweep)
    workload, remarks = (
        build_workload(sweep, locations),
        Remarks([sweep.note] if sweep.note else [], list(sweep.document.warnings)),
    )
    spaces = sweep.spaces(workload.facts.smoothness, workload.own_batch)
    for space in distinct(spaces):
        _check_budget(sweep, space, workload)
    workload.rehearse_sweep(sweep, spaces, remarks)
    own = prepare_own_methods(sweep, spaces, workload, remarks)
    spaces = [own[space.label].space if space.code_kind else space for space in spaces]
    workload.remark_on_methods(spaces, sweep.spec.budget.as_budget(), sweep.spec.seeds, remarks)
    plan = Plan(sweep, workload, spaces, own, CodeBundle.of(sweep, workload.code_files), remarks)
    for label in plan.exempt_from_theorem:
        remarks.warnings.append(
            f"search.require does not apply to {label}: with reshuffling, no setting meets the "
            "theorem."
        )
    for space in distinct(spaces):
        if requires_theorem(plan, space) and (reason := why_no_setting_meets_it(plan, space)):
            raise sweep.mistake(
                ("methods", space.label),
                f"search.require is theorem, but {reason} Widen the space, raise the budget, or "
                "remove search.require.",
            )
    check_first_settings(plan)
    _remark_on_the_search(plan)
    return plan


def with_defaults(plan: Plan, smoothness: float, batch: int | None) -> Plan:
    """The same plan with another L and another default for `batch`, and so with other spaces."""
    plan.workload.set_smoothness(smoothness)
    spaces = []
    for new, old in zip(plan.file.spaces(smoothness, batch), plan.spaces, strict=True):
        space = replace(new, method=old.method)
        if own := plan.own_methods.get(space.label):
            space = with_whole_numbers(plan.file, space, own.signature, warnings=[])
        spaces.append(space)
    return replace(plan, spaces=spaces)


def check_first_settings(plan: Plan) -> None:
    """Refuse one that its space lacks, or that could not run."""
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
    """Their hash is taken from the files, so the code that runs must come from those too."""
    references = {reference for key, reference in sweep.code.items() if key[0] == "methods"}
    for reference in references:
        forget_imports(CodeBundle.imported_by([CodeLocation.of(reference, sweep.folder)]).paths)


def _check_budget(sweep: SweepFile, space: SearchSpace, workload: Workload) -> None:
    budget, method = sweep.spec.budget.as_budget(), space.method
    for step_plan in (workload.step_plan(budget, method, corner) for corner in space.corners()):
        if step_plan.steps < 1:
            problem = f"it does not pay for one step of {space.label}. Raise it."
            raise sweep.mistake(("budget",), problem)
        if method.rule and not method.rule.pointwise and step_plan.period > MOST_TABULATED_STEPS:
            raise sweep.mistake(
                ("methods", space.label),
                f"a rule gives all its steps at once, and {step_plan.period:,} are over the limit "
                f"of {MOST_TABULATED_STEPS:,}. Raise `batch`, set `restart`, or lower the budget.",
            )
