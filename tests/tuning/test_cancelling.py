"""What nnag needs of a real private Ray, above all to cancel a task at any moment of its life."""

import contextlib
import random
import threading
import time

import psutil
import pytest
import ray

from tuning.running.internals import Canceller, streaming_task


@pytest.fixture
def canceller(shared_ray):
    return Canceller()


def test_the_cancel_runs_on_another_thread_and_needs_no_object_store(canceller, monkeypatch):
    threads = []
    monkeypatch.setattr(ray, "cancel", lambda _, force: threads.append(threading.get_ident()))
    monkeypatch.delattr(ray, "put")  # which ends the process once its node's Ray has died
    canceller.cancel("task")
    [thread] = threads
    assert thread != threading.get_ident()


def test_a_running_task_and_a_waiting_one_both_end(canceller):
    def endless():
        yield "started"
        while True:
            time.sleep(0.01)

    every_cpu = ray.cluster_resources()["CPU"]
    task = streaming_task(endless, 8, max_retries=0, num_cpus=every_cpu)
    running = task.remote()
    assert ray.get(next(running), timeout=60) == "started"
    waiting = task.remote()
    for stream in (waiting, running):
        canceller.cancel(stream)
        with pytest.raises(ray.exceptions.TaskCancelledError):
            ray.get(stream.completed(), timeout=60)


def test_an_error_on_rays_thread_reaches_the_caller(canceller):
    with pytest.raises(TypeError, match="only supported for object refs"):
        canceller.cancel("not a task")


def test_a_cancel_that_meets_the_end_of_its_task_leaves_the_driver_alive(canceller):
    """With a plain `ray.cancel`, Ray aborts this process within a few hundred rounds."""

    def one_item():
        yield "item"

    task, delays = streaming_task(one_item, 8, max_retries=0), random.Random(0)
    items = []
    for _ in range(1000):
        stream = task.remote()
        # Very rarely, a late cancel reaches the worker's next task. The driver retries such a pack.
        with contextlib.suppress(ray.exceptions.RayError, StopIteration):
            items.append(ray.get(next(stream)))
        time.sleep(delays.uniform(0, 0.001))
        canceller.cancel(stream)
    assert items.count("item") > 900  # so the cancels did meet tasks that ran


def test_a_private_ray_starts_neither_a_dashboard_nor_an_autoscaler(shared_ray):
    commands = " ".join(word for each in psutil.Process().children() for word in each.cmdline())
    assert "raylet" in commands
    assert ("dashboard.py" in commands, "/monitor.py" in commands) == (False, False)
