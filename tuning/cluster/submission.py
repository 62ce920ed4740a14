"""Send a sweep to a cluster, with the files that it names."""

import os
import tempfile
from collections import defaultdict
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypedDict, cast

from tuning.cluster.bundle import MOST_BYTES, Bundle
from tuning.cluster.jobs import JobAction, Jobs, await_message, with_clusters_mlflow
from tuning.core.chunked_files import ChunkedFiles
from tuning.core.errors import MlflowError, SweepError
from tuning.core.locations import Locations
from tuning.running.planner.planner import check_before_sending
from tuning.running.progress import console
from tuning.sweepfile.loading import ON_CLUSTER, AnySweepFile, SweepFile
from tuning.tracking.retries import require_server
from tuning.usercode.bundle import CodeBundle

# Less than this is sent with each job in a moment, and so is not left in MLflow for all to read.
_SMALL_DATA_BYTES = 8 * 2**20
_ACCEPTANCE_SECONDS = 120


class Answer(TypedDict):
    """What a job has for the submitter to print."""

    lines: list[str]
    json: dict[str, object]


@dataclass(frozen=True)
class Submission:
    """A sweep that a cluster has been given."""

    jobs: Jobs
    job: str
    locations: Locations  # where later commands find the sweep
    experiment: str | None  # its id in MLflow; None if the job has not started yet
    sent_bytes: int  # of data
    amendment: Answer | None  # the one that the job has made


def submit(sweep: AnySweepFile, locations: Locations, *, amend: bool = False) -> Submission:
    """Returns once the job has accepted the sweep."""
    jobs = Jobs(locations)
    job, sent = _send(sweep, jobs, JobAction.RUN, locations, amend=amend)
    accepted = await_message(jobs, job, "accepted", timeout=_ACCEPTANCE_SECONDS) or {}
    tracking_uri = locations.tracking_uri or accepted.get("server")
    locations = replace(locations, address=jobs.address, tracking_uri=tracking_uri)
    locations.remember(sweep.name)
    # It comes before the job waits for workers, and so also where that has taken too long.
    told = (item for item in jobs.output(job, follow=False) if isinstance(item, dict))
    made = next((item["amended"] for item in told if "amended" in item), None) if amend else None
    return Submission(
        jobs, job, locations, accepted.get("experiment"), sent, cast(Answer | None, made)
    )


def check_amendment(sweep: AnySweepFile, locations: Locations) -> Answer:
    """Have the cluster, which alone may reach the store, answer `nnag check --amend`."""
    jobs = Jobs(locations)
    job, _ = _send(sweep, jobs, JobAction.CHECK, locations, amend=True)
    return await_message(jobs, job, "checked")


def _send(
    sweep: AnySweepFile, jobs: Jobs, action: JobAction, locations: Locations, *, amend: bool
) -> tuple[str, int]:
    """Start a job that has the sweep's files. Return its id, and the bytes of data sent."""
    code: dict[str, CodeBundle | None] = {}
    paths: dict[Path, list[str]] = defaultdict(list)  # of data, each with the tasks that use it
    for label, task in sweep.tasks.items():
        if not _data_is_on_cluster(task, locations):
            plan = check_before_sending(task, replace(locations, address=jobs.address))
            code[label] = plan.code if plan else None
            if data := _data_path(task, locations):
                paths[data].append(label)
    if locations.mlflow_server:
        require_server(locations.mlflow_server)
    with tempfile.TemporaryDirectory() as folder:
        bundle = Bundle(sweep, Path(folder), code)
        sent = sum(
            _send_data(ChunkedFiles.of(data), labels, bundle, jobs, locations)
            for data, labels in paths.items()
        )
        bundle.close()
        return jobs.start(action, sweep.name, locations, bundle.folder, amend=amend), sent


def _data_path(sweep: SweepFile, locations: Locations) -> Path | None:
    task = sweep.spec.task
    if named := task.data:
        return Path(os.path.normpath(sweep.path(named)))  # so that `..` has a name
    return locations.cifar10 if task.uses_cifar10 else None


def _data_is_on_cluster(sweep: SweepFile, locations: Locations) -> bool:
    """Then the job checks the sweep, which cannot be done here without the data."""
    if not (named := sweep.spec.task.data):
        return sweep.spec.task.uses_cifar10 and not locations.cifar10.exists()
    is_absolute = named.removeprefix(ON_CLUSTER).startswith(("/", "~"))
    if named.startswith(ON_CLUSTER):
        if not is_absolute:
            problem = f"a path on the cluster must be absolute, as in {ON_CLUSTER}/data/train.csv."
            raise sweep.mistake(("task", "data"), problem)
        return True
    if is_absolute and not sweep.path(named).exists():
        console.print(f"There is nothing at {named} here, so it is taken as a path on the cluster.")
        return True
    return False


def _send_data(
    data: ChunkedFiles, tasks: list[str], bundle: Bundle, jobs: Jobs, locations: Locations
) -> int:
    """Send the data of these tasks, and return the bytes that this takes."""
    fits = bundle.has_room_for(data)
    if data.size > _SMALL_DATA_BYTES or not fits:
        try:
            run_id, sent = _upload(data, jobs, locations)
        except MlflowError as error:
            if not fits:
                raise SweepError(
                    f"{data.path.name} is over the {MOST_BYTES >> 20} MiB that Ray takes with a "
                    f"job, so it has to go through MLflow. {error} Or copy the data to the head, "
                    f"and name it there: --set task.data={ON_CLUSTER}/PATH."
                ) from error
            console.print(f"{error} So {data.path.name} is sent with the job.")
        else:
            bundle.add_upload(data, run_id, tasks)
            return sent
    bundle.add_data(data, tasks)
    return data.size


def _upload(data: ChunkedFiles, jobs: Jobs, locations: Locations) -> tuple[str, int]:
    from tuning.cluster.uploads import upload
    from tuning.tracking.connection import Tracking

    if not locations.mlflow_server:
        locations = with_clusters_mlflow(jobs, locations)
    return upload(Tracking(locations), data)
