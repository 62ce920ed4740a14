"""A whole kind of task in one file. Like a script, it gives scores, and no trace and no costs."""

import math

import numpy as np

from nnag.data.options import Remarks
from nnag.methods.method import TaskFamily
from nnag.trace import Objective, TaskFacts
from tuning.core.result import Result
from tuning.planning.building import build_task
from tuning.planning.workload import TaskSummary, Workload
from tuning.runners.runner import Runner, Update
from tuning.sweepfile.kinds import TASK_KINDS, TaskSection

REWARD = Objective.named("reward", maximise=True)


class HillSpec(TaskSection):
    """The reward peaks where `lr` is `peak`."""

    family = TaskFamily.NETWORK
    can_meet_theorem = False

    kind: str
    data: None = None
    peak: float


def reward(lr, peak, seed):
    return 10 - math.log(lr / peak) ** 2 + np.random.default_rng([seed, hash(lr)]).normal(0, 0.01)


class HillRunner(Runner):
    def __init__(self, peak):
        self._peak = peak

    def run(self, pack, context):
        steps = np.arange(1, 6)
        for trial in pack.trials:
            final = [reward(trial.setting["lr"], self._peak, seed) for seed in pack.seeds]
            yield [Update.of(trial, Result(REWARD, steps, {"reward": np.outer(steps / 5, final)}))]


class HillWorkload(Workload):
    objective = REWARD
    summary = TaskSummary("settings", "a hill", has_minimiser=None)

    def __init__(self, peak):
        self._peak, self.remarks, self.hashes = peak, Remarks(), {}
        self.facts = TaskFacts(1, 1, math.nan, None, None, convex=False, rounding=0.0)

    def runner(self, methods):
        return HillRunner(self._peak)


def register(monkeypatch):
    monkeypatch.setitem(TASK_KINDS, "hill", HillSpec)
    build_task.register(HillSpec, lambda spec, sweep, locations: HillWorkload(spec.peak))
