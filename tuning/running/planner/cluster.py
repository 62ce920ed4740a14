"""Make a plan in a Ray task that has the resources of a trial, or of one of its ranks."""

import logging
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import ray

from tuning.core.errors import first_line
from tuning.running.capacity import ClusterCapacity
from tuning.running.gpus import UnusableGpu
from tuning.running.internals import Canceller
from tuning.running.job_folder import leave_job_folder
from tuning.running.planner.answers import Answer, NotTried
from tuning.running.planner.node import DriversData
from tuning.running.planner.request import BLOCKING_LAUNCHES, Request
from tuning.sweepfile.loading import SweepFile

log = logging.getLogger("nnag")
_ATTEMPTS = 3  # of a task that loses its worker
_POLL_SECONDS, _QUIET_SECONDS = 0.2, 15


class ClusterPlanner:
    """Waits for a GPU as a sweep's trials would, and makes the plan on it."""

    def __init__(self, sweep: SweepFile, until: float) -> None:
        """`until` is the Unix time after which it waits no longer for a GPU to come free."""
        self._sweep, self._until = sweep, until
        self._capacity = ClusterCapacity(sweep.spec.resources, private=False)

    def takes_gpus(self) -> bool | None:
        """Wait until `gpus: auto` has chosen, and say how. None if the time is up first."""
        while self._capacity.undecided:
            if time.time() > self._until:
                return None
            self._capacity.refresh()
            time.sleep(_POLL_SECONDS)
        return self._capacity.gpus > 0

    def ask(self, request: Request, uploaded: Path | None) -> Answer:
        """Have a worker plan. One that is lost, or whose GPU is of no use, is replaced."""
        data, losses = DriversData.of(request, is_uploaded=bool(uploaded)), 0
        log.info("Trying the code on a GPU of the cluster.")
        while not self._capacity.all_gpus_unusable:
            try:
                answer = self._attempt(request, data)
            except ray.exceptions.RayError as error:
                if (losses := losses + 1) == _ATTEMPTS:
                    cause = first_line(getattr(error, "cause", None) or error).rstrip(".")
                    return NotTried(f"Its worker was lost {_ATTEMPTS} times ({cause}).")
                continue
            if not isinstance(answer, UnusableGpu):
                return answer
            self._capacity.take_fault(answer, others_run=False)
        return NotTried(self._capacity.all_gpus_unusable)

    def close(self) -> None:
        """Withdraw any request for a node."""
        self._capacity.close()

    def _attempt(self, request: Request, data: DriversData | None) -> Answer | UnusableGpu:
        # It travels by value, and so can say that it has its GPU before it loads torch.
        def task(sent: list[ray.ObjectRef]) -> Iterator[Answer | UnusableGpu | None]:
            leave_job_folder()
            yield None
            from tuning.running.planner.node import answer_on_node

            yield answer_on_node(*ray.get(sent[0]))

        # The environment also keeps the task off idle workers, which may have seen another GPU.
        remote = ray.remote(max_calls=1, max_retries=0, runtime_env={"env_vars": BLOCKING_LAUNCHES})
        options: Any = self._capacity.task_options()
        canceller = Canceller()
        stream: Any = remote(task).options(**options).remote([ray.put((request, data))])
        try:
            tell_at = time.monotonic() + _QUIET_SECONDS
            while not ray.wait([stream], timeout=_POLL_SECONDS)[0]:
                self._capacity.refresh()
                if time.time() > self._until:
                    return NotTried("None came free in time.")
                if time.monotonic() > tell_at and self._capacity.slots:
                    tell_at = float("inf")
                    log.info("Waiting for a GPU to come free. The sweep starts after that.")
            ray.get(next(stream))  # it has begun
            while not ray.wait([stream], timeout=_POLL_SECONDS)[0]:
                pass  # in short waits, between which Python handles signals
            return ray.get(next(stream))
        finally:
            canceller.cancel(stream)
