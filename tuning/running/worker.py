"""What runs on a Ray worker. The process outlives its packs, and keeps the task's data."""

import os
import sys
import time
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import ray
from threadpoolctl import threadpool_limits

from tuning.trials import Outcome, State
from tuning.workloads.base import Pack, Update, Workload
from tuning.workloads.factory import describe_exception

_loaded: dict[str, Workload] = {}


def run_pack(
    references: list[Any], folders: tuple[str, ...], pack: Pack, threads: int
) -> Iterator[list[Update]]:
    """The workload's reference comes in a list, or Ray would unpack the data for each pack."""
    yield []  # tells the driver that the pack has a worker
    [reference] = references
    if reference.hex() not in _loaded:
        _loaded.clear()
        if home := os.environ.get("NNAG_USER_HOME"):
            os.environ["HOME"] = home  # the user's model may look for its weights there
        sys.path.extend(folder for folder in folders if folder not in sys.path)
        _loaded[reference.hex()] = ray.get(reference)
        threadpool_limits(threads)
    yield from _guarded(_loaded[reference.hex()], pack, _card(), threads)


def _card() -> str | None:
    """Ray shows a worker only the card that it was given. A logical GPU has none behind it."""
    if not ray.get_gpu_ids():
        return None
    import torch

    return "cuda:0" if torch.cuda.is_available() else None


def _guarded(
    workload: Workload, pack: Pack, device: str | None, threads: int
) -> Iterator[list[Update]]:
    started = time.time()
    try:
        for updates in workload.run(pack, device, threads):
            for update in updates:
                update.outcome.device = device or "cpu"
                update.outcome.started, update.outcome.ended = started, time.time()
            yield updates
        return
    except Exception as error:
        message = describe_exception(error)
        if "OutOfMemory" in type(error).__name__ or isinstance(error, MemoryError):
            message = (
                "Out of memory. Lower `batch` or `seeds`, or raise resources.gpus or "
                f"resources.cpus so that fewer trials share a device. {message}"
            )
    if len(pack.trials) == 1:
        outcome = Outcome(error=message, started=started, ended=time.time())
        yield [Update(pack.trials[0].number, State.FAILED, outcome)]
        return
    for trial in pack.trials:  # so that one trial cannot take the others down
        yield from _guarded(workload, replace(pack, trials=[trial]), device, threads)
