"""Send packs of trials to Ray's workers, and read what they send back.

Each pack, or each part of its seeds, is one Ray task. Its resources are free again when it ends, so
sweeps share a cluster in turn, and a node that joins gets work. CPU processes are reused. A pack on
a GPU gets a process of its own: CUDA keeps a process on the first GPU that it saw, and broken after
a failed assert.
"""

import time
from dataclasses import dataclass, field
from functools import partial

import ray

from tuning.core.errors import first_line
from tuning.core.trials import Trial
from tuning.planning.plan import Plan
from tuning.planning.workload import Pack, Update
from tuning.running.capacity import Capacity
from tuning.running.checkpoints import Fetch
from tuning.running.gpus import UnusableGpu
from tuning.running.internals import Canceller, streaming_task
from tuning.running.node_files import NodeFiles
from tuning.running.prune_signals import PruneSignals
from tuning.running.seed_parts import SeedParts
from tuning.running.worker import CheckpointFollows, Payload, Started, pack_task

# A worker waits when its stream is this far ahead, so a driver that stalls costs no memory.
_UNREAD_ITEMS = 8
# Ray shares idle processes among tasks with the same environment, a notebook's own among them.
# Nothing reads this variable: it only keeps these workers apart from those.
_GPU_ENVIRONMENT = {"env_vars": {"NNAG_GPU_WORKER": "1"}}


@dataclass(eq=False)
class SubmittedPack:
    """A pack that has been sent to Ray, and how far it has come."""

    # Its task's, or with `parts` each one's by its place, until that has sent its last.
    streams: dict[int, ray.ObjectRefGenerator]
    unfinished: dict[int, Trial]  # by number
    size: int  # how many trials it began with
    started: bool = False
    pruned: bool = False  # any of its trials, which its worker may therefore still be running
    paused: set[int] = field(default_factory=set)  # those with a checkpoint from after the limit
    checkpoint_is_next: int | None = None  # the number of its trial
    parts: SeedParts | None = None


@dataclass
class Event:
    """All that a pack has sent since it was last looked at. Of each kind, the newest counts."""

    submitted: SubmittedPack
    just_started: bool = False
    updates: dict[int, Update] = field(default_factory=dict)  # by trial
    checkpoints: dict[int, Fetch] = field(default_factory=dict)  # by trial
    crash: str | None = None  # why the worker was lost
    own_fault: bool = False  # the pack raised that error, or ran its node out of memory
    turned_away: bool = False  # by a node with a GPU that cannot be used


class Pool:
    """Runs one sweep's packs on the Ray cluster that this process has joined."""

    def __init__(self, plan: Plan, *, private: bool) -> None:
        self.submitted: list[SubmittedPack] = []
        self.capacity = Capacity(plan, private=private)
        self._canceller = Canceller()
        self._prunes = plan.spec.search.pruner != "none"
        self._prune_signals: PruneSignals | None = None
        self._workload = plan.workload
        self._threads = plan.spec.resources.threads
        payload = Payload(plan.workload, {space.label: space.method for space in plan.spaces})
        self._references = [ray.put(NodeFiles.of(plan)), ray.put(payload)]
        # Ray reads `max_calls` only here, and not from `.options()`.
        task = partial(streaming_task, pack_task, _UNREAD_ITEMS, max_retries=0)
        self._cpu_task = task()
        self._gpu_task = task(max_calls=1, runtime_env=_GPU_ENVIRONMENT)

    def submit(self, pack: Pack) -> None:
        """Hand a pack to Ray, which starts it when a worker is free."""
        task = self._gpu_task if self.capacity.gpus else self._cpu_task
        options = self.capacity.task_options()
        prune_signals = None
        if self._prunes and len(pack.trials) > 1:
            prune_signals = self._prune_signals = self._prune_signals or PruneSignals()
        parts = SeedParts(pack, self._workload) if pack.parts > 1 else None
        streams = {
            place: task.options(**options).remote(
                self._references, each, self._threads, prune_signals
            )
            for place, each in enumerate(parts.packs if parts else [pack])
        }
        unfinished = {trial.number: trial for trial in pack.trials}
        self.submitted.append(SubmittedPack(streams, unfinished, len(pack.trials), parts=parts))

    def events(self, timeout: float) -> list[Event]:
        """One event for each pack that has news. Waits up to `timeout` seconds for the first."""
        if not self.submitted:
            time.sleep(timeout)
            return []
        streams: list[ray.ObjectRef | ray.ObjectRefGenerator] = [
            stream for each in self.submitted for stream in each.streams.values()
        ]
        first, _ = ray.wait(streams, timeout=timeout, fetch_local=False)
        if not first:
            return []
        ready, _ = ray.wait(streams, num_returns=len(streams), timeout=0, fetch_local=False)
        events: dict[SubmittedPack, Event] = {}
        for submitted in self.submitted:
            for place, stream in list(submitted.streams.items()):
                if stream in ready:
                    self._read(events.setdefault(submitted, Event(submitted)), place)
        return list(events.values())

    def remove(self, submitted: SubmittedPack) -> None:
        """Forget a pack that has ended. If one part has ended it, the others are stopped."""
        if submitted.parts:
            self.cancel(submitted)
        else:
            self.submitted.remove(submitted)

    def cancel(self, submitted: SubmittedPack) -> None:
        """Stop a pack, whether it runs or still waits, and forget it."""
        self.submitted.remove(submitted)
        for stream in submitted.streams.values():
            self._canceller.cancel(stream)

    def prune(self, number: int) -> None:
        """Have a trial's worker stop it, and go on with the rest of its pack."""
        if self._prune_signals:
            self._prune_signals.withdraw(number)

    def close(self) -> None:
        """Leave nothing behind on a cluster that lives on."""
        for each in list(self.submitted):
            self.cancel(each)
        self.capacity.close()
        if self._prune_signals:
            self._prune_signals.close()

    def _read(self, event: Event, place: int) -> None:
        streams = event.submitted.streams
        try:
            for _ in range(_UNREAD_ITEMS):
                self._read_item(event, place)
                if place not in streams:
                    break
                if not ray.wait([streams[place]], timeout=0, fetch_local=False)[0]:
                    break
        except (StopIteration, ray.exceptions.RayError) as error:
            event.crash = _cause(error)  # it counts only if trials are left open
            own = ray.exceptions.RayTaskError | ray.exceptions.OutOfMemoryError
            event.own_fault = isinstance(error, own)

    def _read_item(self, event: Event, place: int) -> None:
        submitted = event.submitted
        reference = next(stream := submitted.streams[place])
        if (number := submitted.checkpoint_is_next) is not None:
            submitted.checkpoint_is_next = None
            if reference != stream.completed():  # which Ray gives for a worker that died
                event.checkpoints[number] = partial(_fetch, reference)
                return
        item = ray.get(reference)
        if isinstance(item, CheckpointFollows):
            submitted.checkpoint_is_next = item.number
        elif isinstance(item, UnusableGpu):
            self.capacity.take_fault(item, others_run=any(each.started for each in self.submitted))
            event.turned_away = True
        elif isinstance(item, Started):
            submitted.started = event.just_started = True
        elif submitted.parts:
            [update] = item
            if update.state.finished:
                del submitted.streams[place]
            # A part that is still running must not undo what another has settled.
            is_settled = any(each.state.finished for each in event.updates.values())
            if not is_settled and (whole := submitted.parts.take(place, update)):
                event.updates[whole.number] = whole
        else:
            event.updates |= {update.number: update for update in item}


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
