"""Send packs of trials to Ray's workers, and read what they send back.

Each pack, or each part of its seeds, is one Ray task. Its resources are free again when it ends, so
sweeps share a cluster in turn, and a node that joins gets work. CPU processes are reused. A pack on
a GPU gets a process of its own: CUDA keeps a process on the first GPU that it saw, and broken after
a failed assert. The ranks of a trial are tasks in one placement group, so they start together or
not at all, and removing the group ends every one of them.
"""

import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial

import ray
from ray.remote_function import RemoteFunction
from ray.util.placement_group import PlacementGroup, remove_placement_group
from ray.util.scheduling_strategies import PlacementGroupSchedulingStrategy
from typing_extensions import override

from tuning.core.errors import first_line
from tuning.planning.plan import Plan
from tuning.runners.runner import Pack, PackAdvice
from tuning.running.capacity import ClusterCapacity
from tuning.running.gpus import UnusableGpu
from tuning.running.internals import Canceller, streaming_task
from tuning.running.meeting import MeetingPlace
from tuning.running.node_files import NodeFiles
from tuning.running.pool import Event, Pool, SubmittedPack
from tuning.running.prune_signals import PruneSignals
from tuning.running.seed_parts import SeedParts
from tuning.running.worker import CheckpointFollows, CrowdedOut, Needs, RankLost, Started, pack_task

# A worker waits when its stream is this far ahead, so a driver that stalls costs no memory.
_UNREAD_ITEMS = 8
_SECONDS_FOR_A_CAUSE = 5  # from the rank that has gone, once the others have missed it


@dataclass
class _Tasks:
    """The Ray tasks of one pack: one, or one for each part of its seeds, or for each rank."""

    streams: dict[int, ray.ObjectRefGenerator]  # by place, until that one has sent its last
    parts: SeedParts | None = None
    group: PlacementGroup | None = None  # of the ranks
    lost: tuple[float, str] | None = None  # when a rank first missed another, and what it said
    checkpoint_is_next: dict[int, int] = field(default_factory=dict)  # its trial, by place


class RayPool(Pool):
    """Runs one task's packs on the Ray cluster that this process has joined."""

    def __init__(self, plan: Plan, *, private: bool, shares_workers: bool = False) -> None:
        """`shares_workers` says that another of the sweep's tasks has other code of the user's."""
        self._plan = plan
        self._tasks: dict[SubmittedPack, _Tasks] = {}
        self._capacity = ClusterCapacity.of(plan, private=private)
        self._canceller = Canceller()
        self._prunes = plan.spec.search.pruner != "none"
        self._prune_signals: PruneSignals | None = None
        self._meeting_place: MeetingPlace | None = None
        self._runner = plan.runner
        self._threads = plan.spec.resources.threads
        self._stored_runner: ray.ObjectRef | None = None
        has_gpus = "GPU" in ray.cluster_resources()
        # Ray reads `max_calls` only here, and not from `.options()`.
        task = partial(streaming_task, pack_task, _UNREAD_ITEMS, max_retries=0)
        self._cpu_task = task(
            runtime_env=_cpu_environment(
                plan, private=private and not shares_workers, has_gpus=has_gpus
            )
        )
        self._gpu_task = task(max_calls=1, runtime_env=_gpu_environment(plan))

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
        return sum(1 if tasks.group else len(tasks.streams) for tasks in self._tasks.values())

    @override
    def submit(self, pack: Pack, checkpoints: Mapping[int, bytes]) -> None:
        task = self._gpu_task if self.capacity.gpus else self._cpu_task
        needs = Needs(self._threads, min(self.capacity.gpus or 1, 1), self._runner.uses_gpu_itself)
        if pack.ranks > 1:
            self._tasks[SubmittedPack(pack)] = self._start_ranks(task, pack, checkpoints, needs)
            return
        start = task.options(**self.capacity.task_options()).remote
        signals = None
        if self._prunes and len(pack.trials) > 1:
            signals = self._prune_signals = self._prune_signals or PruneSignals()
        parts = SeedParts(pack, self._runner) if pack.parts > 1 else None
        streams = {
            place: start(self._references, part, checkpoints, needs, signals, None)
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
        ready, _ = ray.wait(streams, timeout=timeout, fetch_local=False)
        if ready:
            ready, _ = ray.wait(streams, num_returns=len(streams), timeout=0, fetch_local=False)
        events: dict[SubmittedPack, Event] = {}
        for submitted, tasks in self._tasks.items():
            for place, stream in list(tasks.streams.items()):
                if stream in ready:
                    self._read(events.setdefault(submitted, Event(submitted)), place)
            if tasks.lost:
                since, cause = tasks.lost
                if not tasks.streams or time.monotonic() > since + _SECONDS_FOR_A_CAUSE:
                    event = events.setdefault(submitted, Event(submitted))
                    event.crash = event.crash or f"its ranks lost their connection: {cause}"
        return list(events.values())

    @override
    def remove(self, submitted: SubmittedPack) -> None:
        tasks = self._tasks[submitted]
        if tasks.parts or tasks.group:  # one task may have ended it while the others run
            self.cancel(submitted)
        else:
            del self._tasks[submitted]

    @override
    def cancel(self, submitted: SubmittedPack) -> None:
        tasks = self._tasks.pop(submitted)
        for stream in tasks.streams.values():
            self._canceller.cancel(stream)
        if tasks.group:  # which kills its workers, also one that waits for a lost rank
            remove_placement_group(tasks.group)

    @override
    def prune(self, number: int) -> None:
        if self._prune_signals:
            self._prune_signals.withdraw(number)

    @override
    def rest(self) -> None:
        self._stored_runner = None

    @override
    def close(self) -> None:
        for submitted in self.submitted:
            self.cancel(submitted)
        self.capacity.close()
        if self._prune_signals:
            self._prune_signals.close()
        if self._meeting_place:
            self._meeting_place.close()

    @cached_property
    def _files(self) -> ray.ObjectRef:
        return ray.put(NodeFiles.of(self._plan))

    @property
    def _references(self) -> list[ray.ObjectRef]:
        if self._stored_runner is None:
            self._stored_runner = ray.put(self._runner)
            if self._plan.shelf:
                self._plan.shelf.release()
        return [self._files, self._stored_runner]

    def _start_ranks(
        self, task: RemoteFunction, pack: Pack, checkpoints: Mapping[int, bytes], needs: Needs
    ) -> _Tasks:
        self._meeting_place = self._meeting_place or MeetingPlace()
        group = self.capacity.placement_group(pack.ranks)
        shared = ray.put(checkpoints)  # once, however many ranks load them
        streams = {}
        for ticket in self._meeting_place.tickets(pack.ranks):
            place = PlacementGroupSchedulingStrategy(group, ticket.seat)
            start = task.options(**self.capacity.amounts(), scheduling_strategy=place).remote
            streams[ticket.seat] = start(self._references, pack, shared, needs, None, ticket)
        return _Tasks(streams, group=group)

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
            if event.crowded_out:  # which has told the cause
                return
            event.crash = _cause(error)
            own = ray.exceptions.RayTaskError | ray.exceptions.OutOfMemoryError
            event.own_fault = isinstance(error, own)

    def _read_item(self, event: Event, place: int) -> None:
        tasks = self._tasks[event.submitted]
        stream = tasks.streams[place]
        reference = next(stream)
        number = tasks.checkpoint_is_next.pop(place, None)
        # Ray gives `completed` for a worker that died.
        if number is not None and reference != stream.completed():
            event.checkpoints[number] = partial(_fetch, reference)
            return
        item = ray.get(reference)
        if isinstance(item, CheckpointFollows):
            tasks.checkpoint_is_next[place] = item.number
        elif isinstance(item, UnusableGpu):
            others_run = any(each.started and each is not event.submitted for each in self._tasks)
            self.capacity.take_fault(item, others_run=others_run)
            event.turned_away = True
        elif isinstance(item, CrowdedOut):
            event.crash, event.crowded_out = item.cause, True
        elif isinstance(item, RankLost):
            self._canceller.cancel(tasks.streams.pop(place))  # or Ray would log its death
            tasks.lost = tasks.lost or (time.monotonic(), item.cause)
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
            for update in item:
                # A rank that is still running must not undo another's failure.
                if not (earlier := event.updates.get(update.number)) or not earlier.state.finished:
                    event.updates[update.number] = update


def _gpu_environment(plan: Plan) -> dict[str, object]:
    """Start a worker with the factory's variables, since CUDA reads its own only once.

    Ray would expand a `$`. Such a value is set with the rest, when the user's code runs.
    """
    variables = {name: text for name, text in plan.workload.environment.items() if "$" not in text}
    # Ray shares idle processes among tasks with the same environment, a notebook's own among them.
    # Nothing reads this variable: it only keeps these workers apart from those.
    return {"env_vars": variables | {"NNAG_GPU_WORKER": "1"}}


def _cpu_environment(
    plan: Plan, *, private: bool, has_gpus: bool = False
) -> dict[str, object] | None:
    """Keep a sweep off the workers that have imported other code, or have seen a GPU.

    Without an environment it gets the workers that Ray has started ahead. A private Ray has no
    others, since it serves one sweep.
    """
    if private:
        return None
    variables = {"NNAG_CODE": plan.code.digest} if plan.code and plan.code.digest else {}
    if has_gpus:
        variables["CUDA_VISIBLE_DEVICES"] = ""
    return {"env_vars": variables} if variables else None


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
