"""Why a sweep ended, its attempts and its deadline are stored, so a restart is a short loop."""

import contextlib
import errno
import signal
import sqlite3
import threading
import time

import pytest
import sqlalchemy
from mlflow.exceptions import MlflowException

from nnag.errors import InputError
from tests.in_process import SteppedPool, open_pools
from tests.proxy import Answer, proxy
from tests.support import assert_whole
from tuning.core.endings import Attempt, EndReason
from tuning.core.errors import DiskFullError, MlflowError, SweepError, is_disk_full
from tuning.core.locations import Locations
from tuning.core.status import StopRequest
from tuning.core.trials import Stage, Trial, TrialState
from tuning.running import session
from tuning.running.control import AbandonedError
from tuning.running.side_processes import in_background
from tuning.running.trial_table import TrialTable
from tuning.storage.attempts import latest_attempt
from tuning.storage.store import Store

OUTAGE = MlflowError("It is away.", outage=True)
SWEEP = {"name": "s", "task": {"kind": "quadratic", "eigenvalues": [1]}, "trials": 2}
SWEEP |= {"methods": ["perturbed-gd"], "search": {"sampler": "random"}}


def attempt(locations):
    with Store(locations) as store:
        return latest_attempt(store, "s")


def use_workers(monkeypatch, worker):
    pool = contextlib.contextmanager(lambda *_: (yield [SteppedPool(worker, slots=1)]))
    monkeypatch.setattr(session, "open_pools", pool)


def raising(error):
    def worker(pack, context):
        yield {"just_started": True}
        raise error

    return worker


@pytest.mark.parametrize(
    ("error", "reason"),
    [
        (OUTAGE, EndReason.SERVICE_DOWN),
        (MlflowError("It refuses.", outage=False), EndReason.REFUSED),
        (InputError("No node fits."), EndReason.REFUSED),
        (DiskFullError("here"), EndReason.DISK_FULL),
    ],
)
@pytest.mark.slow
def test_each_fault_is_stored_with_its_own_reason(in_process, plan_of, monkeypatch, error, reason):
    use_workers(monkeypatch, raising(error))
    with pytest.raises(type(error)):
        session.run_plan(plan_of(**SWEEP), in_process)
    assert attempt(in_process) == Attempt(1, None, reason)
    assert reason.is_transient == (error is OUTAGE)
    with Store(in_process) as store:
        assert (store.status("s").state, store.status("s").message) == ("stopped", str(error))


@pytest.mark.slow
def test_a_short_loop_restarts_a_sweep_and_keeps_its_deadline(in_process, plan_of, monkeypatch):
    plan = plan_of(**SWEEP, limits={"time": "1h"})
    use_workers(monkeypatch, raising(OUTAGE))
    with pytest.raises(MlflowError):
        session.run_plan(plan, in_process)
    deadline = attempt(in_process).deadline
    assert deadline == pytest.approx(time.time() + 3600, abs=60)

    while (last := attempt(in_process)).end_reason.is_transient:
        if last.number == 2:
            monkeypatch.setattr(session, "open_pools", open_pools)
        with contextlib.suppress(SweepError):
            session.run_plan(plan, in_process, restart=True)
    assert last == Attempt(3, deadline, EndReason.FINISHED)
    assert_whole(in_process, "s", 2)


@pytest.mark.slow
def test_a_restart_past_the_deadline_stops_and_a_users_command_goes_on(in_process, plan_of):
    plan = plan_of(**SWEEP)
    session.run_plan(plan, in_process, until=5.0)
    session.run_plan(plan, in_process, restart=True)
    assert attempt(in_process) == Attempt(2, 5.0, EndReason.TIME_LIMIT)
    session.run_plan(plan, in_process)
    assert attempt(in_process) == Attempt(1, None, EndReason.FINISHED)


@pytest.mark.parametrize(("restart", "crashes"), [(True, 3), (False, 5)])
@pytest.mark.slow
def test_only_a_restart_remembers_a_trials_crashes(
    in_process, plan_of, monkeypatch, restart, crashes
):
    events = iter([{"crash": "it died"}] * 2 + [None] + [{"crash": "it died"}] * 9)
    seen = []

    def worker(pack, context):
        if not (event := next(events)):
            raise OUTAGE
        seen.append(event)
        yield event

    use_workers(monkeypatch, worker)
    plan = plan_of(**SWEEP | {"trials": 1})
    with pytest.raises(MlflowError):
        session.run_plan(plan, in_process)
    session.run_plan(plan, in_process, restart=restart)
    assert (len(seen), attempt(in_process).end_reason) == (crashes, EndReason.TRIALS_FAILED)


@pytest.mark.parametrize(
    ("row", "reason"),
    [
        ({}, EndReason.DRIVER_LOST),
        ({"request": StopRequest.DRAIN}, EndReason.STOP_REQUESTED),
        ({"state": "stopped"}, EndReason.STOP_REQUESTED),
        ({"state": "finished"}, EndReason.FINISHED),
    ],
)
def test_a_store_without_attempts_still_gives_a_reason(tmp_path, row, reason):
    with Store(Locations(tmp_path)) as store:
        store.create("s", {}, {})
        store.update("s", {"planned": 1} | row)
        store.database.transact(lambda link: link.exec_driver_sql("DROP TABLE nnag_attempts"))
    assert attempt(Locations(tmp_path)) == Attempt(1, None, reason)


def test_a_full_disk_is_known_by_its_code_and_not_by_its_words():
    engine = sqlalchemy.create_engine("sqlite://")
    with engine.connect() as connection:
        connection.exec_driver_sql("PRAGMA max_page_count = 1")
        with pytest.raises(sqlalchemy.exc.OperationalError) as full:
            connection.exec_driver_sql("CREATE TABLE t (x)")
    engine.dispose()
    assert is_disk_full(full.value)
    assert is_disk_full(OSError(errno.EDQUOT, "Quota"))
    assert is_disk_full(MlflowException("The server says: No space left on device"))
    assert not is_disk_full(FileNotFoundError(errno.ENOENT, "No such file", "disk is full.csv"))
    assert not is_disk_full(sqlite3.OperationalError("no such table: DiskFull"))


@pytest.mark.slow
def test_a_cancel_ends_a_long_pause_that_mlflow_asks_for(plan_of, tmp_path, monkeypatch):
    def busy_after_the_probe(seen):
        if len(server.requests) <= 1:
            return Answer(200, body=b"{}")
        signal.raise_signal(signal.SIGTERM)
        return Answer(429, {"Retry-After": "3600"})

    monkeypatch.setattr("tuning.running.control._CANCEL_SECONDS", 0.1)
    with proxy(busy_after_the_probe) as server:
        locations = Locations(tmp_path / ".nnag", tracking_uri=server.url)
        ending = session.run_plan(plan_of(**SWEEP), locations)
    assert (ending.interrupted, ending.status.state) == (True, "stopped")
    assert "Cancelled while waiting for MLflow" in ending.status.message
    assert attempt(locations).end_reason is EndReason.STOP_REQUESTED


@pytest.mark.slow
def test_work_that_a_cancel_left_behind_sends_nothing_more(plan_of, tmp_path, monkeypatch):
    returned, left_behind = threading.Event(), []

    def answer_after_the_cancel(seen):
        signal.raise_signal(signal.SIGTERM)
        returned.wait(60)
        return Answer(200, body=b"{}")

    def watched(work):
        left_behind.append(in_background(work))
        return left_behind[-1]

    monkeypatch.setattr("tuning.running.control._CANCEL_SECONDS", 0.1)
    monkeypatch.setattr("tuning.running.control.in_background", watched)
    with proxy(answer_after_the_cancel) as server:
        session.run_plan(plan_of(**SWEEP), Locations(tmp_path / ".nnag", tracking_uri=server.url))
        returned.set()
        assert isinstance(left_behind[0].exception(60), AbandonedError)
    assert len(server.requests) == 1


def test_a_bad_number_of_writers_stores_nothing(plan_of, tmp_path, monkeypatch):
    monkeypatch.setenv("NNAG_WRITERS", "-1")
    with pytest.raises(InputError, match="NNAG_WRITERS"):
        session.run_plan(plan_of(**SWEEP), Locations(tmp_path))
    assert Store.existing(Locations(tmp_path)) is None


def test_a_users_command_gives_a_failed_confirmation_all_its_attempts_again(tmp_path):
    with Store(Locations(tmp_path)) as store:
        store.create("s", {}, {})
        store.save(
            "s", None, [Trial(0, "sgd", {}, Stage.CONFIRM, TrialState.FAILED, crashes=3)], {}
        )
        table = TrialTable(store, "s", None)
        table.requeue(forgive_crashes=True)
    assert [(trial.state, trial.crashes) for trial in table.trials.values()] == [("failed", 0)]
