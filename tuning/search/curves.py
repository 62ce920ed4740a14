"""Place a trial's curve along its budget, so that trials with other rows compare at equal cost."""

from dataclasses import replace

from tuning.core.trials import Outcome, Trial
from tuning.planning.plan import Plan
from tuning.sweepfile.space import SearchSpace

SAME_SHARE = 1e-9  # two shares that are closer than this differ only by rounding


def with_shares(trial: Trial, plan: Plan, space: SearchSpace) -> Outcome:
    """Return a trial's outcome, with the share of the budget at each row of its curve.

    Earlier releases stored no shares, and had one row for each epoch.
    """
    outcome = trial.outcome
    if outcome.shares or not outcome.curve:
        return outcome
    step_plan = plan.step_plan(space, trial.setting)
    epochs = range(1, len(outcome.curve) + 1)
    shares = [min(epoch * step_plan.epoch / step_plan.steps, 1.0) for epoch in epochs]
    return replace(outcome, shares=shares)
