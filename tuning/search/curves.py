"""Place a trial's curve along its budget, so that trials with other rows compare at equal cost."""

from collections.abc import Iterable
from dataclasses import replace

from tuning.core.trials import Outcome, Trial, TrialState
from tuning.planning.plan import Plan
from tuning.sweepfile.space import SearchSpace

SAME_SHARE = 1e-9  # two shares that are closer than this differ only by rounding
_FAR = 2**36  # beyond the last step of any script


def last_step_of(trials: Iterable[Trial], plan: Plan) -> int | None:
    """Return the length of a script's run: as declared, or else the longest that has finished."""
    finished = (
        step
        for trial in trials
        if (marks := trial.outcome.marks)
        if trial.state is TrialState.COMPLETE or marks[-1][0] > 0
        for place, step in marks
        if place == 0
    )
    return getattr(plan.spec.task, "last_step", None) or max(finished, default=None)


def with_shares(
    trial: Trial, plan: Plan, space: SearchSpace, last_step: int | None = None
) -> Outcome:
    """Return a trial's outcome, with the share of the budget at each row of its curve.

    A script runs one seed after another, each up to `last_step`. Without that, its rows only get
    places in the right order. Earlier releases stored no shares, and had one row for each epoch.
    """
    outcome = trial.outcome
    if outcome.marks and last_step:
        places = [place + min(step / last_step, 1) for place, step in outcome.marks]
        return replace(outcome, shares=[place / plan.spec.seeds for place in places])
    if outcome.marks:
        return replace(outcome, shares=[place * _FAR + step for place, step in outcome.marks])
    if outcome.shares or not outcome.curve:
        return outcome
    step_plan = plan.step_plan(space, trial.setting)
    epochs = range(1, len(outcome.curve) + 1)
    shares = [min(epoch * step_plan.epoch / step_plan.steps, 1.0) for epoch in epochs]
    return replace(outcome, shares=shares)
