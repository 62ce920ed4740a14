"""Tell the user what running many trials at once costs a search, and why workers stand idle."""

import math

from nnag.errors import counted
from tuning.planning.plan import Plan

_FEWEST_GOOD_ROUNDS = 4


def width_notice(plans: list[Plan], workers: int) -> str | None:
    """None if the workers are so few that each search mostly waits for its last result."""
    plan = plans[0]
    adaptive = [space for space in plan.spaces if plan.adapts(space)]
    searches = plan.spec.repeats * sum(len(each.spaces) for each in plans)
    if not adaptive or workers <= 2 * searches:
        return None
    trials = plan.spec.trials
    at_once = min(plan.most_at_once(adaptive[0]), math.ceil(workers / searches))
    rounds = math.ceil(trials / at_once)
    notice = (
        f"With {workers} workers, a search runs up to {at_once} of its {trials} trials at once, so "
        f"it learns in {counted(rounds, 'round')}."
    )
    if rounds < _FEWEST_GOOD_ROUNDS:
        return f"{notice} That leaves it nearly blind. Lower `search.parallel`, or raise `trials`."
    if at_once > 1:
        notice += " It may end a little further from the best than with `search.parallel: 1`."
    busy = plan.spec.repeats * sum(sum(map(each.most_at_once, each.spaces)) for each in plans)
    if busy < workers:
        notice += (
            f" The searches need only {counted(busy, 'worker')}. More `repeats` would use the "
            "others, and so would a higher `search.parallel`, with fewer rounds."
        )
    return notice
