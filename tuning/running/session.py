"""One run of a sweep from start to end: what `nnag run`, a submitted job and `run_sweep` share."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, TypeVar

from nnag.errors import InputError, counted
from tuning.core.endings import Attempt, End, EndReason
from tuning.core.errors import DiskFullError, SweepError, is_disk_full
from tuning.core.locations import Locations
from tuning.core.status import Status
from tuning.core.trials import Stage, TrialState
from tuning.planning.definition import definition_of
from tuning.planning.plan import Plan
from tuning.results.verdicts import count_audits
from tuning.running.checkpoints import CheckpointWriter
from tuning.running.control import AbandonedError, Control
from tuning.running.driver import Driver
from tuning.running.lazy_publisher import LazyPublisher, writers_asked_for
from tuning.running.lease import leased
from tuning.running.planner.planner import Planner
from tuning.running.pool import Pool
from tuning.running.progress import logging_to_console, logging_to_file, progress
from tuning.running.proposing import Fitters
from tuning.running.resuming import as_stored, document_of, register
from tuning.running.runtime import ray_runtime
from tuning.running.scheduler import Scheduler
from tuning.running.trial_table import TrialTable
from tuning.storage.attempts import end_attempt, latest_attempt, save_attempt
from tuning.storage.store import Store
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.stored import as_stored_sweep

if TYPE_CHECKING:  # they load MLflow, which the first trials do not wait for
    from tuning.results.comparison import Comparison
    from tuning.results.reading import Results
    from tuning.running.publisher import Publisher
    from tuning.tracking.experiment import Experiment

T = TypeVar("T")
OnStart = Callable[["Experiment"], None]
log = logging.getLogger("nnag")


@dataclass(frozen=True)
class Ending:
    """How one run of a sweep ended."""

    status: Status
    interrupted: bool  # by a signal
    results: "Results | None" = None  # None after a cancel, which does not wait for them
    comparison: "Comparison | None" = None
    experiment_id: str = ""  # in MLflow

    def as_json(self) -> dict[str, object]:
        """What `run --json` prints."""
        return asdict(self.status) | {
            "verdicts": self.results.verdict_counts() if self.results else {},
            "audits": count_audits(self.results.verdict_rows()) if self.results else {},
            "comparison": self.comparison.as_json() if self.comparison else None,
        }


def run(sweep: SweepFile, locations: Locations, until: float = math.inf) -> Ending:
    """Plan a sweep and run it. `until` is the Unix time at which to pause."""
    if locations.job_address:
        raise InputError(
            f"{locations.job_address} is the address of Ray's Jobs API. Use `nnag submit`, or "
            "unset RAY_ADDRESS to run here."
        )
    with Planner(locations, will_run=True, until=until) as planner:
        return run_plan(planner.plan(as_stored_sweep(sweep, locations)), locations, until=until)


def run_plan(
    plan: Plan,
    locations: Locations,
    on_start: OnStart | None = None,
    until: float = math.inf,
    *,
    restart: bool = False,
) -> Ending:
    """Run, resume or extend a planned sweep.

    `on_start` is called once the sweep is sure to run, with its MLflow experiment. A `restart`
    goes on with the last attempt's deadline and counts of crashes, which a user's command resets.
    """
    writers_asked_for()  # a bad value is refused before anything is stored
    name, control = plan.spec.name, Control()
    try:
        with contextlib.ExitStack() as stack:
            stack.enter_context(logging_to_console())
            store = stack.enter_context(Store(locations))
            plan = as_stored(store, plan)
            retry_failed = register(store, plan)
            attempt = Attempt(1, until if until < math.inf else None, None)
            if restart:
                before = latest_attempt(store, name)
                attempt = Attempt(before.number + 1, before.deadline, None)
            owner = stack.enter_context(leased(store, name, control))
            save_attempt(store, name, owner, attempt)
            stack.enter_context(logging_to_file(locations.log_file(name)))
            stack.enter_context(control.listening())
            store.database.keep_waiting = lambda: not control.cancelling
            replace(locations, address=None).remember(name)
            for note in plan.workload.remarks.notes + plan.remarks.notes:
                log.info(note)
            if beginning := plan.workload.begin():
                log.info(beginning)
            for warning in plan.warnings:
                log.warning(warning)
            session = _Session(plan, locations, store, owner, control, attempt)
            try:
                return session.run(retry_failed, on_start)
            except AbandonedError:
                return session.end_without_mlflow()
            except (InputError, SweepError) as error:
                store.database.keep_waiting = lambda: False
                is_asked_for = control.draining and not control.error  # so it must stay stopped
                reason = EndReason.STOP_REQUESTED if is_asked_for else EndReason.of(error)
                with contextlib.suppress(SweepError):
                    end_attempt(store, name, owner, End(reason, str(error)))
                raise
    except OSError as error:
        if is_disk_full(error):
            raise DiskFullError(str(error.filename or locations.workspace)) from None
        raise


@contextlib.contextmanager
def open_pool(plan: Plan, address: str | None, control: Control) -> Iterator[Pool]:
    """Give the workers of the Ray cluster at `address`, or of a private one on this machine."""
    with ray_runtime(address, keep_trying=lambda: not control.draining) as private:
        from tuning.running.ray_pool import RayPool

        control.listen()  # Ray has taken the signals
        yield RayPool(plan, private=private)


@dataclass(frozen=True)
class _Session:
    plan: Plan
    locations: Locations
    store: Store
    owner: str
    control: Control
    attempt: Attempt

    def run(self, retry_failed: bool, on_start: OnStart | None) -> Ending:
        plan, store, name = self.plan, self.store, self.plan.spec.name
        table = TrialTable(store, name, self.owner)
        if retry_failed:
            table.retry_failures()
        table.requeue(forgive_crashes=self.attempt.number == 1)
        fitters = Fitters()
        scheduler = Scheduler(plan, table, fitters)
        row = {"definition": definition_of(plan), "document": document_of(plan)}
        store.update(name, row | {"planned": scheduler.planned})
        done = table.counts.total()
        log.info(
            f"{name}: {counted(scheduler.planned, 'trial')}"
            + (f", {done} done already." if done else ".")
        )

        with (
            fitters,
            LazyPublisher(plan, self.locations, store, self.control, self.owner) as lazy_publisher,
        ):
            # A server may refuse the sweep, and that should be known before any trial is run.
            if self.locations.tracking_uri or on_start:
                self._with_mlflow(lazy_publisher.publisher)
            announce = (
                partial(on_start, lazy_publisher.publisher().experiment) if on_start else _nothing
            )
            end = End(EndReason.FINISHED)
            if scheduler.has_work:
                end = self._drive(table, scheduler, fitters, lazy_publisher, announce)
                self.control.listen()
            else:
                announce()
            self._report_search(scheduler, table)
            store.update(name, {"planned": scheduler.planned}, owner=self.owner)
            ending = self._with_mlflow(partial(self._end, lazy_publisher.publisher(), table, end))
        log.debug(f"{name}: {ending.status.state}. {ending.status.message}".strip())
        return ending

    def end_without_mlflow(self) -> Ending:
        """Store the end of a run that was cancelled while MLflow kept it waiting."""
        name = self.plan.spec.name
        message = (
            "Cancelled while waiting for MLflow. Finished trials are stored: run the same command "
            "again to go on."
        )
        end_attempt(self.store, name, self.owner, End(EndReason.STOP_REQUESTED, message))
        status = self.store.status(name)
        assert status
        return Ending(status, self.control.signalled)

    def _with_mlflow(self, work: Callable[[], T]) -> T:
        """Do work with MLflow, whose client sleeps through any pause that a server asks for."""
        return self.control.unless_cancelled(work) if self.locations.mlflow_server else work()

    def _drive(
        self,
        table: TrialTable,
        scheduler: Scheduler,
        fitters: Fitters,
        lazy_publisher: LazyPublisher,
        announce: Callable[[], None],
    ) -> End:
        with contextlib.ExitStack() as stack:
            enter, control = stack.enter_context, self.control
            pool = enter(open_pool(self.plan, self.locations.address, control))
            announce()
            writer = enter(CheckpointWriter(self.store, self.plan.spec.name, self.owner, control))
            show_progress = enter(progress(table, lambda: scheduler.planned))

            def on_change() -> None:
                show_progress()
                lazy_publisher.begin_when_due(table.counts.total())

            control.until = self._deadline()
            return Driver(self.plan, table, scheduler, pool, writer, control).run(on_change)

    def _deadline(self) -> float:
        """Work out and store when to pause. `limits.time` counts from when workers are there."""
        limit = time.time() + (self.plan.spec.limits.time or math.inf)
        deadline = min(self.attempt.deadline or math.inf, limit)
        if deadline < math.inf:
            attempt = replace(self.attempt, deadline=deadline)
            save_attempt(self.store, self.plan.spec.name, self.owner, attempt)
        return deadline

    def _end(self, publisher: "Publisher", table: TrialTable, end: End) -> Ending:
        """Finish the log in MLflow, publish the answer, and store why the run has ended."""
        from tuning.report.pictures.attaching import attach_pictures
        from tuning.report.summary import close_summary, publish_summary
        from tuning.tracking.connection import FAULTS

        store, name, experiment = self.store, self.plan.spec.name, publisher.experiment
        publisher.catch_up(table.winners.values())
        if self.control.error:
            raise self.control.error
        if self.control.cancelling and end.reason is EndReason.FINISHED:
            message = "Every trial is stored. Run the same command again for the log and report."
            end = End(EndReason.STOP_REQUESTED, message)
        status = store.status(name)
        assert status
        status = replace(status, state=end.reason.state, message=end.message)
        results = comparison = None
        if self.control.cancelling:
            with contextlib.suppress(*FAULTS):
                close_summary(experiment, status)
        else:
            results, comparison = publisher.patiently(lambda: publish_summary(experiment, status))
            cache = self.locations.workspace / "cache"
            attach_pictures(comparison, cache, lambda: not self.control.cancelling, experiment)
            store.database.shrink()
        end_attempt(store, name, self.owner, end)
        return Ending(status, self.control.signalled, results, comparison, experiment.id)

    def _report_search(self, scheduler: Scheduler, table: TrialTable) -> None:
        for space in self.plan.spaces:
            proposers = [each for each in scheduler.proposers.values() if each.space is space]
            if refused := sum(each.refused for each in proposers):
                log.info(f"{space.label}: {refused} settings outside the theorem were refused.")
            if (found := min(each.wanted for each in proposers)) < self.plan.trials_for(space):
                log.warning(f"{space.label}: only {found} usable settings were found.")
        for trial in table.trials.values():
            if trial.stage is not Stage.SEARCH and trial.state is TrialState.FAILED:
                log.warning(f"The {trial.stage} step for {trial.label} failed. A rerun retries it.")


def _nothing() -> None:
    pass
