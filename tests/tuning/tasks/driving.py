"""Drive a sweep's tasks on made-up workers, whose results a test decides."""

import contextlib
from types import SimpleNamespace

from tests.in_process import SteppedPool
from tuning.core.sharing import Tuning
from tuning.core.trials import Outcome, Stage, TrialState
from tuning.runners.runner import Update
from tuning.running.control import Control
from tuning.running.driver import Driver
from tuning.running.planner.planner import Planner
from tuning.running.scheduler import Scheduler
from tuning.running.shared_search import followers_by_task
from tuning.running.task_driver import TaskDriver
from tuning.running.trial_table import tables_by_task
from tuning.storage.store import Store
from tuning.sweepfile.loading import load_sweep


def quadratics(*smoothnesses):
    """Tasks with these values of L, under the labels t0, t1 and so on."""
    return {f"t{n}": {"kind": "quadratic", "eigenvalues": [L]} for n, L in enumerate(smoothnesses)}


def plan_for(locations, **keys):
    sweep = {"name": "s", "budget": {"steps": 20}, "methods": ["perturbed-gd"]} | keys
    return Planner(locations, will_run=True).plan(load_sweep(sweep, locations))


class NotingPool(SteppedPool):
    holds_data = False

    def submit(self, pack, checkpoints):
        self.holds_data = True
        super().submit(pack, checkpoints)

    def rest(self):
        self.holds_data = False


@contextlib.contextmanager
def driving(plan, locations, outcome_of, slots=2):
    """Gives the driver's parts. `outcome_of(trial, seeds)` is a result, or None if it diverges."""

    def worker(pack, context):
        yield {"just_started": True}
        updates = {}
        for trial in pack.trials:
            outcome = outcome_of(trial, pack.seeds)
            state = TrialState.COMPLETE if outcome else TrialState.DIVERGED
            outcome = outcome or Outcome(diverged_at=1)
            outcome.seeds = len(pack.seeds)
            updates[trial.number] = Update(trial.number, state, outcome)
        yield {"updates": updates}

    with Store(locations) as store:
        store.create("s", {}, {})
        store.update("s", {"owner": "me"})
        tables, control = tables_by_task(store, "s", "me", plan.tasks), Control()
        for table in tables.values():
            table.requeue(forgive_crashes=True)
        is_shared = getattr(plan.file, "tuning", None) is Tuning.SHARED
        shared = followers_by_task(plan, tables) if is_shared else {}
        checkpoints = SimpleNamespace(forget=lambda key: None)
        tasks = {
            label: TaskDriver(
                task,
                tables[label],
                Scheduler(task, tables[label], None, shared.get(label)),
                NotingPool(worker, slots),
                checkpoints,
                control,
            )
            for label, task in plan.tasks.items()
        }

        def trials(stage=Stage.SEARCH):
            return [trial for trial in store.trials("s") if trial.stage is stage]

        def run(on_change=lambda: None):
            return Driver(list(tasks.values()), control).run(on_change)

        yield SimpleNamespace(tasks=tasks, control=control, trials=trials, run=run)
