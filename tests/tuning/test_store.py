import json
import sqlite3
import threading
import time
from contextlib import closing

import pytest

from nnag.errors import InputError
from tuning import owners
from tuning.errors import SweepError, redacted
from tuning.places import Places
from tuning.running.control import Control
from tuning.running.lease import leased
from tuning.running.ledger import Ledger
from tuning.store import Store
from tuning.trials import Outcome, State, Trial

ELSEWHERE = json.dumps(["another-host pid:[1]", 7, 0.0, "x"])


@pytest.fixture
def store(tmp_path):
    with Store(Places(tmp_path)) as store:
        store.create("s", {}, {})
        yield store


def test_a_silent_driver_on_another_machine_loses_its_lease_and_its_right_to_write(store):
    store.update("s", {"owner": ELSEWHERE, "heartbeat": time.time() - owners.LEASE_SECONDS - 1})
    assert store.status("s").state == "interrupted"
    with leased(store, "s", Control()):
        assert store.status("s").state == "running"
        with pytest.raises(SweepError, match="taken over"):
            store.save("s", ELSEWHERE, [Trial(0, "sgd", {})], {})
    assert store.trials("s") == []


def test_a_beating_driver_keeps_its_lease_even_with_a_wrong_clock(store):
    store.update("s", {"owner": ELSEWHERE, "heartbeat": 1.0})
    beat = threading.Timer(0.5, store.update, ["s", {"heartbeat": 2.0}])
    beat.start()
    with (
        pytest.raises(SweepError, match=r"already running \(process 7 on another-host\)"),
        leased(store, "s", Control()),
    ):
        pytest.fail("the lease was given twice")
    beat.join()


def test_only_winners_and_unfinished_trials_keep_a_checkpoint(store):
    with leased(store, "s", Control()) as owner:
        ledger = Ledger(store, "s", owner)
        trials = [Trial(number, "adam", {}) for number in range(4)]
        ledger.set_state(trials, State.RUNNING)
        for trial, state, error in zip(
            trials, [*[State.COMPLETE] * 3, State.RUNNING], (0.3, 0.1, 0.2, 0.0), strict=True
        ):
            trial.state, trial.outcome = state, Outcome(error, curve=[error])
            ledger.record([trial], {trial.key: {"checkpoint": b"weights"}})
    assert [bool(ledger.checkpoint(trial)) for trial in trials] == [False, True, False, True]


def test_a_trial_that_changes_while_it_is_logged_is_logged_again(store):
    with leased(store, "s", Control()) as owner:
        store.save("s", owner, [Trial(0, "adam", {}, revision=1)], {})
        being_logged = store.unlogged("s", 9)
        store.save("s", owner, [Trial(0, "adam", {}, revision=2)], {})
    store.mark("s", being_logged, logged=True)
    assert [trial.revision for trial in store.unlogged("s", 9)] == [2]


def test_a_lease_that_a_living_process_could_not_release_runs_out(store):
    store.update("s", {"owner": owners.new_owner(), "heartbeat": 1.0})
    assert store.status("s").state == "interrupted"
    with leased(store, "s", Control()) as owner:
        assert store.sweep("s").owner == owner


def test_a_large_file_is_stored_in_parts_and_a_retried_failure_starts_afresh(store, monkeypatch):
    monkeypatch.setattr("tuning.store._PART_BYTES", 2)
    with leased(store, "s", Control()) as owner:
        ledger, trial = Ledger(store, "s", owner), Trial(0, "adam", {})
        for content in (bytes(range(99)), b"abc"):
            ledger.set_state([trial], State.RUNNING, {trial.key: {"checkpoint": content}})
            assert ledger.checkpoint(trial) == content
        trial.state = State.FAILED
        ledger.record([trial], {})
        ledger.retry_failures()
        assert (ledger.checkpoint(trial), trial.state, ledger.counts.total()) == (
            None,
            "waiting",
            0,
        )


def test_a_newer_format_is_refused(store, tmp_path):
    with closing(sqlite3.connect(tmp_path / "sweeps.db")) as connection, connection:
        connection.execute("UPDATE nnag_format SET version = 2")
    with pytest.raises(InputError, match=r"format 2.*Upgrade nnag"):
        Store(Places(tmp_path))


def test_passwords_stay_out_of_messages():
    assert (
        redacted("at postgresql://me:p@ss@host/db?password=x&a=1")
        == "at postgresql://me:***@host/db?password=***&a=1"
    )
