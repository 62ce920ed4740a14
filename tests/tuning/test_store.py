import json
import math
import sqlite3
import threading
import time
from contextlib import closing

import pytest

from nnag.errors import InputError
from tuning.core.errors import SweepError, redacted
from tuning.core.locations import Locations
from tuning.core.trials import Outcome, Trial, TrialState
from tuning.running.control import Control
from tuning.running.lease import leased
from tuning.running.trial_table import TrialTable
from tuning.storage import owners
from tuning.storage.store import Store

ELSEWHERE = json.dumps(["another-host pid:[1]", 7, 0.0, "x"])


@pytest.fixture
def store(tmp_path):
    with Store(Locations(tmp_path)) as store:
        store.create("s", {}, {})
        yield store


@pytest.mark.slow
def test_a_silent_driver_on_another_machine_loses_its_lease_and_its_right_to_write(store):
    store.update("s", {"owner": ELSEWHERE, "heartbeat": time.time() - owners.LEASE_SECONDS - 1})
    assert store.status("s").state == "interrupted"
    with leased(store, "s", Control()):
        assert store.status("s").state == "running"
        with pytest.raises(SweepError, match="taken over"):
            store.save("s", ELSEWHERE, [Trial(0, "sgd", {})], {})
    assert store.trials("s") == []


@pytest.mark.slow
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
        table = TrialTable(store, "s", owner)
        trials = [Trial(number, "adam", {}) for number in range(4)]
        table.set_state(trials, TrialState.RUNNING)
        for trial, state, error in zip(
            trials,
            [*[TrialState.COMPLETE] * 3, TrialState.RUNNING],
            (0.3, 0.1, 0.2, 0.0),
            strict=True,
        ):
            trial.state, trial.outcome = state, Outcome(error, curve=[error])
            table.record([trial], {trial.key: {"checkpoint": b"weights"}})
    assert [bool(table.checkpoint(trial)) for trial in trials] == [False, True, False, True]


def test_a_trial_that_changes_while_it_is_logged_is_logged_again(store):
    with leased(store, "s", Control()) as owner:
        store.save("s", owner, [Trial(0, "adam", {}, revision=1)], {})
        being_logged = store.unlogged("s", 9)
        store.save("s", owner, [Trial(0, "adam", {}, revision=2)], {})
    store.mark("s", being_logged, logged=True)
    assert [trial.revision for trial in store.unlogged("s", 9)] == [2]


@pytest.mark.slow
def test_a_lease_that_a_living_process_could_not_release_runs_out(store):
    store.update("s", {"owner": owners.new_owner(), "heartbeat": 1.0})
    assert store.status("s").state == "interrupted"
    with leased(store, "s", Control()) as owner:
        assert store.sweep("s").owner == owner


def test_a_large_file_is_stored_in_parts_and_a_retried_failure_starts_afresh(store, monkeypatch):
    monkeypatch.setattr("tuning.storage.store._PART_BYTES", 2)
    with leased(store, "s", Control()) as owner:
        table, trial = TrialTable(store, "s", owner), Trial(0, "adam", {})
        for content in (bytes(range(99)), b"abc"):
            table.set_state([trial], TrialState.RUNNING, {trial.key: {"checkpoint": content}})
            assert table.checkpoint(trial) == content
        trial.state = TrialState.FAILED
        table.record([trial], {})
        table.retry_failures()
        assert (table.checkpoint(trial), trial.state, table.counts.total()) == (
            None,
            "waiting",
            0,
        )


def test_a_newer_format_is_refused(store, tmp_path):
    with closing(sqlite3.connect(tmp_path / "sweeps.db")) as connection, connection:
        connection.execute("UPDATE nnag_format SET version = 2")
    with pytest.raises(InputError, match=r"format 2.*Upgrade nnag"):
        Store(Locations(tmp_path))


def test_passwords_stay_out_of_messages():
    assert (
        redacted("at postgresql://me:p@ss@host/db?password=x&a=1")
        == "at postgresql://me:***@host/db?password=***&a=1"
    )


def test_an_undefined_score_and_a_tuple_of_words_come_back_as_they_were(store):
    outcome = Outcome(curve=[0.5, math.nan], shares=[0.5, 1.0], undefined=True)
    trial = Trial(0, "adam", {"training.no_decay": ("bias", "norm")}, outcome=outcome)
    with leased(store, "s", Control()) as owner:
        store.save("s", owner, [trial], {})
    assert repr(store.trials("s")) == repr([trial])
