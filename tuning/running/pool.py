"""Packs in flight on Ray.

Each pack is a task. Its resources are free again when it ends, so sweeps share a cluster in
turn, and a node that joins gets work. Ray reuses CPU worker processes. For a card it starts a
fresh one, which is what makes the process see that card alone and give its memory back.
"""

import logging
import math
import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import ray

from nnag.errors import InputError
from tuning.errors import SweepError, first_line
from tuning.plan import Plan
from tuning.running.worker import run_pack
from tuning.trials import Trial
from tuning.workloads.base import Pack, Update

log = logging.getLogger("nnag")
_WAIT_FOR_WORKERS = 600.0
_RECOUNT_SECONDS = 1.0


@dataclass(eq=False)
class Flight:
    stream: Any
    open: dict[int, Trial]  # the trials that it has not finished
    size: int
    started: bool = False


@dataclass(frozen=True)
class Event:
    flight: Flight
    updates: list[Update]  # none, and no crash: the pack has just started
    crash: str | None = None  # why the worker was lost


class Pool:
    def __init__(self, plan: Plan, *, private: bool) -> None:
        self.flights: list[Flight] = []
        self._resources, self._folders = plan.spec.resources, plan.workload.import_folders
        self._counted, self._empty_since = -math.inf, math.inf
        self._slots, self.gpus, self._gpus_settled = 0, 0.0, False
        nodes = self._recount()
        hopeless = private or (self._resources.wait is None and any("CPU" in n for n in nodes))
        if not self._slots and hopeless:
            raise InputError(self._no_node_fits(nodes))
        try:
            self._workload = ray.put(plan.workload)
        except (TypeError, AttributeError) as error:
            raise InputError(
                f"The model or the loss cannot be sent to workers ({first_line(error)}). "
                "Keep open files and locks out of them."
            ) from None
        self._task: Any = ray.remote(run_pack)

    @property
    def slots(self) -> int:
        """How many packs the cluster can run at once."""
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            nodes, now = self._recount(), time.monotonic()
            patience = _WAIT_FOR_WORKERS if self._resources.wait is None else self._resources.wait
            if self._slots:
                self._empty_since = math.inf
            elif self._empty_since == math.inf:
                self._empty_since = now
                log.warning(f"No node can run a trial now; waiting up to {patience:.0f} s for one.")
            elif now - self._empty_since > patience:
                raise SweepError(self._no_node_fits(nodes))
        return self._slots

    def submit(self, pack: Pack) -> None:
        cpus = self._resources.cpus
        task = self._task.options(num_cpus=cpus, num_gpus=self.gpus, max_retries=0)
        stream = task.remote([self._workload], self._folders, pack, max(int(cpus), 1))
        self.flights.append(Flight(stream, {t.number: t for t in pack.trials}, len(pack.trials)))

    def events(self, timeout: float) -> Iterator[Event]:
        streams = [flight.stream for flight in self.flights]
        if not ray.wait(streams, timeout=timeout, fetch_local=False)[0]:
            return
        ready = ray.wait(streams, num_returns=len(streams), timeout=0, fetch_local=False)[0]
        for flight in [flight for flight in self.flights if flight.stream in ready]:
            try:
                updates = ray.get(next(flight.stream))
            except (StopIteration, ray.exceptions.RayError) as error:
                self.flights.remove(flight)
                if flight.open:
                    yield Event(flight, [], _cause(error))
            else:
                flight.started = True
                yield Event(flight, updates)

    def land(self, flight: Flight) -> None:
        """Forget a pack that has given all its results."""
        self.flights.remove(flight)

    def cancel(self, flight: Flight) -> None:
        self.flights.remove(flight)
        ray.cancel(flight.stream)

    def _recount(self) -> list[dict[str, float]]:
        nodes = [node["Resources"] for node in ray.nodes() if node["Alive"]]
        cpus, gpus = self._resources.cpus, self._resources.gpus
        if not self._gpus_settled:  # once, since queued packs keep the request that they made
            self.gpus = float(any("GPU" in node for node in nodes)) if gpus == "auto" else gpus
            self._gpus_settled = any("CPU" in node for node in nodes)
        per_card = int(1 / self.gpus + 1e-9) if self.gpus else 0
        self._slots = sum(
            int(min(node.get("CPU", 0) / cpus + 1e-9, node.get("GPU", 0) * per_card))
            if self.gpus
            else int(node.get("CPU", 0) / cpus + 1e-9)
            for node in nodes
        )
        self._counted = time.monotonic()
        return nodes

    def _no_node_fits(self, nodes: list[dict[str, float]]) -> str:
        cpus, gpus = (max(node.get(kind, 0) for node in nodes) for kind in ("CPU", "GPU"))
        return (
            f"No node has the {self._resources.cpus:g} CPUs and {self.gpus:g} GPUs that a trial "
            f"asks for: the most on one is {cpus:g} CPUs and {gpus:g} GPUs. Lower `resources`, "
            "add a node, or set resources.wait on a cluster that scales up."
        )


def _cause(error: BaseException) -> str:
    if isinstance(error, ray.exceptions.RayTaskError):
        return f"{type(error.cause).__name__}: {first_line(error.cause)}"
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        return "its node ran out of memory; raise resources.cpus so that fewer trials share one"
    if isinstance(error, ray.exceptions.WorkerCrashedError):
        return "the worker process died"
    return first_line(error)
