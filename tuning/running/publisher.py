"""Copy stored trials to MLflow: a thread hands them out, and writers verify and send them.

The store is the queue. A trial leaves it only once its writer has answered, so a crash or an outage
loses nothing.
"""

import logging
import math
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import FIRST_EXCEPTION, Future, wait
from functools import partial
from typing import Self, TypeVar

from tuning.core.errors import (
    DiskFullError,
    MlflowAwayError,
    MlflowError,
    TakenOverError,
)
from tuning.core.locations import Locations
from tuning.core.result import Result
from tuning.core.trials import FileKind, Stage, Trial
from tuning.planning.plan import AnyPlan
from tuning.report.summary import describe_sweep
from tuning.running.control import Control
from tuning.running.side_processes import (
    ProcessLostError,
    SideProcesses,
    in_background,
    usable_cores,
)
from tuning.storage.store import Store
from tuning.tracking import records
from tuning.tracking.connection import FAULTS
from tuning.tracking.experiment import Experiment
from tuning.tracking.retries import backoff
from tuning.tracking.writer import Entry, Logged, RunWriter, connect

log = logging.getLogger("nnag")
T = TypeVar("T")
_OUTAGE_SECONDS = 600  # that a finished sweep waits for MLflow
_REFUSAL_SECONDS = 15  # a proxy may refuse for a moment, while MLflow restarts behind it
_CANCEL_SECONDS = 5
_LATE_SECONDS = 5  # that a request may still take to arrive, after its sender has given it up
_STATUS_SECONDS = 3
_ROUND_SECONDS = 0.25  # each round costs the driver a few queries, however many trials it moves
_QUEUED = 32  # more than the writers get through in a round
_QUIET_SECONDS = 5  # without progress, before the user is told of a fault that may yet pass
# Enough to hide a distant server's delay. With 15 at once, one of its processes runs out of
# database connections and stalls for 30 s.
_RUNS_ON_THEIR_WAY = 12
_WRITERS_TO_ONE_FILE = 3  # more would only wait for SQLite's lock
MANY_TRIALS = 150  # worth a writer's own process, whose start costs as much as writing 50
_MOST_BYTES_SENT = 2**28  # of winners' weights, which the driver holds until they have arrived
_FINAL_FILES = {Stage.CONFIRM: FileKind.TRACE, Stage.TEST: FileKind.WEIGHTS}


def writers_for(
    experiment: Experiment, locations: Locations, trials: int, processes: int | None
) -> SideProcesses[Entry, Logged]:
    """Return the writers for so many trials. `processes` is the user's setting, if there is one."""
    is_server = experiment.tracking.is_server
    if processes is None:
        usual = 1 if is_server else min(max(usable_cores() // 2, 1), _WRITERS_TO_ONE_FILE)
        processes = usual if trials >= MANY_TRIALS else 0
    # Without the store's address, which may hold a password, and which no writer needs.
    mlflow = Locations(locations.workspace, tracking_uri=locations.tracking_uri)
    prepare = partial(connect, mlflow, experiment.name)
    threads = _RUNS_ON_THEIR_WAY if is_server else 1
    return SideProcesses(RunWriter(experiment).write, prepare, processes, threads)


class Publisher:
    """Copies trials to MLflow within a `with` block, and waits out its outages."""

    def __init__(
        self,
        store: Store,
        experiment: Experiment,
        writers: SideProcesses[Entry, Logged],
        plan: AnyPlan,
        control: Control,
        owner: str,
    ) -> None:
        self._store, self.experiment, self._control = store, experiment, control
        self._name, self._plan, self._owner = plan.name, plan, owner
        self._searched = {
            (label, space.label): list(space.searched)
            for label, task in plan.tasks.items()
            for space in task.spaces
        }
        self._writers = writers
        self._logged: dict[int, Logged] | None = None  # by trial; None until compared with MLflow
        self._sent: dict[Future[Logged], Entry] = {}  # at most one for each run
        self._winners: list[Trial] = []
        self._amended: dict[int, Trial] = {}  # by number, until their runs show it
        self._last_given_up: float | None = None  # a request that may yet make a second run
        self._failures = 0  # in a row
        self._fault: MlflowError | None = None  # one that the user has been told of
        self._progressed, self._status_written = time.monotonic(), 0.0
        self._finishing, self._closed = threading.Event(), threading.Event()
        self._thread = threading.Thread(target=self._work, name="publisher", daemon=True)

    def __enter__(self) -> Self:
        self._writers.start()
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._closed.set()
        self._finishing.set()
        self._thread.join(_CANCEL_SECONDS)
        self._writers.close()

    def catch_up(self, winners: Iterable[Trial]) -> None:
        """Wait until MLflow has everything, and the winners' curves in full.

        After a cancel, wait only a moment.
        """
        self._winners = list(winners)
        self._writers.add_the_driver()  # which has no trials left to serve
        self._finishing.set()
        self._progressed, deadline = time.monotonic(), math.inf
        while self._thread.is_alive() and time.monotonic() < deadline:
            self._thread.join(0.05)
            if self._control.cancelling:
                deadline = min(deadline, time.monotonic() + _CANCEL_SECONDS)
            elif self._out_of_patience():
                raise self._given_up()

    def patiently(self, work: Callable[[], T]) -> T:
        """Do one of the driver's own last writes, after `catch_up`, and again after a fault."""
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
        is_refused = self._fault and not self._fault.outage
        patience = _REFUSAL_SECONDS if is_refused else _OUTAGE_SECONDS
        return time.monotonic() - self._progressed > patience

    def _given_up(self) -> MlflowError:
        # Without a fault, MLflow's client is sleeping through a Retry-After.
        fault = self._fault or MlflowError("MLflow has asked for a long pause.", outage=True)
        advice = "The results are stored: the same command logs them."
        return MlflowError(f"{fault} {advice}", outage=fault.outage)

    def _note(self, error: BaseException) -> None:
        fault = self.experiment.tracking.explain(error)
        if isinstance(fault, DiskFullError):
            raise fault from None
        self._failures += 1
        is_lasting = self._failures > 1 and time.monotonic() - self._progressed > _QUIET_SECONDS
        if not (is_lasting or self._fault or isinstance(fault, MlflowAwayError)):
            return  # an answer may have been lost, or a run deleted, which `_reconcile` finds out
        if not self._fault:
            log.warning(f"{fault} Trials go on and are stored; the log will catch up.")
        self._fault = fault

    def _work(self) -> None:
        try:
            while not self._closed.is_set():
                finishing = self._finishing.is_set()
                try:
                    busy = self._publish_some(finishing)
                except (*FAULTS, ProcessLostError) as error:
                    self._recover(error)
                    continue
                if busy:
                    continue
                if not finishing:
                    self._finishing.wait(_ROUND_SECONDS)
                elif self._last_given_up is not None:
                    self._closed.wait(self._last_given_up + _LATE_SECONDS - time.monotonic())
                    self._last_given_up = self._logged = None  # so look for such runs once more
                else:
                    return
            # What is on its way gets a moment to arrive, so that no run is left half written.
            self._collect(wait(self._sent, _CANCEL_SECONDS).done)
        except Exception as error:
            self._control.fail(error)

    def _recover(self, error: BaseException) -> None:
        """Let the writers come to rest, so that MLflow can be asked what has arrived."""
        if not (is_lost := isinstance(error, ProcessLostError)):
            self._note(error)
        while self._sent and not self._closed.is_set():
            self._collect(wait(self._sent, _ROUND_SECONDS).done)
        self._logged = None  # the call that failed may have created its run all the same
        if not is_lost:
            self._closed.wait(backoff(self._failures))

    def _publish_some(self, finishing: bool) -> bool:
        """Do one round, and return whether there was anything to log."""
        if self._store.sweep(self._name).owner != self._owner:
            raise TakenOverError(self._name)
        if self._logged is None:
            self._logged = self._reconcile()
        if time.monotonic() - self._status_written > _STATUS_SECONDS:
            if status := self._store.status(self._name):
                self.experiment.write_status(status)
            self._status_written = time.monotonic()
        self._send_corrections(self._logged)
        busy = self._send_changes(self._logged)
        if finishing and not busy:
            busy = self._send_winners(self._logged)
        ended = wait(self._sent, _ROUND_SECONDS, FIRST_EXCEPTION).done
        if errors := self._collect(ended):
            raise errors[0]
        # Only once all have arrived, or one that is always refused would pass for a new fault.
        if not (self._failures and self._sent):
            if self._fault:
                log.info("MLflow is back.")
            self._failures, self._fault, self._progressed = 0, None, time.monotonic()
        return busy

    def _send_changes(self, logged: dict[int, Logged]) -> bool:
        room = self._writers.at_once + _QUEUED - len(self._sent)
        if room <= 0 or (self._failures and self._sent):
            return True
        taken = {entry.trial.number for entry in self._sent.values()}
        changed = self._store.unlogged(self._name, room, besides=taken)
        # A winner's later stages share its run, so they go in turn.
        for trial in sorted(changed, key=lambda trial: list(Stage).index(trial.stage)):
            known = logged.get(trial.number)
            if known and known.run.lifecycle_stage != "active":  # the user deleted it
                self._store.mark(self._name, [trial], logged=True)
            elif trial.number not in taken and self._bytes_sent() < _MOST_BYTES_SENT:
                taken.add(trial.number)
                self._send(trial, known)
        return bool(changed or self._sent)

    def _send_corrections(self, logged: dict[int, Logged]) -> None:
        """Have the runs that MLflow already holds show what amendments have changed."""
        taken = {entry.trial.number for entry in self._sent.values()}
        for number in [number for number in self._amended if number in logged]:
            if len(self._sent) >= _QUEUED:
                return
            trial, known = self._amended[number], logged[number]
            if known.amendment == trial.amended["number"] or known.run.lifecycle_stage != "active":
                del self._amended[number]
            elif number not in taken:
                entry = Entry(trial, self._run_name(trial), known, {}, 0, None, correct=True)
                self._sent[in_background(partial(self._writers.run, entry))] = entry

    def _bytes_sent(self) -> int:
        return sum(len(entry.final_file or b"") for entry in self._sent.values())

    def _send_winners(self, logged: dict[int, Logged]) -> bool:
        for winner in self._winners:
            known = logged.get(winner.number)
            if known and known.thinned and known.run.lifecycle_stage == "active":
                self._send(winner, known, fill_in=True)
        return bool(self._sent)

    def _send(self, trial: Trial, known: Logged | None, *, fill_in: bool = False) -> None:
        file = partial(self._store.file, self._name, trial)
        final_kind = _FINAL_FILES.get(trial.stage)
        result = file(FileKind.TRACE, Stage.SEARCH)
        if trial.retired:  # its task may have changed, or be gone
            seeds, target, has_output = trial.amended["seeds"], trial.amended["target"], True
            tags = _tags_of_retired(result, target)
        else:
            plan = self._plan.tasks[trial.task]
            seeds, target = plan.spec.seeds, plan.spec.task.target
            has_output = plan.workload.keeps_output
            tags = records.sweep_tags(plan.workload.objective, plan.facts.known_smoothness, target)
        entry = Entry(
            trial,
            self._run_name(trial),
            known,
            tags,
            seeds,
            result=result,
            final_file=file(final_kind) if final_kind else None,
            fill_in=fill_in,
            target=target,
            output=file(FileKind.OUTPUT) if has_output else None,
        )
        self._sent[in_background(partial(self._writers.run, entry))] = entry

    def _run_name(self, trial: Trial) -> str:
        searched = [] if trial.retired else self._searched[trial.task, trial.label]
        shown = {name: trial.setting[name] for name in searched}
        return f"{trial.title} #{trial.number} {records.describe_setting(shown)}".strip()

    def _collect(self, ended: Iterable[Future[Logged]]) -> list[BaseException]:
        """Mark the trials that have arrived as logged, and return the others' errors."""
        arrived, errors = [], []
        for future in ended:
            entry, error = self._sent.pop(future), future.exception()
            if error:
                if not entry.logged:
                    self._last_given_up = time.monotonic()
                errors.append(error)
                continue
            if self._logged is not None:
                self._logged[entry.trial.number] = future.result()
            arrived.append(entry)
        if arrived:
            written = (entry.trial for entry in arrived if not entry.correct)
            self._store.mark(self._name, written, logged=True)
            self._progressed = time.monotonic()
        return errors

    def _reconcile(self) -> dict[int, Logged]:
        """Find each trial's run, and queue again what MLflow lacks."""
        if self._failures:  # the cause may be that the summary run was deleted
            self.experiment.tracking.require_answer()
            describe_sweep(self.experiment, self._plan, self._store)
        logged: dict[int, Logged] = {}
        found = list(self.experiment.trial_runs(deleted_too=True))
        found.sort(
            key=lambda run: (run.info.lifecycle_stage != "active", "verdict" not in run.data.tags)
        )
        for run in found:
            thinned = run.data.tags.get(records.CURVES) == records.THINNED
            known = Logged(run.info, None, thinned, int(run.data.tags.get(records.AMENDMENT, 0)))
            first = logged.setdefault(int(run.data.tags["trial"]), known)
            if first.run is not run.info and run.info.lifecycle_stage == "active":
                self.experiment.client.delete_run(run.info.run_id)
        stored = [*self._store.trials(self._name), *self._store.retired_trials(self._name)]
        searched = (trial for trial in stored if trial.stage is Stage.SEARCH)
        self._amended = {trial.number: trial for trial in searched if trial.amended}
        missing = [trial for trial in stored if trial.revision and trial.number not in logged]
        self._store.mark(self._name, missing, logged=False)
        return logged


def _tags_of_retired(content: bytes | None, target: float | None) -> dict[str, str]:
    """Return what `sweep_tags` gave for a trial's task, from the trial's own result."""
    if not content:
        return {}
    result = Result.from_bytes(content)
    smoothness = result.evidence.facts.known_smoothness if result.evidence else None
    return records.sweep_tags(result.objective, smoothness, target)
