"""A search without workers, on an objective that is a formula."""

import math

from tuning.core.trials import Outcome, Trial, TrialState
from tuning.search.proposer import Proposer


def bowl(setting):
    return (math.log(setting["lr"]) + 2) ** 2


def search(plan, objective=bowl, stored=(), maximise=False):
    """The first method's trials, and its proposer. An objective of None is a divergence."""
    trials, proposer = list(stored), Proposer(plan, plan.spaces[0], list(stored))
    while proposer.remaining and (proposal := proposer.propose()):
        value = objective(proposal.setting)
        state = TrialState.DIVERGED if value is None else TrialState.COMPLETE
        trial = Trial(len(trials), "", dict(proposal.setting), state=state, proposed_by=proposal.by)
        trial.outcome = Outcome(value, maximise=maximise)
        trials.append(trial)
        proposer.tell(trial)
    return trials, proposer
