"""Send packs of trials to Ray's workers, and read what they send back.

Each pack, or each part of its seeds, is one Ray task. Its resources are free again when it ends, so
sweeps share a cluster in turn, and a node that joins gets work. CPU processes are reused. A pack on
a GPU gets a process of its own: CUDA keeps a process on the first GPU that it saw, and broken after
a failed assert.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import ray
from typing_extensions import override

from tuning.core.errors import first_line
from tuning.planning.plan import Plan
from tuning.runners.runner import Pack, PackAdvice
from tuning.running.capacity import ClusterCapacity
from tuning.running.gpus import UnusableGpu
from tuning.running.internals import Canceller, streaming_task
from tuning.running.node_files import NodeFiles
from tuning.running.pool import Event, Pool, SubmittedPack
from tuning.running.prune_signals import PruneSignals
from tuning.running.seed_parts import SeedParts
from tuning.running.worker import CheckpointFollows, Started, pack_task

# A worker waits when its stream is this far ahead, so a driver that stalls costs no memory.
_UNREAD_ITEMS = 8
# Ray shares idle processes among tasks with the same environment, a notebook's own among them.
# Nothing reads this variable: it only keeps these workers apart from those.
_GPU_ENVIRONMENT = {"env_vars": {"NNAG_GPU_WORKER": "1"}}


@dataclass
class _Tasks:
    """The Ray tasks of one pack: one, or one for each part of its seeds."""

    streams: dict[int, ray.ObjectRefGenerator]  # by part, until that part has sent its last
    parts: SeedParts | None
    checkpoint_is_next: int | None = None  # the number of its trial


class RayPool(Pool):
    """Runs one sweep's packs on the Ray cluster that this process has joined."""

    def __init__(self, plan: Plan, *, private: bool) -> None:
        self._tasks: dict[SubmittedPack, _Tasks] = {}
        self._capacity = ClusterCapacity(plan, private=private)
        self._canceller = Canceller()
        self._prunes = plan.spec.search.pruner != "none"
        self._prune_signals: PruneSignals | None = None
        self._runner = plan.runner
        self._threads = plan.spec.resources.threads
        self._references = [ray.put(NodeFiles.of(plan)), ray.put(plan.runner)]
        # Ray reads `max_calls` only here, and not from `.options()`.
        task = partial(streaming_task, pack_task, _UNREAD_ITEMS, max_retries=0)
        self._cpu_task = task(runtime_env=_cpu_environment(plan, private=private))
        self._gpu_task = task(max_calls=1, runtime_env=_GPU_ENVIRONMENT)

    @property
    @override
    def capacity(self) -> ClusterCapacity:
        return self._capacity

    @property
    @override
    def submitted(self) -> list[SubmittedPack]:
        return list(self._tasks)

    @property
    @override
    def workers_taken(self) -> int:
        return sum(len(tasks.streams) for tasks in self._tasks.values())

    @override
    def submit(self, pack: Pack, checkpoints: Mapping[int, bytes]) -> None:
        task = self._gpu_task if self.capacity.gpus else self._cpu_task
        start = task.options(**self.capacity.task_options()).remote
        signals = None
        if self._prunes and len(pack.trials) > 1:
            signals = self._prune_signals = self._prune_signals or PruneSignals()
        parts = SeedParts(pack, self._runner) if pack.parts > 1 else None
        streams = {
            place: start(self._references, part, checkpoints, self._threads, signals)
            for place, part in enumerate(parts.packs if parts else [pack])
        }
        self._tasks[SubmittedPack(pack)] = _Tasks(streams, parts)

    @override
    def events(self, timeout: float) -> list[Event]:
        if not self._tasks:
            time.sleep(timeout)
            return []
        streams: list[ray.ObjectRef | ray.ObjectRefGenerator] = [
            stream for tasks in self._tasks.values() for stream in tasks.streams.values()
        ]
        first, _ = ray.wait(streams, timeout=timeout, fetch_local=False)
        if not first:
            return []
        ready, _ = ray.wait(streams, num_returns=len(streams), timeout=0, fetch_local=False)
        events: dict[SubmittedPack, Event] = {}
        for submitted, tasks in self._tasks.items():
            for place, stream in list(tasks.streams.items()):
                if stream in ready:
                    self._read(events.setdefault(submitted, Event(submitted)), place)
        return list(events.values())

    @override
    def remove(self, submitted: SubmittedPack) -> None:
        if self._tasks[submitted].parts:  # one part may have ended it while the others run
            self.cancel(submitted)
        else:
            del self._tasks[submitted]

    @override
    def cancel(self, submitted: SubmittedPack) -> None:
        for stream in self._tasks.pop(submitted).streams.values():
            self._canceller.cancel(stream)

    @override
    def prune(self, number: int) -> None:
        if self._prune_signals:
            self._prune_signals.withdraw(number)

    @override
    def close(self) -> None:
        for submitted in self.submitted:
            self.cancel(submitted)
        self.capacity.close()
        if self._prune_signals:
            self._prune_signals.close()

    def _read(self, event: Event, place: int) -> None:
        streams = self._tasks[event.submitted].streams
        try:
            for _ in range(_UNREAD_ITEMS):
                self._read_item(event, place)
                if place not in streams:
                    break
                if not ray.wait([streams[place]], timeout=0, fetch_local=False)[0]:
                    break
        except (StopIteration, ray.exceptions.RayError) as error:
            event.crash = _cause(error)
            own = ray.exceptions.RayTaskError | ray.exceptions.OutOfMemoryError
            event.own_fault = isinstance(error, own)

    def _read_item(self, event: Event, place: int) -> None:
        tasks = self._tasks[event.submitted]
        stream = tasks.streams[place]
        reference = next(stream)
        if (number := tasks.checkpoint_is_next) is not None:
            tasks.checkpoint_is_next = None
            if reference != stream.completed():  # which Ray gives for a worker that died
                event.checkpoints[number] = partial(_fetch, reference)
                return
        item = ray.get(reference)
        if isinstance(item, CheckpointFollows):
            tasks.checkpoint_is_next = item.number
        elif isinstance(item, UnusableGpu):
            others_run = any(submitted.started for submitted in self._tasks)
            self.capacity.take_fault(item, others_run=others_run)
            event.turned_away = True
        elif isinstance(item, Started):
            event.submitted.started = event.just_started = True
        elif isinstance(item, PackAdvice):
            event.advice = item
        elif tasks.parts:
            [update] = item
            if update.state.finished:
                del tasks.streams[place]
            # A part that is still running must not undo what another has settled.
            is_settled = any(earlier.state.finished for earlier in event.updates.values())
            if not is_settled and (whole := tasks.parts.take(place, update)):
                event.updates[whole.number] = whole
        else:
            event.updates |= {update.number: update for update in item}


def _cpu_environment(plan: Plan, *, private: bool) -> dict[str, object] | None:
    """Keep a sweep off the workers that have imported another version of the user's code.

    Without an environment it gets the workers that Ray has started ahead. A private Ray has no
    others, since it serves one sweep.
    """
    digest = plan.code.digest if plan.code and not private else None
    return {"env_vars": {"NNAG_CODE": digest}} if digest else None


def _fetch(reference: ray.ObjectRef) -> bytes | None:
    try:
        return ray.get(reference)
    except ray.exceptions.RayError:  # it was lost with its node
        return None


def _cause(error: BaseException) -> str:
    if isinstance(error, ray.exceptions.RayTaskError):
        return f"{type(error.cause).__name__}: {first_line(error.cause)}"
    if isinstance(error, ray.exceptions.OutOfMemoryError):
        return "its node ran out of memory; raise resources.cpus so that fewer trials share one"
    if isinstance(error, ray.exceptions.NodeDiedError | ray.exceptions.ObjectLostError):
        return "its node is gone"
    if isinstance(error, ray.exceptions.WorkerCrashedError | StopIteration):
        return "the worker process died"
    return first_line(error)
