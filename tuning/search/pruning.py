"""Stop hopeless trials of one method, by Optuna's pruners."""

import math

import optuna
from optuna.trial import TrialState

from tuning.plan import Plan
from tuning.sweepfile.space import Arm
from tuning.trials import State, Trial


class Pruner:
    """It has a study of its own: in a shared one, Hyperband would hide other brackets from TPE."""

    def __init__(self, plan: Plan, arm: Arm, stored: list[Trial]) -> None:
        clock = plan.clock(arm, arm.corners()[0])
        epochs = math.ceil(clock.steps / clock.epoch)
        first = max(epochs // 9, 1)
        pruner: optuna.pruners.BasePruner
        if plan.spec.search.pruner == "hyperband":
            pruner = optuna.pruners.HyperbandPruner(min_resource=first, max_resource=epochs)
        else:
            pruner = optuna.pruners.MedianPruner(n_startup_trials=2, n_warmup_steps=first)
        self._study = optuna.create_study(study_name=arm.label, pruner=pruner)
        self._open: dict[int, tuple[optuna.Trial, int]] = {}
        self._completed = 0
        for trial in stored:
            self.judge(trial)

    def judge(self, trial: Trial) -> bool:
        """Take in the trial's new epochs, and say whether it should stop."""
        if trial.number not in self._open:
            self._open[trial.number] = self._study.ask(), 0
        asked, known = self._open.pop(trial.number)
        curve, hopeless = trial.outcome.curve, False
        for epoch in range(known, len(curve)):
            asked.report(curve[epoch], epoch + 1)
            hopeless = asked.should_prune()
        # Until one trial has finished, pruning could leave the method without a winner.
        hopeless = hopeless and self._completed > 0 and trial.state is State.RUNNING
        if trial.state is State.COMPLETE:
            self._completed += 1
            self._study.tell(asked, curve[-1])
        elif hopeless or trial.state.finished:
            self._study.tell(asked, state=TrialState.PRUNED)
        else:
            self._open[trial.number] = asked, len(curve)
        return hopeless
