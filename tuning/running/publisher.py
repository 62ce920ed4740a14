"""Copy stored trials to MLflow, with their verdicts, on a thread of its own.

The store is the queue. Every step can be repeated, so a crash or an outage leaves neither gaps
nor duplicates.
"""

import logging
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Self, TypeVar

from mlflow.entities import RunInfo

from nnag.theory.verdicts import unverifiable, verify
from nnag.trace import Trace
from tuning.core.errors import DiskFullError, MlflowError, SweepError, TakenOverError
from tuning.core.trials import FileKind, Stage, Trial, TrialState
from tuning.planning.plan import Plan
from tuning.report.summary import describe_sweep
from tuning.running.control import Control
from tuning.storage.store import Store
from tuning.tracking import records
from tuning.tracking.connection import FAULTS
from tuning.tracking.experiment import CONFIRMATION, TRACE, Experiment, Point
from tuning.tracking.retries import backoff

log = logging.getLogger("nnag")
T = TypeVar("T")
_OUTAGE_SECONDS = 600  # that a finished sweep waits for MLflow
_REFUSAL_SECONDS = 15  # a proxy may refuse for a moment, while MLflow restarts behind it
_CANCEL_SECONDS = 5
_STATUS_SECONDS = 3
_TRIALS_AT_ONCE = 16
_RUN_STATUS = {
    TrialState.FAILED: "FAILED",
    TrialState.WAITING: "KILLED",
    TrialState.RUNNING: "RUNNING",
}


class Publisher:
    """Copies while it is open, in a `with` block. It waits out MLflow's outages."""

    def __init__(
        self, store: Store, experiment: Experiment, plan: Plan, control: Control, owner: str
    ) -> None:
        self._store, self._experiment, self._control = store, experiment, control
        self._name, self._plan, self._owner = plan.spec.name, plan, owner
        self._searched = {space.label: list(space.searched) for space in plan.spaces}
        self._runs: dict[int, RunInfo] | None = None  # by trial; None until compared with MLflow
        self._logged_steps: dict[int, int] = {}  # of trials that are still running
        self._failures = 0  # in a row
        self._fault: MlflowError | None = None  # one that the user has been told of
        self._progressed, self._status_written = time.monotonic(), 0.0
        self._finishing, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._work, name="publisher", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._finishing.set()
        self._thread.join(_CANCEL_SECONDS)

    def catch_up(self) -> None:
        """Wait until MLflow has everything. After a cancel, wait only a moment."""
        self._finishing.set()
        self._progressed, deadline = time.monotonic(), math.inf
        while self._thread.is_alive() and time.monotonic() < deadline:
            self._thread.join(0.05)
            if self._control.cancelling:
                deadline = min(deadline, time.monotonic() + _CANCEL_SECONDS)
            elif self._out_of_patience():
                raise self._given_up()

    def patiently(self, work: Callable[[], T]) -> T:
        """For the driver's own last writes, after `catch_up`."""
        self._progressed = time.monotonic()
        while True:
            try:
                if self._failures:
                    self._reconcile()
                return work()
            except FAULTS as error:
                self._note(error)
                if self._out_of_patience() or (self._fault and self._control.cancelling):
                    raise self._given_up() from None
                time.sleep(backoff(self._failures))

    def _out_of_patience(self) -> bool:
        if not (fault := self._fault):
            return False
        patience = _OUTAGE_SECONDS if fault.outage else _REFUSAL_SECONDS
        return time.monotonic() - self._progressed > patience

    def _given_up(self) -> SweepError:
        return SweepError(f"{self._fault} The results are stored: the same command logs them.")

    def _note(self, error: BaseException) -> None:
        fault = self._experiment.tracking.explain(error)
        if isinstance(fault, DiskFullError):
            raise fault from None
        self._failures += 1
        if self._failures == 1:
            return  # a user may only have deleted a run, which `_reconcile` finds out
        if not self._fault:
            log.warning(f"{fault} Trials go on and are stored; the log will catch up.")
        self._fault = fault

    def _work(self) -> None:
        try:
            while not self._closed.is_set():
                finishing = self._finishing.is_set()
                try:
                    busy = self._publish_some()
                except FAULTS as error:
                    self._note(error)
                    self._runs = None  # the call that failed may have created its run all the same
                    self._closed.wait(backoff(self._failures))
                    continue
                if busy:
                    continue
                if not finishing:
                    self._finishing.wait(0.1)
                elif self._experiment.may_have_duplicates:
                    self._runs = None
                else:
                    return
        except Exception as error:
            self._control.fail(error)

    def _publish_some(self) -> bool:
        """Returns whether there was anything to log."""
        if self._store.sweep(self._name).owner != self._owner:
            raise TakenOverError(self._name)
        if self._runs is None:
            self._runs = self._reconcile()
        if time.monotonic() - self._status_written > _STATUS_SECONDS:
            if status := self._store.status(self._name):
                self._experiment.write_status(status)
            self._status_written = time.monotonic()
        trials = self._store.unlogged(self._name, _TRIALS_AT_ONCE)
        # Apart, since a winner's later stages share its run.
        for stage in Stage:
            self._publish_together([trial for trial in trials if trial.stage is stage], self._runs)
        if self._fault:
            log.info("MLflow is back.")
        self._failures, self._fault, self._progressed = 0, None, time.monotonic()
        return bool(trials)

    def _publish_together(self, trials: list[Trial], runs: dict[int, RunInfo]) -> None:
        """Those that arrive count as logged, whatever becomes of the others."""
        # A server takes several runs at once, where SQLite would only make them queue.
        with ThreadPoolExecutor(4 if self._experiment.tracking.is_server else 1) as pool:
            attempts = [(trial, pool.submit(self._publish, trial, runs)) for trial in trials]
        if arrived := [trial for trial, attempt in attempts if not attempt.exception()]:
            self._store.mark(self._name, arrived, logged=True)
            self._progressed = time.monotonic()
        for _, attempt in attempts:
            attempt.result()

    def _reconcile(self) -> dict[int, RunInfo]:
        """Find each trial's run, and queue again what MLflow lacks."""
        if self._failures:  # the cause may be that the summary run was deleted
            describe_sweep(self._experiment, self._plan)
        runs: dict[int, RunInfo] = {}
        found = list(self._experiment.trial_runs(deleted_too=True))
        found.sort(
            key=lambda run: (run.info.lifecycle_stage != "active", "verdict" not in run.data.tags)
        )
        for run in found:
            first = runs.setdefault(int(run.data.tags["trial"]), run.info)
            if first is not run.info and run.info.lifecycle_stage == "active":
                self._experiment.client.delete_run(run.info.run_id)
        stored = self._store.trials(self._name)
        missing = [trial for trial in stored if trial.revision and trial.number not in runs]
        self._store.mark(self._name, missing, logged=False)
        self._logged_steps.clear()
        self._experiment.may_have_duplicates = False
        return runs

    def _publish(self, trial: Trial, runs: dict[int, RunInfo]) -> None:
        if trial.number not in runs:
            shown = {name: trial.setting[name] for name in self._searched[trial.label]}
            runs[trial.number] = self._experiment.create_run(
                f"{trial.label} #{trial.number} {records.describe_setting(shown)}".strip(),
                {
                    "kind": "trial",
                    "trial": str(trial.number),
                    "method": trial.label,
                    "repeat": str(trial.repeat),
                },
                trial.outcome.started,
            ).info
        run = runs[trial.number]
        if run.lifecycle_stage != "active":
            return  # the user deleted it
        if trial.stage is Stage.SEARCH:
            self._publish_trial(trial, run)
        elif trial.outcome.audit_failed or trial.state in (
            TrialState.COMPLETE,
            TrialState.DIVERGED,
        ):
            self._publish_final(trial, run)

    def _publish_trial(self, trial: Trial, run: RunInfo) -> None:
        experiment, outcome = self._experiment, trial.outcome
        content = self._store.file(self._name, trial, FileKind.TRACE)
        trace = Trace.from_bytes(content) if content else None
        reason = f"the trial failed ({outcome.error})" if outcome.error else "it has no result yet"
        verification = verify(trace) if trace else unverifiable(reason)
        points: list[Point] = []
        if content and trace:
            experiment.tracking.upload(run, TRACE, content)
            logged = self._logged_steps.pop(trial.number, 0)
            points += [point for point in records.curve_points(trace) if point[1] > logged]
            if not trial.state.finished:
                self._logged_steps[trial.number] = len(trace.steps)
        if trace and trial.state.finished:
            values = records.final_values(trace, outcome) | records.verdict_values(verification)
            points += [(name, 0, value) for name, value in values.items()]
            points += records.bound_points(trace, verification)

        facts = self._plan.facts
        params = {**trial.setting, "seeds": self._plan.spec.seeds}
        tags = records.verdict_tags(verification, trace, run) | {
            "state": trial.state.value,
            "code_version": records.code_version(),
        }
        if facts.known_smoothness:
            tags["smoothness"] = repr(facts.smoothness)
        if facts.maximise:
            tags["direction"] = "maximise"
        if outcome.device:
            tags["device"] = outcome.device
        if outcome.error or run.status == "FAILED":
            tags["error"] = outcome.error or ""
        experiment.log(run, points, params, tags, at=outcome.started)
        status = _RUN_STATUS.get(trial.state, "FINISHED")
        if status == "RUNNING":
            experiment.client.update_run(run.run_id, status)
        else:
            ended = int(1000 * (outcome.ended or time.time()))
            experiment.client.set_terminated(run.run_id, status, ended)

    def _publish_final(self, trial: Trial, run: RunInfo) -> None:
        """A winner's confirmation or test result goes into the winner's own run."""
        outcome, confirmed = trial.outcome, trial.stage is Stage.CONFIRM
        kind, name = (FileKind.TRACE, CONFIRMATION) if confirmed else (FileKind.WEIGHTS, "model.pt")
        if content := self._store.file(self._name, trial, kind):
            self._experiment.tracking.upload(run, name, content)
        points = [
            ("confirmed_objective", 0, outcome.objective),
            ("test_error", 0, outcome.test_error),
            *((f"test_{name}", 0, value) for name, value in outcome.test_scores.items()),
        ]
        tags: dict[str, object] = {"confirmed_seeds": outcome.seeds} if confirmed else {}
        if confirmed and content:  # it decides the ranking, so its audit counts for the run
            searched = self._store.file(self._name, trial, FileKind.TRACE, Stage.SEARCH)
            assert searched
            trace, confirmation = Trace.from_bytes(searched), Trace.from_bytes(content)
            verification = verify(trace, confirmation)
            points += [
                (f"confirmed_test_{score}", 0, float(values.mean()))
                for score, values in confirmation.test_scores.items()
            ]
            tags |= records.verdict_tags(verification, trace, run)
            ended = self._experiment.client.get_run(run.run_id).info
            self._experiment.show_audit(ended, failed=verification.audit.failed)
        elif outcome.error:
            tags["test_warning"] = outcome.error
        self._experiment.log(run, points, tags=tags, at=outcome.ended)
