"""What runs on a Ray worker. A CPU process outlives its packs, and keeps the task's data."""

import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import ray
from threadpoolctl import threadpool_limits

from nnag.methods.method import Method
from tuning.core.trials import FileKind, Outcome, TrialState
from tuning.planning.scripts import without_nnags_arguments
from tuning.planning.user_code import describe_exception
from tuning.planning.workload import Pack, Update, Workload
from tuning.running.gpus import UnusableGpu, assigned_device
from tuning.running.job_folder import leave_job_folder
from tuning.running.node_files import NodeFiles
from tuning.running.prune_signals import PruneSignals


@dataclass(frozen=True)
class Payload:
    """What every pack of a sweep needs. It goes to each node once."""

    workload: Workload
    methods: dict[str, Method]  # by label, with the user's code in them


_loaded: dict[str, Payload] = {}


@dataclass(frozen=True)
class Started:
    """The pack has a worker."""


@dataclass(frozen=True)
class CheckpointFollows:
    """The stream's next item is a checkpoint, which the driver need not fetch if a newer comes."""

    number: int  # its trial's


def pack_task(
    references: list[ray.ObjectRef],
    pack: Pack,
    threads: int,
    prune_signals: PruneSignals | None = None,
) -> Iterator[Started | list[Update] | CheckpointFollows | bytes | UnusableGpu]:
    """The references come in a list, or Ray would unpack the data for each pack."""
    leave_job_folder()
    device = assigned_device()
    if isinstance(device, UnusableGpu):
        yield device
        return
    yield Started()
    payload = _payload(references, threads)
    method = payload.methods[pack.trials[0].label]
    if prune_signals:
        numbers = [trial.number for trial in pack.trials]
        pack = replace(pack, pruned=partial(prune_signals.withdrawn, numbers))
    for updates in _guarded(payload.workload, method, pack, device, threads):
        checkpoints = {
            update.number: update.files.pop(FileKind.CHECKPOINT)
            for update in updates
            if update.state is TrialState.RUNNING and FileKind.CHECKPOINT in update.files
        }
        yield updates
        for number, checkpoint in checkpoints.items():
            yield CheckpointFollows(number)
            yield checkpoint


def _payload(references: list[ray.ObjectRef], threads: int) -> Payload:
    files_reference, reference = references
    if reference.hex() not in _loaded:
        _loaded.clear()
        if home := os.environ.get("NNAG_USER_HOME"):
            os.environ["HOME"] = home  # the user's model may look for its weights there
        files: NodeFiles = ray.get(files_reference)
        files.provide()  # first, since unpacking the payload imports the user's modules
        with without_nnags_arguments("worker"):
            _loaded[reference.hex()] = ray.get(reference)
        threadpool_limits(threads)
    return _loaded[reference.hex()]


def _guarded(
    workload: Workload, method: Method, pack: Pack, device: str | None, threads: int
) -> Iterator[list[Update]]:
    started = time.time()
    try:
        for updates in workload.run(pack, method, device, threads):
            for update in updates:
                update.outcome.device = update.outcome.device or device or "cpu"
                update.outcome.started, update.outcome.ended = started, time.time()
            yield updates
        return
    except Exception as error:
        # A CUDA error breaks the process, and only the store has a network's latest checkpoints.
        if len(pack.trials) > 1 and (device or workload.takes_checkpoints):
            raise  # so the driver retries each by itself
        message = describe_exception(error)
        if "OutOfMemory" in type(error).__name__ or isinstance(error, MemoryError):
            message = (
                "Out of memory. Lower `batch` or `seeds`, or raise resources.gpus or "
                f"resources.cpus so that fewer trials share a device. {message}"
            )
    if len(pack.trials) == 1:
        outcome = Outcome(error=message, started=started, ended=time.time())
        yield [Update(pack.trials[0].number, TrialState.FAILED, outcome)]
        return
    for trial in pack.trials:  # so that one trial cannot take the others down
        yield from _guarded(workload, method, replace(pack, trials=[trial]), device, threads)
