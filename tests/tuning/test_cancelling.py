"""Cancelling a task at any moment of its life, on a real Ray."""

import random
import time

import pytest
import ray

from tuning.running.internals import cancel_task, streaming_task

pytestmark = pytest.mark.usefixtures("shared_ray")


def test_a_cancel_that_meets_the_end_of_its_task_leaves_the_driver_alive():
    """With a plain `ray.cancel`, Ray aborts this process within a few hundred rounds."""

    def one_item():
        yield "item"

    task, delays = streaming_task(one_item, 8, max_retries=0), random.Random(0)
    for _ in range(1000):
        stream = task.remote()
        assert ray.get(next(stream), timeout=60) == "item"
        time.sleep(delays.uniform(0, 0.001))
        cancel_task(stream)


def test_a_running_task_and_a_waiting_one_both_end():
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
        cancel_task(stream)
        with pytest.raises(ray.exceptions.TaskCancelledError):
            ray.get(stream.completed(), timeout=60)


def test_an_error_on_rays_thread_reaches_the_caller():
    with pytest.raises(TypeError, match="only supported for object refs"):
        cancel_task("not a task")
