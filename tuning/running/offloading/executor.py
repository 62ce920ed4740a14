"""An executor that takes more processes as its load grows."""

import contextlib
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import dataclass
from typing import TYPE_CHECKING, Generic, TypeVar

from tuning.running.offloading.hosts import Host, OwnThreads
from tuning.running.offloading.process import SideProcess

if TYPE_CHECKING:
    from tuning.running.offloading.node import NodeActor

log = logging.getLogger("nnag")
Job = TypeVar("Job")
Result = TypeVar("Result")
_REVIEW_SECONDS = 3.0
_BUSY, _IDLE = 0.6, 0.1  # shares of a core, for each host
_LOSSES_TO_GIVE_UP = 3
_THREADS_IN_THE_DRIVER = 8
_PARTING_SECONDS = 5.0


@dataclass(frozen=True)
class Service(Generic[Job, Result]):
    """One kind of job, and where it may be done."""

    name: str  # for the log
    work: Callable[[Job], Result]  # in the driver's own process
    # Each of these runs once in a new process, and gives what stands for `work` there.
    prepare_process: Callable[[], Callable[[Job], Result]]
    prepare_node: Callable[[], Callable[[Job], Result]] | None  # None: on this machine alone
    processes: int  # at most, on this machine
    threads: int = 1  # in each


def usable_cores() -> int:
    """Of this machine. A batch system gives a job only some of them."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class ElasticExecutor(Generic[Job, Result]):
    """Begins on threads of the driver, and adds a host whenever those it has are busy.

    That is first a process on this machine, and then one on each other node. A host that is lost
    or cannot start costs only time, since the driver's threads are always there.
    """

    def __init__(self, service: Service[Job, Result]) -> None:
        self._service = service
        self._own = OwnThreads(service.work, min(service.threads, _THREADS_IN_THE_DRIVER))
        self._processes: list[SideProcess] = []
        self._actors: list[NodeActor] = []
        self._on_cluster, self._losses = False, 0
        self._unfit_nodes: set[str] = set()
        self._reviewed = time.monotonic()
        self._lock = threading.RLock()

    def close(self) -> None:
        """End this machine's hosts, and with them the jobs that they have not answered."""
        with self._lock:
            self._losses = _LOSSES_TO_GIVE_UP  # so that a late review starts nothing
            for host in (self._own, *self._processes):
                host.close()

    @property
    def hosts(self) -> list[Host]:
        """Those that get jobs now."""
        return [each for each in (*self._processes, *self._actors) if each.ready] or [self._own]

    def submit(self, job: Job) -> Future[Result]:
        """The future fails with `HostLostError` if the job has to be submitted again."""
        with self._lock:
            return min(self.hosts, key=lambda host: host.jobs).submit(job)

    def review(self, *, may_grow: bool = True) -> None:
        """Call it often. Now and then it adds a host, or lets go of one."""
        with self._lock:
            elapsed = time.monotonic() - self._reviewed
            if elapsed < _REVIEW_SECONDS:
                return
            self._forget_lost()
            hosts, everyone = self.hosts, [self._own, *self._processes, *self._actors]
            load = sum(host.busy_seconds for host in hosts) / (elapsed * len(hosts))
            for host in everyone:
                host.busy_seconds = 0.0
            self._reviewed += elapsed
            if may_grow and load > _BUSY and all(host.ready for host in everyone):
                self.grow()
            elif load < _IDLE and self._actors and not self._actors[-1].jobs:
                self._actors.pop().close()  # or an autoscaler could not take its node away

    def grow(self) -> None:
        """Add a host, if there is room for one."""
        service = self._service
        with self._lock:
            if self._losses < _LOSSES_TO_GIVE_UP and len(self._processes) < service.processes:
                log.debug(f"Starting a process for {service.name}.")
                try:
                    self._processes.append(SideProcess(service.prepare_process, service.threads))
                except OSError:  # this machine is out of memory or of processes
                    self._losses += 1
            elif self._on_cluster and service.prepare_node:
                from tuning.running.offloading.node import NodeActor, other_nodes

                taken = self._unfit_nodes | {actor.node for actor in self._actors}
                if node := next((each for each in other_nodes() if each not in taken), None):
                    log.debug(f"Starting a process for {service.name} on another node.")
                    self._actors.append(NodeActor(service.prepare_node, service.threads, node))

    @contextlib.contextmanager
    def on_cluster(self) -> Iterator[None]:
        """Within this, Ray is connected, and its other nodes may be used."""
        self._on_cluster = True
        try:
            yield
        finally:
            self._on_cluster = False
            self.leave_nodes()

    def leave_nodes(self) -> None:
        """Do without the other nodes, after a moment for the jobs that they have."""
        with self._lock:
            actors, self._actors = self._actors, []
            deadline = time.monotonic() + _PARTING_SECONDS
            while any(actor.jobs for actor in actors) and time.monotonic() < deadline:
                time.sleep(0.02)
            for actor in actors:
                actor.close()

    def _forget_lost(self) -> None:
        for process in [each for each in self._processes if each.lost]:
            log.debug(f"A process for {self._service.name} has ended. Others do its work.")
            self._processes.remove(process)
            self._losses += 1
            process.close()
        for actor in [each for each in self._actors if each.lost]:
            log.debug(f"A node cannot be used for {self._service.name}. Others do its work.")
            self._actors.remove(actor)
            self._unfit_nodes.add(actor.node)
            actor.close()
