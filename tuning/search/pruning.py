"""Stop hopeless trials, by comparing each with the others of its search, finished or not.

Optuna's median pruner looks at finished trials alone, and its Hyperband lets through whoever
reaches a rung first. Neither prunes much where every trial has a worker at once. The rules here
judge a trial anew at each mark, and from the stored curves alone, so a resume changes nothing.
Trials may have different marks, so they are compared by the share of the budget that is spent.
"""

import bisect
import math

from tuning.core.trials import Outcome, Trial, TrialState
from tuning.planning.plan import Plan
from tuning.search.curves import SAME_SHARE, last_step_of, with_shares
from tuning.sweepfile.schema import PrunerKind
from tuning.sweepfile.space import SearchSpace

_ALWAYS_KEPT = 2
_REDUCTION = 3  # Hyperband's η
_FIRST_RUNG = 1 / _REDUCTION**2  # the share of its budget that every trial gets


class Pruner:
    """Judges the running trials of one search space."""

    def __init__(self, plan: Plan, space: SearchSpace) -> None:
        self._plan = plan
        self._space = space
        self._halving = plan.spec.search.pruner is PrunerKind.HYPERBAND

    def is_hopeless(self, trial: Trial, trials: list[Trial]) -> bool:
        """Tell whether to prune a trial now. `trials` are all that its search has."""
        others = [each for each in trials if each.number != trial.number]
        if trial.state is not TrialState.RUNNING or not any(map(_may_win, others)):
            return False
        last_step = last_step_of(trials, self._plan) if trial.outcome.marks else None
        outcome = with_shares(trial, self._plan, self._space, last_step)
        if outcome.marks and (not last_step or outcome.shares[-1] == 1):
            return False  # the length of a script's run is not known yet, or it is about to end
        if not outcome.curve or not math.isfinite(outcome.curve[-1]):
            return False  # an objective that is undefined says nothing of how good the trial is
        best = min(filter(math.isfinite, outcome.costs))
        place = sum(each.number < trial.number for each in others)
        # A peer that is behind, or has no mark yet, counts as it stands. That can only spare one.
        peers = [each for each in others if each.outcome.curve or each.state is TrialState.RUNNING]
        rivals = [
            with_shares(peer, self._plan, self._space, last_step)
            for peer in peers
            if not _ended_without_objective(peer)
        ]
        for share, kept in self._cuts(outcome.shares, place):
            # A rival's value there, and not its best: one that has since blown up is no rival.
            better = sum(_cost_at(rival, share) < best for rival in rivals)
            if better >= max(kept * (len(peers) + 1), _ALWAYS_KEPT):
                return True
        return False

    def _cuts(self, shares: list[float], place: int) -> list[tuple[float, float]]:
        """List the shares at which to compare a trial with these marks, and the part to keep."""
        judged = [share for share in shares if share >= _FIRST_RUNG - SAME_SHARE]
        if not judged:
            return []
        if not self._halving:
            return [(judged[-1], 1 / 2)]
        rungs = [_FIRST_RUNG - SAME_SHARE, _second_rung(next(filter(None, shares)))]
        if place % _REDUCTION == _REDUCTION - 1:
            del rungs[0]  # as a hedge for slow starters, every third trial skips the first rung
        return [
            (judged[bisect.bisect_left(judged, rung)], 1 / _REDUCTION**count)
            for count, rung in enumerate(rungs, start=1)
            if rung <= judged[-1]
        ]


def _second_rung(spacing: float) -> float:
    """Return the share from which a mark is the second rung, for marks that lie so far apart.

    That is three times the whole marks in a ninth of the budget, which is about a third of it.
    """
    marks = math.ceil(1 / spacing - SAME_SHARE)
    mark = _REDUCTION * max(marks // _REDUCTION**2, 1)
    return (mark - 1 / 2) * spacing  # half a mark early, since each is rounded to a whole step


def _cost_at(outcome: Outcome, share: float) -> float:
    """Return the cost at the last mark that so much budget pays for, or infinity for none."""
    rows = bisect.bisect_right(outcome.shares, share + SAME_SHARE)
    cost = outcome.costs[rows - 1] if rows else math.inf
    return cost if math.isfinite(cost) else math.inf


def _ended_without_objective(trial: Trial) -> bool:
    return trial.state is TrialState.COMPLETE and trial.outcome.undefined


def _may_win(trial: Trial) -> bool:
    is_in_the_race = trial.state in (TrialState.COMPLETE, TrialState.RUNNING)
    return is_in_the_race and not _ended_without_objective(trial)
