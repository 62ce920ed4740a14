"""Make a plan on a worker, whose node may lack the driver's files."""

import copy
import functools
import operator
import os
import socket
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

import ray

from tuning.core.chunked_files import ChunkedFiles
from tuning.core.errors import first_line
from tuning.core.locations import Locations
from tuning.planning.factory import FactoryError
from tuning.planning.plan import Plan
from tuning.running.gpus import UnusableGpu, assigned_devices
from tuning.running.planner.answers import Answer, NotTried, PackedPlan, Refusal, causes_of
from tuning.running.planner.request import Request, answer_to_error
from tuning.sweepfile.loading import checked_task
from tuning.usercode.faults import lacks_file
from tuning.usercode.location import CodeLocation


@dataclass(frozen=True)
class DriversData:
    """The task's data on the driver's node, for a worker that lacks it."""

    path: Path
    size: int | None  # of a file
    is_uploaded: bool  # then the trials' workers fetch it too, to the same path
    driver_node: str

    @classmethod
    def of(cls, request: Request, *, is_uploaded: bool) -> Self | None:
        """Describe it on the driver, or return None if there is none."""
        task = request.sweep.spec.task
        if not (task.data or task.uses_cifar10):
            return None
        named = request.sweep.path(task.data) if task.data else Locations(request.workspace).cifar10
        if not (path := Path(os.path.normpath(named))).exists():
            return None
        return cls(path, _size_of(path), is_uploaded, ray.get_runtime_context().get_node_id())

    def provide(self, scratch: Path) -> Path:
        """On the worker, return where the data is, and fetch it first if need be."""
        if self.path.exists() and _size_of(self.path) == self.size:
            return self.path
        on_driver: Any = ray.remote(num_cpus=0, label_selector={"ray.io/node-id": self.driver_node})
        chunked = ray.get(on_driver(lambda: ChunkedFiles.of(self.path)).remote())
        read, shared = on_driver(lambda files, index: files.part(index)), ray.put(chunked)
        copy = scratch / f"nnag_data_{chunked.digest[:32]}" / self.path.name
        path = self.path if self.is_uploaded else copy
        replace(chunked, path=path).unpack(lambda index: ray.get(read.remote(shared, index)))
        return path


def _size_of(path: Path) -> int | None:
    return path.stat().st_size if path.is_file() else None


def answer_on_node(request: Request, data: DriversData | None) -> Answer | UnusableGpu:
    """Plan on the GPU that Ray has given this task."""
    devices = assigned_devices(tries_them=True)
    if isinstance(devices, UnusableGpu):
        return devices
    if home := os.environ.get("NNAG_USER_HOME"):
        os.environ["HOME"] = home  # the user's model may look for its weights there
    return _answer(request, data, devices[0] if devices else "cpu")


def _answer(request: Request, data: DriversData | None, device: str) -> Answer:
    context, host = ray.get_runtime_context(), socket.gethostname()
    scratch = Path(context.get_temp_dir(), context.get_session_name())
    try:
        data_path = data.provide(scratch) if data else None
    except Exception as error:
        cause = first_line(getattr(error, "cause", None) or error).rstrip(".")
        return NotTried(f"task.data could not be copied to {host} ({cause}).")
    try:
        root = request.code.load(scratch) if request.code else None
        plan = _as_it_lies_here(request, root, data_path).plan(device)
        if device == "cpu":
            plan.remarks.notes.append(f"The code was tried on a CPU: {host}'s GPU is only logical.")
        if request.code and root and root != request.code.root:
            plan = _as_the_driver_has_it(plan, root, request.code.root)
            plan.remarks.notes.append(
                f"{host} lacks the sweep's folder, so the code saw only its modules and task.data."
            )
        return PackedPlan.of(plan)
    except Exception as error:
        # A factory may need files and libraries that only the driver has, and no trial needs.
        if lacks_file(error) or any(isinstance(each, FactoryError) for each in causes_of(error)):
            return NotTried(f"It cannot be loaded on {host}: {error}", Refusal.of(error))
        return answer_to_error(error)


def _as_it_lies_here(request: Request, root: Path | None, data: Path | None) -> Request:
    """Point the sweep to this node's copies of its code and its data."""
    sweep = request.sweep
    document, folder = copy.deepcopy(sweep.document), sweep.folder
    if data:
        document.tree["task"]["data"] = str(data)
    if request.code and root and root != request.code.root:
        folder = root / sweep.folder.relative_to(request.code.root)
        folder.mkdir(parents=True, exist_ok=True)
        for (*parents, key), reference in sweep.code.items():
            place = CodeLocation.of(reference, sweep.folder)
            if Path(place.module).is_absolute():
                holder = functools.reduce(operator.getitem, parents, document.tree)
                holder[key] = f"{os.path.relpath(place.module, sweep.folder)}:{place.name}"
    spec = checked_task(document, folder).spec
    return replace(request, sweep=replace(sweep, spec=spec, document=document, folder=folder))


def _as_the_driver_has_it(plan: Plan, copy: Path, original: Path) -> Plan:
    """Name the code's files by their places on the driver, where other nodes may have them too."""
    plan.workload.code_files = [
        original / file.relative_to(copy) if file.is_relative_to(copy) else file
        for file in plan.workload.code_files
    ]
    return replace(plan, code=plan.code and replace(plan.code, root=original))
