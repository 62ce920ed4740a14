"""Workers in the test's own process, for sweeps whose logic needs no Ray."""

import contextlib
import pickle
import time
from dataclasses import dataclass

from ray import cloudpickle

from tuning.core.trials import FileKind, TrialState
from tuning.runners.runner import Context, PackAdvice
from tuning.running.execution import execute
from tuning.running.pool import Event, SubmittedPack


@dataclass
class FixedCapacity:
    slots: int
    gpus: float = 0
    undecided: bool = False
    all_gpus_unusable: str | None = None

    @property
    def packs_to_send(self):
        return self.slots + 1

    def refresh(self):
        pass


class SteppedPool:
    """`worker(pack, context)` yields the fields of a pack's events, one in each round."""

    def __init__(self, worker, slots):
        self.capacity, self.pruned = FixedCapacity(slots), []
        self._worker, self._streams = worker, {}

    @property
    def submitted(self):
        return list(self._streams)

    @property
    def workers_taken(self):
        return len(self._streams)

    def submit(self, pack, checkpoints):
        context = Context(checkpoints=checkpoints, should_stop=lambda: self.pruned)
        self._streams[SubmittedPack(pack)] = self._worker(pack, context)

    def events(self, timeout):
        running = self.submitted[: self.capacity.slots]
        if not running:
            time.sleep(min(timeout, 0.002))
        events = [Event(submitted, **next(self._streams[submitted])) for submitted in running]
        for event in events:
            event.submitted.started |= event.just_started
        return events

    def remove(self, submitted):
        del self._streams[submitted]

    def cancel(self, submitted):
        del self._streams[submitted]

    def prune(self, number):
        self.pruned.append(number)

    def rest(self):
        pass

    def close(self):
        for submitted in self.submitted:
            self.cancel(submitted)


@contextlib.contextmanager
def open_pools(plans, address, control):
    """Stands in for `session.open_pools`."""
    yield [_pool_for(plan) for plan in plans]


def _pool_for(plan):
    """As under Ray, workers get only copies."""
    runner = pickle.loads(cloudpickle.dumps(plan.runner))

    def worker(pack, context):
        yield {"just_started": True}
        try:
            for news in execute(runner, pickle.loads(pickle.dumps(pack)), context):
                yield {"advice": news} if isinstance(news, PackAdvice) else _fields_of(news)
        except Exception as error:
            yield {"crash": f"{type(error).__name__}: {error}", "own_fault": True}
        yield {"crash": "the pack has ended"}

    return SteppedPool(worker, slots=1 if plan.spec.resources.cpus > 1 else 2)


def _fields_of(updates):
    checkpoints = {}
    for update in updates:
        if update.state is TrialState.RUNNING and FileKind.CHECKPOINT in update.files:
            content = update.files.pop(FileKind.CHECKPOINT)
            checkpoints[update.number] = lambda content=content: content
    return {"updates": {update.number: update for update in updates}, "checkpoints": checkpoints}
