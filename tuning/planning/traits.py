"""The numbers by which a search tells which other tasks are like its own."""

import math
from typing import NamedTuple

from nnag.convex.landscape import Landscape
from nnag.methods.budget import StepPlan
from nnag.methods.method import Method, Source
from nnag.methods.parameters import Setting, reshuffles

_EPOCHS_THAT_MATTER = 15  # with variance reduction, a longer run wants no other step
_FURTHEST = 30  # in each coordinate. An optimum that lies further off is never approached.
_TYPICAL_CURVATURE = 1.0  # of a network whose own cannot be estimated


class Traits(NamedTuple):
    """One method's trials on one task. Sizes and counts are given as logarithms."""

    unit: float  # a fair guess at the mean step, so that tasks of any scale can be compared
    features: dict[str, float]


def convex_traits(
    landscape: Landscape, width: int, method: Method, setting: Setting, step_plan: StepPlan
) -> Traits:
    """`width` is the number of features."""
    batch, steps = setting.get("batch", math.inf), step_plan.steps
    reduces_variance = method.source in (Source.SVRG, Source.SAGA)
    if reduces_variance:
        steps = min(steps, _EPOCHS_THAT_MATTER * step_plan.epoch)
    variance = landscape.variance / batch + width * setting.get("noise", 0) ** 2
    stable = landscape.stable_step(batch)
    balanced, share_left = landscape.best_step(steps, variance, near=stable)
    distance = min(landscape.distance, _FURTHEST * width**0.5)
    direct = distance / max(landscape.slope * steps, 1e-300)  # if the slope stayed as it starts
    features = {
        "steps": math.log(steps),
        "epoch": math.log(step_plan.epoch),
        "reshuffled": 3.0 * reshuffles(setting),
        "stable": _log(stable * landscape.smoothness),
        "finally stable": _log(landscape.final_stable_step(batch) / stable),
        "balanced": _log(max(balanced, direct / 100) / stable),
        "direct": _log(direct / stable),
        "solving": _log(landscape.solving_step(steps, near=stable) / stable),
        "share left": _log(share_left) / 2,
    }
    if method.step_size.normalised:
        unit = distance / (width * steps) ** 0.5
    else:
        unit = stable if reduces_variance else min(max(balanced, direct), stable)
    return Traits(math.log(max(unit, 1e-300)), features)


def network_traits(
    curvature: float | None, method: Method, setting: Setting, step_plan: StepPlan
) -> Traits:
    """`curvature` is the estimate of L, if there is one."""
    log_curvature, log_steps = math.log(curvature or _TYPICAL_CURVATURE), math.log(step_plan.steps)
    features = {"steps": log_steps, "batch": math.log(setting["batch"])}
    if method.step_size.normalised:
        return Traits(-log_steps / 2, features)
    return Traits(-log_steps / 2 - log_curvature, features | {"curvature": log_curvature})


def _log(ratio: float) -> float:
    """Beyond these ratios nothing more changes."""
    return math.log(min(max(ratio, 1e-8), 1e3))
