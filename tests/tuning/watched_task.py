"""A task that notes where its trials run. It needs no torch, which takes a new worker seconds."""

import os
import time
from pathlib import Path
from typing import NamedTuple

import ray

from nnag.errors import RankLostError
from tests.tuning.toy_runner import HillRunner, HillSpec, HillWorkload
from tuning.planning.building import build_task
from tuning.sweepfile.kinds import TASK_KINDS

BREAKS_PROCESS = 7  # an `lr` that does so as a device-side assert does
BREAKS_A_RANK = 8


class Note(NamedTuple):
    process: str
    given: str  # the GPU, by Ray
    seen: str  # by CUDA


def notes_in(folder):
    return [Note(*file.name.split()[2:]) for file in Path(folder).glob("trial *")]


class WatchedSpec(HillSpec):
    folder: str  # for the notes
    together: int  # no trial ends before so many notes are there


class WatchedRunner(HillRunner):
    takes_ranks = True

    def __init__(self, spec):
        super().__init__(spec.peak)
        self._folder, self._together = Path(spec.folder), spec.together

    def run(self, pack, context):
        if os.environ.get("BROKEN") or pack.trials[0].setting["lr"] == BREAKS_PROCESS:
            os.environ["BROKEN"] = "1"
            raise RuntimeError("CUDA error: device-side assert triggered")
        given = next(iter(ray.get_gpu_ids()), "none")
        seen = os.environ.get("CUDA_VISIBLE_DEVICES") or "none"
        (self._folder / f"trial {time.time()} {os.getpid()} {given} {seen}").touch()
        while (count := len(notes_in(self._folder))) < self._together or count % context.rank.count:
            time.sleep(0.05)
        if pack.trials[0].setting["lr"] == BREAKS_A_RANK:
            if context.rank.number:
                raise ValueError(f"rank {context.rank.number} of {context.rank.count} has a fault")
            raise RankLostError("Connection closed by peer")
        if context.rank.number == 0:
            yield from super().run(pack, context)


class WatchedWorkload(HillWorkload):
    def __init__(self, spec):
        super().__init__(spec.peak)
        self._spec = spec

    def runner(self, methods):
        return WatchedRunner(self._spec)


def register(monkeypatch, folder):
    """Returns a function that gives the content of a sweep with a trial for each of `rates`."""
    monkeypatch.setitem(TASK_KINDS, "watched", WatchedSpec)
    build_task.register(WatchedSpec, lambda spec, sweep, locations: WatchedWorkload(spec))

    def content(name, rates, together=0, **resources):
        return {
            "name": name,
            "task": {"kind": "watched", "peak": 1, "folder": str(folder), "together": together},
            "budget": {"iterations": 5},
            "methods": {"sgd": {"lr": rates}},
            "search": {"sampler": "grid"},
            "resources": resources,
            "confirm": 0,
        }

    return content
