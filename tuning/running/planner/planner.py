"""Choose where a sweep's code is loaded and tried: on a GPU if its trials get one, else on none."""

import contextlib
import logging
import math
import os
import sys
import time
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Self

from nnag.errors import InputError
from tuning.core.errors import SweepError
from tuning.core.locations import Locations
from tuning.core.sharing import Tuning
from tuning.planning.checking import make_plan
from tuning.planning.devices import may_try_on_gpu, runs_torch
from tuning.planning.plan import AnyPlan, MultiTaskPlan, Plan
from tuning.planning.scaling import leading_tasks
from tuning.planning.shelf import Shelf
from tuning.running.job_folder import leave_job_folder
from tuning.running.planner.answers import Answer, NotTried, PackedPlan, Refusal, is_from_code
from tuning.running.progress import console, logging_to_console
from tuning.running.runtime import ray_runtime
from tuning.sweepfile.loading import AnySweepFile, SweepFile

if TYPE_CHECKING:  # it loads torch, which a convex sweep does without
    from tuning.running.planner.request import Request

log = logging.getLogger("nnag")
_PREVIEW_SECONDS = 60  # that a check waits for a GPU to come free
_NO_GPU_HERE = (
    "This machine has no GPU, so the code was tried on its CPU, and nothing is known of it on a "
    "GPU. `nnag run` and `nnag submit` try it on one before the first trial."
)


class Planner:
    """Makes a plan. Use it in a `with` block, to whose end a cluster that it joins stays joined."""

    def __init__(self, locations: Locations, *, will_run: bool, until: float = math.inf) -> None:
        """`until` is the Unix time after which it no longer waits for a GPU."""
        self._locations, self._will_run = locations, will_run
        self._until = until if will_run else time.time() + _PREVIEW_SECONDS
        self._stack = contextlib.ExitStack()
        self._apart = False  # each factory gets a process of its own

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    def plan(self, sweep: AnySweepFile, uploads: Mapping[str, Path] | None = None) -> AnyPlan:
        """Plan each task. `uploads` has, by task, any `task.data` that only this node has."""
        uploads = uploads or {}
        if isinstance(sweep, SweepFile):
            return self._plan_task(sweep, uploads.get(""))
        # One factory could otherwise change the modules and the settings that the next one finds.
        self._apart = sum(("task", "factory") in task.code for task in sweep.tasks.values()) > 1
        tasks = {
            label: self._shelved(self._plan_task(task, uploads.get(label)))
            for label, task in sweep.tasks.items()
        }
        plan = MultiTaskPlan(sweep, tasks)
        if sweep.tuning is Tuning.SHARED:
            leading_tasks(plan)  # which refuses spaces that cannot be shared
        return plan

    def _shelved(self, plan: Plan) -> Plan:
        """Move a task's data out of memory, before the next task's is loaded."""
        if not plan.workload.holds_data:
            return plan
        if self._will_run:
            plan.workload.measure_ahead([space.method for space in plan.spaces])
        shelf = Shelf()
        return replace(plan, workload=shelf.put(plan.workload), shelf=shelf)

    def _plan_task(self, sweep: SweepFile, uploaded: Path | None) -> Plan:
        if not runs_torch(sweep):
            plan = make_plan(sweep, self._locations)
        elif not may_try_on_gpu(sweep):
            plan = self._on_cpu(sweep)
        else:
            with logging_to_console():
                plan = self._on_cluster(sweep, uploaded) if self._has_cluster else self._here(sweep)
        return replace(plan, uploaded=uploaded)

    @property
    def _has_cluster(self) -> bool:
        ray = sys.modules.get("ray")
        if self._locations.job_address:
            return False
        return self._locations.address not in (None, "local") or bool(ray and ray.is_initialized())

    def _on_cpu(self, sweep: SweepFile) -> Plan:
        """Plan with no GPU in sight, which on a machine without any takes no other process."""
        if not (local_gpus() or (self._apart and ("task", "factory") in sweep.code)):
            return make_plan(sweep, self._locations)
        answer = self._beside(sweep, [])
        if isinstance(answer, NotTried):
            raise SweepError(f"The code could not be tried. {answer.reason}")
        return answer

    def _here(self, sweep: SweepFile) -> Plan:
        """Plan for the GPUs of this machine, or in a preview with them in place of a cluster's."""
        resources, gpus = sweep.spec.resources, local_gpus()
        is_auto = resources.gpus == "auto"
        if self._will_run and is_auto and len(gpus) < resources.rank_count:
            return self._on_cpu(sweep)
        if not gpus:
            return self._without_any_gpu(sweep)
        answer = self._beside(sweep, gpus[: math.ceil(resources.gpus_per_rank)])
        plan = answer if isinstance(answer, Plan) else self._instead(sweep, answer)
        if self._will_run and is_auto and isinstance(answer, Plan):
            log.info("`gpus: auto` chose this machine's GPUs.")
            return _with_choice(plan, takes_gpus=True)
        return plan

    def _without_any_gpu(self, sweep: SweepFile) -> Plan:
        try:
            plan = self._on_cpu(sweep)
        except InputError as error:
            if not is_from_code(error):
                raise
            raise InputError(
                f"{error}\nThat was on a CPU, since this machine has no GPU. If the code needs "
                "one, run this where there is one, or use `nnag submit`."
            ) from error
        if not self._will_run:
            plan.remarks.notes.append(_NO_GPU_HERE)
        return plan

    def _on_cluster(self, sweep: SweepFile, uploaded: Path | None) -> Plan:
        folder = Path.cwd()
        with contextlib.ExitStack() as stack:
            stack.callback(os.chdir, folder)
            leave_job_folder()
            takes_gpus, answer = self._ask_cluster(sweep, uploaded, folder)
        if isinstance(answer, Plan):
            plan = answer
        else:
            plan = self._instead(sweep, answer) if answer else self._on_cpu(sweep)
        return plan if takes_gpus is None else _with_choice(plan, takes_gpus=takes_gpus)

    def _ask_cluster(
        self, sweep: SweepFile, uploaded: Path | None, folder: Path
    ) -> tuple[bool | None, Plan | NotTried | None]:
        """Return whether the trials take GPUs, if that is settled, and what has come of one."""
        from tuning.running.planner.cluster import ClusterPlanner

        try:
            self._stack.enter_context(ray_runtime(self._locations.address))
        except InputError as error:
            if self._will_run:
                raise
            return None, NotTried(str(error))
        try:
            cluster = ClusterPlanner(sweep, self._until)
        except InputError as error:  # no node fits, which matters only if trials are left to run
            return None, NotTried(str(error))
        with contextlib.closing(cluster):
            if (takes_gpus := cluster.takes_gpus()) is None:
                return None, NotTried("No node has joined in time.")
            if not takes_gpus:
                return False, None
            with contextlib.chdir(folder):
                request = self._request(sweep)
            if isinstance(request, NotTried):
                return True, request
            return True, _unpacked(request, cluster.ask(request, uploaded))

    def _beside(self, sweep: SweepFile, gpus: list[str]) -> Plan | NotTried:
        """Plan in a process on this machine that sees these GPUs."""
        from tuning.running.planner.local import ask_side_process

        request = self._request(sweep)
        if not isinstance(request, NotTried):
            return _unpacked(request, ask_side_process(request, gpus))
        plan = make_plan(replace(sweep, device="cuda:0" if gpus else "cpu"), self._locations)
        plan.remarks.warnings.append(
            f"The code was tried in this process, which sees every GPU and may keep memory on "
            f"one. {request.reason}"
        )
        return plan

    def _request(self, sweep: SweepFile) -> "Request | NotTried":
        from nnag.networks.isolation.freezing import UnsendableError
        from tuning.running.planner.request import Request

        try:
            return Request.of(sweep, self._locations.workspace, will_run=self._will_run)
        except UnsendableError as error:
            return NotTried(f"It cannot move, since {error}")

    def _instead(self, sweep: SweepFile, untried: NotTried) -> Plan:
        """Plan on this machine's CPU, for trials whose GPU could not serve, and say so."""
        try:
            plan = self._on_cpu(sweep)
        except InputError as error:
            if untried.refusal:
                raise InputError(untried.refusal.message) from error
            raise InputError(
                f"{error}\nThat was on a CPU, not on a GPU. {untried.reason}"
            ) from error
        plan.remarks.warnings.append(
            "The code was tried on this machine's CPU, and not on a GPU. So a trial may yet fail, "
            "and a device that the code has chosen as it was loaded is the CPU. "
            f"{untried.reason}"
        )
        return plan


def check_before_sending(sweep: SweepFile, locations: Locations) -> Plan | None:
    """Plan a task that a cluster will plan again. None if only the cluster can judge its code."""
    try:
        with Planner(locations, will_run=False) as planner:
            return planner.plan(sweep).tasks[sweep.label]
    except InputError as error:
        if not (may_try_on_gpu(sweep) and is_from_code(error)):
            raise
        fault = str(error).partition("\n")[0]
        console.print(
            f"The code fails here, but may need the cluster's GPU, which will tell: {fault}"
        )
        return None


def local_gpus() -> list[str]:
    """List this machine's GPUs as CUDA_VISIBLE_DEVICES names them, without starting CUDA."""
    import torch

    count, named = torch.cuda.device_count(), os.environ.get("CUDA_VISIBLE_DEVICES")
    return named.split(",")[:count] if named else [str(number) for number in range(count)]


def _unpacked(request: "Request", answer: Answer) -> Plan | NotTried:
    if isinstance(answer, Refusal):
        raise answer.as_error()
    return request.unpack(answer) if isinstance(answer, PackedPlan) else answer


def _with_choice(plan: Plan, *, takes_gpus: bool) -> Plan:
    """Hold `gpus: auto` to the kind of device that the plan was made for."""
    resources = plan.spec.resources
    if resources.gpus != "auto":
        return plan
    chosen = resources.model_copy(update={"gpus": float(takes_gpus * resources.rank_count)})
    spec = plan.spec.model_copy(update={"resources": chosen})
    return replace(plan, file=replace(plan.file, spec=spec))
