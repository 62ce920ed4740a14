"""Which settings of a search space Theorem 5.1 speaks of."""

import math
from typing import NamedTuple

from nnag.methods.parameters import Setting
from nnag.methods.sums import power_sum
from nnag.theory.catalogue import theorem_covers
from nnag.theory.theorem import Theorem
from nnag.theory.verdicts import failed_sampling_hypotheses, failed_task_hypotheses
from tuning.planning.coordinates import Limits
from tuning.planning.plan import Plan
from tuning.sweepfile.schema import Requirement
from tuning.sweepfile.space import SearchSpace, distinct

_SETTINGS_FOR_A_SHARE = 512
# With hundreds of methods each gets a smaller sample, so that `check` stays quick.
_SETTINGS_FOR_ALL_SHARES = 100_000
_FEWEST_SETTINGS = 8
_SETTINGS_BEFORE_REFUSING = 4096


class Share(NamedTuple):
    """How much of a space meets the theorem."""

    share: float
    sample: int | None = None  # the number of settings looked at, unless that is all of them


def requires_theorem(plan: Plan, space: SearchSpace) -> bool:
    """Whether the search may run only settings whose shortfall is 0."""
    required = plan.spec.search.require is Requirement.THEOREM and theorem_covers(space.method)
    return required and space.label not in plan.exempt_from_theorem


def theorem_limits(smoothness: float) -> Limits:
    """The values of c, α and β that meet the hypotheses. A run must also be long enough for k0."""
    return {"c": (0, smoothness**-0.5), "alpha": (0.75, 0.999), "beta": (2, math.inf)}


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
    return distance + max(
        math.log((theorem.k0 or 1e100) / plan.step_plan(space, setting).period), 0
    )


def meets_theorem(plan: Plan, space: SearchSpace, setting: Setting) -> bool:
    """Whether its shortfall is 0, without the search for k0 that takes most of the time."""
    theorem = Theorem(setting["c"], setting["alpha"], setting["beta"], plan.facts.smoothness)
    if theorem.failed_hypotheses() or failed_sampling_hypotheses(setting, plan.facts):
        return False
    # The condition that defines k0 only gets easier with k, so its last step decides.
    last, scaled = plan.step_plan(space, setting).period, theorem.c * math.sqrt(theorem.smoothness)
    needed = theorem.beta * scaled / last**theorem.alpha
    return needed <= 1 or needed <= 1 + (scaled * float(power_sum(last, theorem.alpha))) ** 2 / 8


def theorem_shares(plan: Plan) -> dict[str, Share]:
    """By label, for each method that the theorem speaks of."""
    covered = [space for space in plan.spaces if theorem_covers(space.method)]
    different = distinct(covered)
    count = _SETTINGS_FOR_ALL_SHARES // max(len(different), 1)
    count = min(max(count, _FEWEST_SETTINGS), _SETTINGS_FOR_A_SHARE)
    shares = {space.content: _share(plan, space, count) for space in different}
    return {space.label: shares[space.content] for space in covered}


def _share(plan: Plan, space: SearchSpace, count: int) -> Share:
    if failed_task_hypotheses(plan.facts):
        return Share(0.0)
    met = [meets_theorem(plan, space, each) for each in plan.sample_of(space, count)]
    return Share(sum(met) / len(met), len(met) if len(met) < plan.settings_in(space) else None)


def why_no_setting_meets_it(plan: Plan, space: SearchSpace) -> str | None:
    """A sentence on what the nearest setting lacks. None if some setting lacks nothing."""
    if reasons := failed_task_hypotheses(plan.facts):
        return f"no setting here meets it, since {' and '.join(reasons)}."
    count = _SETTINGS_BEFORE_REFUSING
    if any(meets_theorem(plan, space, each) for each in plan.sample_of(space, count)):
        return None
    nearest = min(plan.sample_of(space, count), key=lambda each: shortfall(plan, space, each))
    sample = f", in a sample of {count:,}" if count < plan.settings_in(space) else ""
    return f"no setting here meets it{sample}. At best, {what_it_lacks(plan, space, nearest)}."


def what_it_lacks(plan: Plan, space: SearchSpace, setting: Setting) -> str:
    """Why a setting does not meet the theorem, in words."""
    theorem, steps = (
        Theorem.at(setting, plan.facts.smoothness),
        plan.step_plan(space, setting).period,
    )
    too_late = f"k0 is {theorem.k0 or math.inf:,}, past its {steps:,} steps"
    failed = failed_sampling_hypotheses(setting, plan.facts) + theorem.failed_hypotheses()
    return " and ".join(failed) or f"{too_late} (the bound starts at step k0)"
