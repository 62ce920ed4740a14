"""A whole sweep in this process: the real scheduler, samplers and engine, without Ray and MLflow.

It gives the same results every time. The tests use it too.
"""

import time
from collections import deque
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from tuning.core.locations import Locations
from tuning.core.result import Result
from tuning.core.status import Status, SweepState
from tuning.core.trials import FileKind, Stage, Trial
from tuning.planning.checking import make_plan
from tuning.planning.plan import Plan
from tuning.report.summary import description_of
from tuning.results.reading import Results
from tuning.results.runs import Run
from tuning.runners.runner import Context, Pack
from tuning.running.resuming import with_stored_repeats
from tuning.running.scheduler import Scheduler
from tuning.running.trial_table import TrialTable
from tuning.storage.store import Files
from tuning.sweepfile.loading import load_sweep
from tuning.tracking.records import verification_of


def plan_for(sweep: dict[str, Any]) -> Plan:
    return make_plan(load_sweep(sweep, Locations(Path())), Locations(Path()))


class MemoryStore:
    """What a `TrialTable` asks of the store."""

    def __init__(self) -> None:
        self.rows: dict[tuple[int, Stage], Trial] = {}
        self.files: dict[tuple[tuple[int, Stage], FileKind], bytes | None] = {}

    def trials(self, name: str) -> list[Trial]:
        return list(self.rows.values())

    def save(self, name: str, owner: str, changed: list[Trial], contents: Files) -> None:
        self.rows |= {trial.key: trial for trial in changed}
        for key, by_kind in contents.items():
            self.files |= {(key, kind): content for kind, content in by_kind.items()}

    def file(self, name: str, trial: Trial, kind: FileKind, stage: Stage) -> bytes | None:
        return self.files.get(((trial.number, stage), kind))


class ServerlessSweep:
    """Making one runs it. Given another's `store`, it goes on from there."""

    def __init__(
        self, sweep: dict[str, Any] | Plan, store: MemoryStore | None = None, workers: int = 1
    ) -> None:
        """With several `workers`, so many packs are proposed before the first one's results."""
        plan = sweep if isinstance(sweep, Plan) else plan_for(sweep)
        self.store, self.proposing_seconds = store or MemoryStore(), 0.0
        self.plan = with_stored_repeats(plan, self.store.trials(""))
        self._table = TrialTable(self.store, "", "")
        self._scheduler, sent = Scheduler(self.plan, self._table), deque()
        while self._scheduler.has_work or sent:
            started = time.process_time()
            while len(sent) < workers and (
                pack := self._scheduler.next_pack(workers, False, queued=False)
            ):
                sent.append(pack)
            self.proposing_seconds += time.process_time() - started
            self._run(sent.popleft())

    def results(self, *, verified: bool = False) -> Results:
        """Return the results as MLflow would have them. Only if `verified` have they verdicts."""
        searched = [trial for trial in self.store.rows.values() if trial.stage is Stage.SEARCH]
        status = Status(self.plan.spec.name, SweepState.FINISHED)
        runs = [self._as_run(trial) for trial in searched]
        for run in runs if verified else ():
            if content := self._fetch(run, Stage.SEARCH):
                verification = verification_of(Result.from_bytes(content))
                run.tags["verdict"] = verification.printed.verdict.value
        return Results(self._fetch, status, description_of(self.plan), runs)

    def _fetch(self, run: Run, stage: Stage) -> bytes | None:
        return self.store.files.get(((run.number, stage), FileKind.TRACE))

    def _run(self, pack: Pack) -> None:
        context = Context(checkpoints=self._table.checkpoints(pack.trials))
        *_, updates = self.plan.runner.run(pack, context)
        for trial, update in zip(pack.trials, updates, strict=True):
            trial.state, trial.outcome = update.state, update.outcome
            self._table.record([trial], {trial.key: update.files})
            if trial.stage is Stage.SEARCH:
                self._scheduler.proposers[trial.search].tell(trial)

    def _as_run(self, trial: Trial) -> Run:
        outcome = trial.outcome
        tags = {"repeat": str(trial.repeat), "proposed_by": trial.proposed_by}
        if outcome.maximise:
            tags["direction"] = "maximise"
        if confirmed := self.store.rows.get((trial.number, Stage.CONFIRM)):
            tags["confirmed_seeds"] = str(confirmed.outcome.seeds)
        values = {"objective": outcome.objective, "passes_to_target": outcome.passes_to_target}
        metrics = {name: value for name, value in values.items() if value is not None}
        metrics["passes"] = self.plan.budget.amount
        info = SimpleNamespace(run_id=trial.number)
        return Run(trial.number, trial.label, trial.state, trial.setting, metrics, tags, info)
