"""When checkpoints are taken, written and deleted."""

import math
import threading

import pytest
import sqlalchemy as sql

from tests.support import wait_for
from tuning.core.errors import TakenOverError
from tuning.core.locations import Locations
from tuning.core.trials import Outcome, Stage, Trial, TrialState
from tuning.runners.runner import Pack
from tuning.running import execution
from tuning.running.checkpoints import CheckpointWriter
from tuning.running.control import Control
from tuning.running.trial_table import TrialTable
from tuning.storage.database import files
from tuning.storage.store import Store

FIRST, SECOND, THIRD = (Trial(number, "adam", {}) for number in range(3))


@pytest.fixture
def store(tmp_path, monkeypatch):
    monkeypatch.setattr("tuning.storage.store._PART_BYTES", 2)
    with Store(Locations(tmp_path)) as store:
        store.create("s", {}, {})
        store.update("s", {"owner": "me"})
        yield store


def stored(store):
    query = sql.select(files.c.number, files.c.kind).distinct()
    return set(store.database.transact(lambda connection: connection.execute(query).all()))


def checkpoint(store, trial):
    return store.file("s", trial, "checkpoint")


class Slow:
    """A checkpoint whose fetch lasts until the test lets it end."""

    def __init__(self, content):
        self.content, self.begun, self.go = content, threading.Event(), threading.Event()

    def __call__(self):
        self.begun.set()
        assert self.go.wait(60)
        return self.content


def test_a_slow_store_gets_only_the_newest_and_each_trial_has_its_turn(store):
    slow, fetched = Slow(b"old"), []
    with CheckpointWriter(store, "s", "me", Control()) as writer:
        writer.offer(FIRST.key, slow)
        assert slow.begun.wait(60)
        for epoch in range(100):
            for trial in (SECOND, FIRST):
                content = f"{trial.number} at {epoch}".encode()
                writer.offer(trial.key, lambda c=content: fetched.append(c) or c)
        slow.go.set()
    assert fetched == [b"1 at 99", b"0 at 99"]
    assert [checkpoint(store, trial) for trial in (SECOND, FIRST)] == fetched


def test_nothing_is_written_for_a_trial_that_has_ended_and_a_lost_one_changes_nothing(store):
    slow = Slow(b"late")
    with CheckpointWriter(store, "s", "me", Control()) as writer:
        writer.offer(THIRD.key, lambda: b"kept")
        writer.finish(THIRD.key)
        assert checkpoint(store, THIRD) == b"kept"
        writer.offer(FIRST.key, slow)
        writer.offer(SECOND.key, lambda: b"waiting")
        writer.offer(THIRD.key, lambda: None)
        assert slow.begun.wait(60)
        writer.forget(FIRST.key)
        writer.forget(SECOND.key)
        slow.go.set()
    assert (stored(store), checkpoint(store, THIRD)) == ({(2, "checkpoint")}, b"kept")


def test_a_fault_of_the_writer_stops_the_sweep(store):
    control = Control()
    with CheckpointWriter(store, "s", "an earlier driver", control) as writer:
        writer.offer(FIRST.key, lambda: b"weights")
        wait_for(lambda: control.cancelling)
    assert (type(control.error), stored(store)) == (TakenOverError, set())


def test_the_old_checkpoint_is_whole_until_the_new_one_is(store):
    def writes(content):
        return store.checkpoint_writes("s", "me", FIRST.key, content)

    for write in writes(b"first one"):
        write()
    for write in writes(b"cut short by a kill")[:-1]:
        write()
        assert checkpoint(store, FIRST) == b"first one"
    for write in writes(b"third"):
        write()
        write()  # as when a commit's answer is lost
    assert checkpoint(store, FIRST) == b"third"
    store.save("s", "me", [], {FIRST.key: {"checkpoint": None}})
    assert stored(store) == set()


def test_a_checkpoint_goes_as_soon_as_nothing_needs_it(store):
    table = TrialTable(store, "s", "me")

    def end(number, state, error=None, stage=Stage.SEARCH):
        trial = Trial(number, "adam", {}, stage)
        running = {} if stage is Stage.TEST else {trial.key: {"checkpoint": b"weights"}}
        table.set_state([trial], TrialState.RUNNING, running)
        trial.state, trial.outcome = state, Outcome(error, curve=[error] if error else [])
        table.record([trial], {})
        return {number for number, _ in stored(store)}

    assert (
        end(0, TrialState.FAILED)
        == end(1, TrialState.DIVERGED)
        == end(2, TrialState.PRUNED, 0.9)
        == set()
    )
    assert end(3, TrialState.COMPLETE, 0.3) == end(4, TrialState.COMPLETE, 0.4) == {3}
    assert end(5, TrialState.COMPLETE, 0.2) == end(5, TrialState.FAILED, stage=Stage.TEST) == {5}
    assert end(5, TrialState.COMPLETE, 0.25, Stage.CONFIRM) == {5}
    assert end(5, TrialState.COMPLETE, stage=Stage.TEST) == set()


@pytest.mark.slow
def test_the_file_shrinks_after_large_checkpoints(store, tmp_path, monkeypatch):
    monkeypatch.setattr("tuning.storage.store._PART_BYTES", 2**23)
    for _ in range(4):
        for write in store.checkpoint_writes("s", "me", FIRST.key, bytes(40_000_000)):
            write()
    assert (tmp_path / "sweeps.db").stat().st_size < 2.5 * 40_000_000
    store.save("s", "me", [], {FIRST.key: {"checkpoint": None}})
    store.database.shrink()
    assert (tmp_path / "sweeps.db").stat().st_size < 1_000_000


@pytest.mark.parametrize(
    ("size", "seconds", "pause_at", "due"),
    [
        (1e3, None, math.inf, [12, 24, 36, 48, 60]),
        (1e8, None, math.inf, [12, 40]),
        (2e8, 30, math.inf, [32]),
        (2e8, 3600, 50, [52, 56, 60]),
    ],
)
def test_checkpoints_come_by_elapsed_time(monkeypatch, size, seconds, pause_at, due):
    class Clock:
        now = 0
        time = monotonic = classmethod(lambda cls: cls.now)

    monkeypatch.setattr(execution, "time", Clock)
    timer, taken = (
        execution.CheckpointTimer(Pack("sgd", [], None, None, seconds, pause_at)),
        [],
    )
    for Clock.now in range(4, 61, 4):
        if timer.is_due(size):
            taken.append(Clock.now)
    assert taken == due
