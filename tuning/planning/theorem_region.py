"""Which settings of a search space Theorem 5.1 speaks of."""

import math

from nnag.methods.parameters import Setting, reshuffles
from nnag.theory.catalogue import theorem_covers
from nnag.theory.theorem import Theorem
from nnag.theory.verdicts import failed_sampling_hypotheses, failed_task_hypotheses
from tuning.planning.plan import Plan
from tuning.sweepfile.schema import Requirement
from tuning.sweepfile.space import SearchSpace

_SETTINGS_FOR_A_SHARE = 512


def requires_theorem(plan: Plan, space: SearchSpace) -> bool:
    """Whether the search may run only settings whose shortfall is 0."""
    required = plan.spec.search.require is Requirement.THEOREM and theorem_covers(space.method)
    return required and space.label not in exempt_from_theorem(plan)


def exempt_from_theorem(plan: Plan) -> list[str]:
    """Entries that always reshuffle, and so cannot meet it. At least one must be left to try."""
    if plan.spec.search.require is not Requirement.THEOREM:
        return []
    covered = [space for space in plan.spaces if theorem_covers(space.method)]
    exempt = [space.label for space in covered if reshuffles(space.fixed)]
    return exempt if len(exempt) < len(covered) else []


def shortfall(plan: Plan, space: SearchSpace, setting: Setting) -> float:
    """How far a setting is from meeting the hypotheses and reaching k0. 0 if it does."""
    theorem = Theorem.at(setting, plan.facts.smoothness)
    distance = 1.0 if failed_sampling_hypotheses(setting, plan.facts) else 0.0
    if theorem.failed_hypotheses():
        distance += (
            1e-6
            + max(math.log(2 / theorem.beta), 0)
            + max(math.log(theorem.c) + math.log(theorem.smoothness) / 2, 0)
            + 4 * max(0.75 - theorem.alpha, theorem.alpha - 1, 0)
        )
    return distance + max(math.log((theorem.k0 or 1e100) / plan.clock(space, setting).period), 0)


def theorem_share(plan: Plan, space: SearchSpace) -> float | None:
    """The share of the space that has no shortfall. None for a method of another rule."""
    if not theorem_covers(space.method):
        return None
    if failed_task_hypotheses(plan.facts):
        return 0.0
    settings = list(plan.sample_of(space, _SETTINGS_FOR_A_SHARE))
    inside = [each for each in settings if shortfall(plan, space, each) == 0]
    return len(inside) / len(settings)


def why_no_setting_meets_it(plan: Plan, space: SearchSpace) -> list[str]:
    """What the nearest setting lacks. Empty if some setting lacks nothing."""
    if reasons := failed_task_hypotheses(plan.facts):
        return reasons
    nearest, least = space.corners()[0], math.inf
    for setting in plan.sample_of(space, 8 * _SETTINGS_FOR_A_SHARE):
        distance = shortfall(plan, space, setting)
        if distance == 0:
            return []
        if distance < least:
            nearest, least = setting, distance
    theorem, steps = Theorem.at(nearest, plan.facts.smoothness), plan.clock(space, nearest).period
    too_late = f"k0 is {theorem.k0 or math.inf:,}, past its {steps:,} steps"
    failed = failed_sampling_hypotheses(nearest, plan.facts) + theorem.failed_hypotheses()
    return failed or [too_late]
