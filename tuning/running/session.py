"""One run of a sweep from start to end: what `nnag run`, a submitted job and `run_sweep` share."""

import contextlib
import logging
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple, TypeVar

from nnag.errors import InputError, counted
from tuning.core.endings import Attempt, End, EndReason
from tuning.core.errors import DiskFullError, SweepError, is_disk_full
from tuning.core.locations import Locations
from tuning.core.sharing import Tuning
from tuning.core.status import Status, SweepState
from tuning.core.trials import Stage, TrialState
from tuning.planning.definition import definition_of
from tuning.planning.plan import AnyPlan, MultiTaskPlan, Plan
from tuning.planning.scaling import notes_on_sharing
from tuning.results.verdicts import count_audits
from tuning.running.amending import amendment_of, as_amended, store_amendment
from tuning.running.amendment import Amendment
from tuning.running.checkpoints import CheckpointWriter
from tuning.running.control import AbandonedError, Control
from tuning.running.driver import Driver
from tuning.running.lazy_publisher import LazyPublisher, writers_asked_for
from tuning.running.lease import leased
from tuning.running.planner.planner import Planner
from tuning.running.pool import Pool
from tuning.running.progress import logging_to_console, logging_to_file, progress
from tuning.running.proposing import Fitters
from tuning.running.resuming import as_stored, document_of, register, row_of
from tuning.running.runtime import ray_runtime
from tuning.running.scheduler import Scheduler
from tuning.running.shared_search import followers_by_task
from tuning.running.task_driver import TaskDriver
from tuning.running.trial_table import TrialTable, tables_by_task
from tuning.storage.attempts import end_attempt, latest_attempt, save_attempt
from tuning.storage.store import Store
from tuning.sweepfile.loading import AnySweepFile
from tuning.sweepfile.stored import as_stored_sweep

if TYPE_CHECKING:  # they load MLflow, which the first trials do not wait for
    from tuning.results.multi_task import AnyResults
    from tuning.results.overall import AnyComparison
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
    results: "AnyResults | None" = None  # None after a cancel, which does not wait for them
    comparison: "AnyComparison | None" = None
    experiment_id: str = ""  # in MLflow

    def as_json(self) -> dict[str, object]:
        """What `run --json` prints."""
        return asdict(self.status) | {
            "verdicts": self.results.verdict_counts() if self.results else {},
            "audits": count_audits(self.results.verdict_rows()) if self.results else {},
            "comparison": self.comparison.as_json() if self.comparison else None,
        }


def run(
    sweep: AnySweepFile, locations: Locations, until: float = math.inf, *, amend: bool = False
) -> Ending:
    """Plan a sweep and run it. `until` is the Unix time at which to pause."""
    if locations.job_address:
        raise InputError(
            f"{locations.job_address} is the address of Ray's Jobs API. Use `nnag submit`, or "
            "unset RAY_ADDRESS to run here."
        )
    with Planner(locations, will_run=True, until=until) as planner:
        plan = planner.plan(as_stored_sweep(sweep, locations))
        return run_plan(plan, locations, until=until, amend=amend)


def run_plan(
    plan: AnyPlan,
    locations: Locations,
    on_start: OnStart | None = None,
    until: float = math.inf,
    *,
    restart: bool = False,
    amend: bool = False,
    on_amendment: Callable[[Amendment], None] = lambda _: None,
) -> Ending:
    """Run, resume or extend a planned sweep.

    `on_start` is called once the sweep is sure to run, with its MLflow experiment. A `restart`
    goes on with the last attempt's deadline and counts of crashes, which a user's command resets.
    With `amend` the plan may differ from the stored sweep, and `on_amendment` then hears how.
    """
    writers_asked_for()  # a bad value is refused before anything is stored
    name, control = plan.name, Control()
    try:
        with contextlib.ExitStack() as stack:
            stack.enter_context(logging_to_console())
            store = stack.enter_context(Store(locations))
            # What is refused is refused before the lease, which changes the sweep's state.
            if amend:
                store.create(name, definition_of(plan), document_of(plan))
                as_amended(store, plan)
            else:
                plan = as_stored(store, plan)
                register(store, plan)
            has_failed = store.sweep(name).state is SweepState.FAILED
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
            amendment = None
            if amend:
                plan, amendment = amendment_of(store, plan, will_retry=has_failed)
            if amendment:
                log.info("\n".join(amendment.lines()))
                store_amendment(store, owner, amendment)
                on_amendment(amendment)
            # Again, since another driver may have amended the sweep before this one had the lease.
            retry_failed = register(store, plan) or has_failed
            _begin(plan)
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


def _begin(plan: AnyPlan) -> None:
    """Tell the user what planning has found, and make what the trials need in the workspace."""
    if isinstance(plan, MultiTaskPlan):
        for note in filter(None, [plan.file.note, *notes_on_sharing(plan)]):
            log.info(note)
    for task in plan.tasks.values():
        notes = [*task.workload.remarks.notes, *task.remarks.notes, task.workload.begin()]
        for note in filter(None, notes):
            log.info(task.about(note))
    for warning in plan.warnings:
        log.warning(warning)


@contextlib.contextmanager
def open_pools(plans: list[Plan], address: str | None, control: Control) -> Iterator[list[Pool]]:
    """Give each task the workers of the Ray cluster at `address`, or of a private one."""
    with ray_runtime(address, keep_trying=lambda: not control.draining) as private:
        from tuning.running.ray_pool import RayPool

        control.listen()  # Ray has taken the signals
        has_other_code = len({plan.code.digest for plan in plans if plan.code}) > 1
        yield [RayPool(plan, private=private, shares_workers=has_other_code) for plan in plans]


class _Task(NamedTuple):
    plan: Plan
    table: TrialTable
    scheduler: Scheduler


def _planned(tasks: list[_Task]) -> int:
    return sum(task.scheduler.planned for task in tasks)


def _done(tasks: list[_Task]) -> int:
    return sum(task.table.counts.total() for task in tasks)


@dataclass(frozen=True)
class _Session:
    plan: AnyPlan
    locations: Locations
    store: Store
    owner: str
    control: Control
    attempt: Attempt

    def run(self, retry_failed: bool, on_start: OnStart | None) -> Ending:
        plan, store, name = self.plan, self.store, self.plan.name
        fitters = Fitters()
        tasks = self._tasks(fitters, retry_failed)
        row = row_of(plan, store.sweep(name).amendments)
        store.update(name, row | {"planned": _planned(tasks)}, owner=self.owner)
        log.info(
            f"{name}: {counted(_planned(tasks), 'trial')}"
            + (f" on {len(tasks)} tasks" if len(tasks) > 1 else "")
            + (f", {done} done already." if (done := _done(tasks)) else ".")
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
            if any(task.scheduler.has_work for task in tasks):
                end = self._drive(tasks, lazy_publisher, announce)
                self.control.listen()
            else:
                announce()
            for task in tasks:
                _report_search(task)
            store.update(name, {"planned": _planned(tasks)}, owner=self.owner)
            ending = self._with_mlflow(partial(self._end, lazy_publisher.publisher(), tasks, end))
        log.debug(f"{name}: {ending.status.state}. {ending.status.message}".strip())
        return ending

    def end_without_mlflow(self) -> Ending:
        """Store the end of a run that was cancelled while MLflow kept it waiting."""
        name = self.plan.name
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

    def _tasks(self, fitters: Fitters, retry_failed: bool) -> list[_Task]:
        """Read each task's trials from the store, and go on with its searches."""
        plan = self.plan
        tables = tables_by_task(self.store, plan.name, self.owner, plan.tasks)
        for table in tables.values():
            if retry_failed:
                table.retry_failures()
            table.requeue(forgive_crashes=self.attempt.number == 1)
        shared = {}
        if isinstance(plan, MultiTaskPlan) and plan.file.tuning is Tuning.SHARED:
            shared = followers_by_task(plan, tables)
        return [
            _Task(task, tables[label], Scheduler(task, tables[label], fitters, shared.get(label)))
            for label, task in plan.tasks.items()
        ]

    def _drive(
        self, tasks: list[_Task], lazy_publisher: LazyPublisher, announce: Callable[[], None]
    ) -> End:
        unfinished = [task for task in tasks if not task.scheduler.is_done]
        with contextlib.ExitStack() as stack:
            enter, control = stack.enter_context, self.control
            plans = [task.plan for task in unfinished]
            pools = enter(open_pools(plans, self.locations.address, control))
            announce()
            writer = enter(CheckpointWriter(self.store, self.plan.name, self.owner, control))
            tables = [task.table for task in tasks]
            show_progress = enter(progress(tables, partial(_planned, tasks)))

            def on_change() -> None:
                show_progress()
                lazy_publisher.begin_when_due(_done(tasks))

            control.until = self._deadline()
            pairs = zip(unfinished, pools, strict=True)
            drivers = [TaskDriver(*task, pool, writer, control) for task, pool in pairs]
            return Driver(drivers, control).run(on_change)

    def _deadline(self) -> float:
        """Work out and store when to pause. `limits.time` counts from when workers are there."""
        limits = next(iter(self.plan.tasks.values())).spec.limits
        limit = time.time() + (limits.time or math.inf)
        deadline = min(self.attempt.deadline or math.inf, limit)
        if deadline < math.inf:
            attempt = replace(self.attempt, deadline=deadline)
            save_attempt(self.store, self.plan.name, self.owner, attempt)
        return deadline

    def _end(self, publisher: "Publisher", tasks: list[_Task], end: End) -> Ending:
        """Finish the log in MLflow, publish the answer, and store why the run has ended."""
        from tuning.report.pictures.attaching import attach_pictures
        from tuning.report.summary import close_summary, publish_summary
        from tuning.tracking.connection import FAULTS

        store, name, experiment = self.store, self.plan.name, publisher.experiment
        publisher.catch_up(winner for task in tasks for winner in task.scheduler.winners())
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


def _report_search(task: _Task) -> None:
    plan = task.plan
    for space in plan.spaces:
        proposers = [each for each in task.scheduler.proposers.values() if each.space is space]
        who = plan.about(space.label)
        if refused := sum(each.refused for each in proposers):
            log.info(f"{who}: {refused} settings outside the theorem were refused.")
        if (found := min(each.wanted for each in proposers)) < plan.trials_for(space):
            log.warning(f"{who}: only {found} usable settings were found.")
    for trial in task.table.trials.values():
        if trial.stage is not Stage.SEARCH and trial.state is TrialState.FAILED:
            log.warning(f"The {trial.stage} step for {trial.title} failed. A rerun retries it.")


def _nothing() -> None:
    pass
