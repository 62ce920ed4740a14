"""What runs on a Ray worker. A CPU process outlives its packs, and keeps the task's data."""

import gc
import os
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial

import ray
from threadpoolctl import threadpool_limits

from nnag.errors import RankLostError
from tuning.core.errors import first_line
from tuning.core.imports import loading_to_keep
from tuning.core.parser_race import patch_ast_parse
from tuning.core.trials import FileKind, TrialState
from tuning.runners.runner import Context, Pack, PackAdvice, Rank, Runner, Update
from tuning.running.execution import execute
from tuning.running.gpu_memory import CrowdedOutError, keep_to_share
from tuning.running.gpus import UnusableGpu, assigned_devices
from tuning.running.job_folder import leave_job_folder
from tuning.running.meeting import Ticket
from tuning.running.node_files import NodeFiles
from tuning.running.prune_signals import PruneSignals
from tuning.usercode.importing import without_nnags_arguments

_loaded: dict[str, Runner] = {}  # the latest task's, by its reference


@dataclass(frozen=True)
class Started:
    """The pack has a worker."""


@dataclass(frozen=True)
class CheckpointFollows:
    """The stream's next item is a checkpoint, which the driver need not fetch if a newer comes."""

    number: int  # its trial's


@dataclass(frozen=True)
class CrowdedOut:
    """The pack has ended, since other processes took its share of a GPU's memory."""

    cause: str


@dataclass(frozen=True)
class RankLost:
    """The pack has ended, since another of its ranks has. That one knows why."""

    cause: str


@dataclass(frozen=True)
class Needs:
    """What a worker must know of a sweep's trials before it loads their runner."""

    threads: int
    gpu_share: float
    uses_gpu_itself: bool


Setback = UnusableGpu | CrowdedOut | RankLost
Item = Started | PackAdvice | list[Update] | CheckpointFollows | bytes | Setback


def pack_task(
    references: list[ray.ObjectRef],
    pack: Pack,
    checkpoints: Mapping[int, bytes],
    needs: Needs,
    prune_signals: PruneSignals | None,
    ticket: Ticket | None,
) -> Iterator[Item]:
    """Run a pack as a Ray task, and stream its news.

    The references come in a list, or Ray would unpack the data for each pack.
    """
    leave_job_folder()
    rank = ticket.meet() if ticket else Rank()  # first, since CUDA reads its variables only once
    devices = assigned_devices(tries_them=needs.uses_gpu_itself)
    if isinstance(devices, UnusableGpu):
        yield devices
        return
    if devices and needs.uses_gpu_itself:
        keep_to_share(needs.gpu_share)
    if rank.number == 0:
        yield Started()
    runner = _load_runner(references, needs.threads)
    context = Context(devices, needs.gpu_share, rank, needs.threads, checkpoints)
    if prune_signals:
        numbers = [trial.number for trial in pack.trials]
        context = replace(context, should_stop=partial(prune_signals.withdrawn, numbers))
    try:
        yield from _with_checkpoints_apart(execute(runner, pack, context))
    except CrowdedOutError as error:
        yield CrowdedOut(str(error))
    except RankLostError as error:
        yield RankLost(first_line(error))
    finally:
        gc.unfreeze()  # the first pack has imported the last libraries, and its garbage must go
    # The other ranks stay until the driver ends them all, or rank 0 might take one for lost.
    while rank.number:
        time.sleep(1)


def _with_checkpoints_apart(
    news: Iterator[PackAdvice | list[Update]],
) -> Iterator[PackAdvice | list[Update] | CheckpointFollows | bytes]:
    for updates in news:
        if isinstance(updates, PackAdvice):
            yield updates
            continue
        taken = {
            update.number: update.files.pop(FileKind.CHECKPOINT)
            for update in updates
            if update.state is TrialState.RUNNING and FileKind.CHECKPOINT in update.files
        }
        yield updates
        for number, checkpoint in taken.items():
            yield CheckpointFollows(number)
            yield checkpoint


def _load_runner(references: list[ray.ObjectRef], threads: int) -> Runner:
    files_reference, reference = references
    if reference.hex() not in _loaded:
        _loaded.clear()
        patch_ast_parse()
        if home := os.environ.get("NNAG_USER_HOME"):
            os.environ["HOME"] = home  # the user's model may look for its weights there
        files: NodeFiles = ray.get(files_reference)
        files.provide()  # first, since unpacking the runner imports the user's modules
        with loading_to_keep(), without_nnags_arguments("worker"):
            _loaded[reference.hex()] = ray.get(reference)
        threadpool_limits(threads)
    return _loaded[reference.hex()]
