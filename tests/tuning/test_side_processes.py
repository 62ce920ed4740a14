"""The pool that takes jobs off the driver, with real processes, and the setting that sizes it."""

import contextlib
import os
import subprocess
import sys
from concurrent.futures import CancelledError
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from tests.fixtures import side_jobs
from tests.support import ROOT, wait_for
from tuning import InputError
from tuning.core.errors import MlflowAwayError
from tuning.core.locations import Locations
from tuning.running import publisher
from tuning.running.lazy_publisher import LazyPublisher
from tuning.running.side_processes import ProcessLostError, SideProcesses, in_background


def pool_of(processes, prepare=side_jobs.prepare):
    return contextlib.closing(SideProcesses(side_jobs.work, prepare, processes, threads=2))


def at_once(pool, *jobs):
    return [in_background(partial(pool.run, job)) for job in jobs]


def test_without_processes_the_driver_does_the_jobs_until_the_pool_is_closed():
    with pool_of(0) as pool:
        assert pool.start() == []
        meeting = at_once(pool, "meets another", "meets another")
        assert [job.result() for job in meeting] == [os.getpid()] * 2
    with pytest.raises(CancelledError):
        pool.run("")


@pytest.mark.slow
def test_processes_share_the_jobs_pass_on_errors_and_leave_theirs_to_the_driver_when_lost():
    before = psutil.Process().children()
    with pool_of(2) as pool:
        assert pool.run("") == os.getpid()
        for ready in pool.start():
            ready.result(60)
        assert pool.start() == []
        pids = [job.result() for job in at_once(pool, *["meets another"] * 4)]
        assert sorted(map(pids.count, set(pids) - {os.getpid()})) == [2, 2]

        with pytest.raises(MlflowAwayError) as caught:
            pool.run("is away")
        assert caught.value.outage
        assert str(caught.value) == str(MlflowAwayError("the server"))
        with pytest.raises(RuntimeError, match=r"side_jobs\.py"):
            pool.run("raises what cannot be sent")

        for left in (set(pids), {os.getpid()}):
            with pytest.raises(ProcessLostError):
                pool.run("dies")
            wait_for(lambda left=left: len(living(pids)) == len(left) - 1)
            [pid] = {pool.run("") for _ in range(4)}
            assert pid in left
    assert psutil.Process().children() == before


def living(pids):
    """A process shows as a zombie while its other threads still hold its pipes open."""
    processes = map(psutil.Process, pids)
    return {each.pid for each in processes if each.status() != "zombie" or each.num_threads() > 1}


@pytest.mark.slow
def test_once_added_the_driver_takes_a_job_that_would_wait_for_a_busy_process():
    with pool_of(1) as pool:
        pool.start()[0].result(60)
        at_once(pool, "waits", "waits")
        wait_for(pool._idle.empty)
        [third] = at_once(pool, "")
        with pytest.raises(TimeoutError):
            third.result(0.3)
        pool.add_the_driver()
        assert third.result(10) == os.getpid()


@pytest.mark.slow
def test_the_driver_does_the_work_of_a_process_that_cannot_start():
    with pool_of(1, side_jobs.fail_to_prepare) as pool:
        [ready] = pool.start()
        assert ready.exception(60)
        assert pool.run("") == os.getpid()


DRIVER = """
import time
from tests.fixtures import side_jobs
from tuning.running.side_processes import SideProcesses, in_background
open("runs", "a").write("once")
pool = SideProcesses(side_jobs.work, side_jobs.prepare, 1, 2)
pool.start()[0].result()
in_background(lambda: pool.run("waits"))
print(pool.run(""), flush=True)
time.sleep(60)
"""


@pytest.mark.slow
def test_a_process_runs_no_script_again_and_outlasts_a_signal_but_not_its_driver(tmp_path):
    (tmp_path / "script.py").write_text(DRIVER)
    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(ROOT)}}
    with subprocess.Popen(
        [sys.executable, "script.py"], stdout=subprocess.PIPE, **options
    ) as driver:
        process = psutil.Process(int(driver.stdout.readline()))
        process.terminate()
        with pytest.raises(psutil.TimeoutExpired):
            process.wait(0.3)
        driver.kill()
    wait_for(lambda: not process.is_running() or process.status() == psutil.STATUS_ZOMBIE, 10)
    assert (tmp_path / "runs").read_text() == "once"


@pytest.mark.parametrize(
    ("is_server", "cores", "trials", "asked", "processes", "runs_at_once"),
    [
        (False, 64, 149, None, 0, 1),
        (False, 1, 150, None, 1, 1),
        (False, 64, 150, None, 3, 3),
        (True, 64, 149, None, 0, 12),
        (True, 64, 150, None, 1, 12),
        (True, 2, 1, 4, 4, 48),
        (True, 64, 5000, 0, 0, 12),
    ],
)
def test_the_setting_or_else_the_sweep_sizes_the_writers(
    monkeypatch, is_server, cores, trials, asked, processes, runs_at_once
):
    monkeypatch.setattr(publisher, "usable_cores", lambda: cores)
    monkeypatch.setattr(SideProcesses, "_start_one", lambda _: None)
    experiment = SimpleNamespace(name="sweep", tracking=SimpleNamespace(is_server=is_server))
    writers = publisher.writers_for(experiment, Locations(Path("unused")), trials, asked)
    assert len(writers.start()) == processes
    assert writers.at_once == runs_at_once


@pytest.mark.parametrize("text", ["many", "-1", "1.5", "65"])
def test_a_bad_number_of_writers_is_refused(monkeypatch, text):
    monkeypatch.setenv("NNAG_WRITERS", text)
    with pytest.raises(InputError, match=f"NNAG_WRITERS is '{text}'.*from 0 to 64"):
        LazyPublisher(None, None, None, None, None)
