"""Stop hopeless trials, by comparing each with the others of its search, finished or not.

Optuna's median pruner looks at finished trials alone, and its Hyperband lets through whoever
reaches a rung first. Neither prunes much where every trial has a worker at once. The rules here
judge a trial anew after each epoch, and from the stored curves alone, so a resume changes nothing.
"""

import math

from tuning.core.trials import Trial, TrialState
from tuning.planning.plan import Plan
from tuning.sweepfile.schema import PrunerKind
from tuning.sweepfile.space import SearchSpace

_ALWAYS_KEPT = 2
_REDUCTION = 3  # Hyperband's η


class Pruner:
    """Judges the running trials of one search space."""

    def __init__(self, plan: Plan, space: SearchSpace) -> None:
        step_plan = plan.step_plan(space, space.corners()[0])
        epochs = math.ceil(step_plan.steps / step_plan.epoch)
        self._halving = plan.spec.search.pruner is PrunerKind.HYPERBAND
        first = max(epochs // _REDUCTION**2, 1)
        self._rungs = [first, first * _REDUCTION]

    def is_hopeless(self, trial: Trial, trials: list[Trial]) -> bool:
        """`trials` are all that its search has."""
        others = [each for each in trials if each.number != trial.number]
        if trial.state is not TrialState.RUNNING or not any(map(_may_win, others)):
            return False
        curve = trial.outcome.costs
        place = sum(each.number < trial.number for each in others)
        # A peer that is behind, or has no epoch yet, counts as it stands. That can only spare one.
        peers = [
            each.outcome.costs
            for each in others
            if each.outcome.curve or each.state is TrialState.RUNNING
        ]
        best = min(curve, default=-math.inf)
        for epochs, share in self._cuts(len(curve), place):
            # A peer's value there, and not its best: one that has since blown up is no rival.
            better = sum(peer[:epochs][-1] < best for peer in peers if peer)
            if better >= max(share * (len(peers) + 1), _ALWAYS_KEPT):
                return True
        return False

    def _cuts(self, epochs: int, place: int) -> list[tuple[int, float]]:
        """The epochs at which to compare a trial that has come so far, and the share to keep."""
        if not self._halving:
            return [(epochs, 1 / 2)] if epochs >= self._rungs[0] else []
        # As a hedge for slow starters, every third trial is in a bracket without the first rung.
        rungs = self._rungs[1:] if place % _REDUCTION == _REDUCTION - 1 else self._rungs
        cuts = [(rung, 1 / _REDUCTION**count) for count, rung in enumerate(rungs, start=1)]
        return [(rung, share) for rung, share in cuts if rung <= epochs]


def _may_win(trial: Trial) -> bool:
    return trial.state in (TrialState.COMPLETE, TrialState.RUNNING)
