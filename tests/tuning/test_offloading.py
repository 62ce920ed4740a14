"""The executor that takes jobs off the driver, with real processes."""

import os
import subprocess
import sys

import psutil
import pytest

from tests.fixtures import side_jobs
from tests.support import ROOT, wait_for
from tuning.core.errors import MlflowAwayError
from tuning.running.offloading import executor
from tuning.running.offloading.executor import ElasticExecutor, Service
from tuning.running.offloading.hosts import HostLostError


@pytest.fixture
def start(monkeypatch):
    monkeypatch.setattr(executor, "_REVIEW_SECONDS", 0.0)
    made = []

    def build(prepare=side_jobs.prepare, processes=1):
        made.append(ElasticExecutor(Service("jobs", side_jobs.work, prepare, None, processes, 2)))
        return made[-1]

    before = psutil.Process().children()
    yield build
    for each in made:
        each.close()
    assert psutil.Process().children() == before


def elsewhere(jobs):
    jobs.grow()
    wait_for(lambda: jobs.submit("").result() != os.getpid())
    return jobs


def test_it_stays_in_the_driver_until_that_is_busy_and_grows_to_its_limit(start, monkeypatch):
    jobs = start(processes=2)
    jobs.review()
    assert (jobs.submit("").result(), jobs._processes) == (os.getpid(), [])
    monkeypatch.setattr(executor, "_BUSY", 0.01)  # however little of a core this test gets

    def pids(may_grow=True):
        found = {each.result() for each in [jobs.submit("computes") for _ in range(4)]}
        jobs.review(may_grow=may_grow)
        return found

    assert (pids(may_grow=False), jobs._processes) == ({os.getpid()}, [])
    wait_for(lambda: len(pids() - {os.getpid()}) == 2)
    assert (os.getpid() in pids(), len(jobs._processes)) == (False, 2)


def test_an_error_comes_back_as_it_was_raised_or_else_in_words(start):
    jobs = elsewhere(start())
    error = jobs.submit("is away").exception()
    assert (type(error), error.outage) == (MlflowAwayError, True)
    assert str(error) == str(MlflowAwayError("the server"))
    assert "side_jobs.py" in str(jobs.submit("raises what cannot be sent").exception())


def test_a_process_that_dies_fails_its_jobs_and_the_driver_takes_over(start):
    jobs = elsewhere(start())
    open_ones = [jobs.submit("waits"), jobs.submit("dies")]
    assert [type(each.exception(30)) for each in open_ones] == [HostLostError] * 2
    assert jobs.submit("").result() == os.getpid()
    jobs.review()
    elsewhere(jobs)


def test_processes_that_cannot_start_are_given_up(start):
    jobs = start(side_jobs.fail_to_prepare)
    for _ in range(3):
        jobs.grow()
        wait_for(lambda: jobs._processes[0].lost)
        jobs.review(may_grow=False)
    jobs.grow()
    assert (jobs._processes, jobs.submit("").result()) == ([], os.getpid())


DRIVER = """
import time
from tests.fixtures import side_jobs
from tuning.running.offloading.process import SideProcess
process = SideProcess(side_jobs.prepare, 2)
process.submit("waits")
print(process.submit("").result(), flush=True)
time.sleep(60)
"""


def test_a_process_outlasts_a_request_to_stop_but_not_its_driver():
    command = [sys.executable, "-c", DRIVER]
    with subprocess.Popen(command, cwd=ROOT, stdout=subprocess.PIPE) as driver:
        process = psutil.Process(int(driver.stdout.readline()))
        process.terminate()
        with pytest.raises(psutil.TimeoutExpired):
            process.wait(0.3)
        driver.kill()
    wait_for(lambda: not process.is_running() or process.status() == psutil.STATUS_ZOMBIE, 10)
