"""Send a sweep to a cluster with the files that it names, and hear the job's answers."""

import copy
import json
import shutil
import tempfile
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import requests

from nnag.errors import InputError
from tuning.cluster.jobs import Jobs
from tuning.errors import MlflowAwayError, SweepError
from tuning.places import Places
from tuning.plan import make_plan
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.schema import Cifar10Spec, TorchSpec
from tuning.workloads.factory import factory_parts

SWEEP_FILE, FILES = "sweep.json", "files"
_MOST_BYTES = 500 * 2**20  # Ray's limit on a job's files
_ACCEPTANCE_SECONDS = 120


def submit(sweep: SweepFile, places: Places) -> tuple[Jobs, str, Places, str | None]:
    """Returns once the job has accepted the sweep: the job, its places and its experiment's id."""
    name, task = sweep.spec.name, sweep.spec.task
    jobs = Jobs(places)
    on_cluster_alone = (
        isinstance(task, Cifar10Spec) and not task.data and not places.cifar10.exists()
    )
    if not on_cluster_alone:
        make_plan(sweep, places)
    if places.mlflow_server:
        try:
            requests.get(f"{places.mlflow_server}/health", timeout=10)
        except requests.RequestException:
            raise MlflowAwayError(places.mlflow_server) from None
    with tempfile.TemporaryDirectory() as folder:
        _bundle(sweep, places, Path(folder))
        job = jobs.start("run", name, places, Path(folder))
    accepted = await_message(jobs, job, "accepted", timeout=_ACCEPTANCE_SECONDS) or {}
    tracking_uri = places.tracking_uri or accepted.get("server")
    places = replace(places, address=jobs.address, tracking_uri=tracking_uri)
    places.remember(name)
    return jobs, job, places, accepted.get("experiment")


def await_message(
    jobs: Jobs,
    job: str,
    key: str,
    on_line: Callable[[str], None] = lambda _: None,
    timeout: float | None = None,
) -> Any:
    """The job's message of one kind, or None after the timeout. The job's error is raised here."""
    for item in jobs.output(job, follow=True, timeout=timeout):
        if isinstance(item, str):
            on_line(item)
        elif "error" in item:
            raise (InputError if item["bad_input"] else SweepError)(item["error"])
        elif key in item:
            return item[key]
    if failure := jobs.failure(job):
        raise failure
    return None


def _bundle(sweep: SweepFile, places: Places, folder: Path) -> None:
    tree, task = copy.deepcopy(sweep.document.tree), sweep.spec.task
    sources = {}
    data = sweep.path(named) if (named := getattr(task, "data", None)) else None
    if isinstance(task, Cifar10Spec) and not data and places.cifar10.exists():
        data = places.cifar10
    if data:
        tree["task"]["data"] = f"data/{data.name}"
        sources[tree["task"]["data"]] = data
    if isinstance(task, TorchSpec) and (module := factory_parts(task.factory, sweep.folder)[1]):
        if module.resolve().is_relative_to(sweep.folder):
            sources[str(module.resolve().relative_to(sweep.folder))] = module
        else:
            tree["task"]["factory"] = f"{module.name}:{task.factory.rpartition(':')[2]}"
            sources[module.name] = module

    parts = [part for source in sources.values() for part in (source, *source.rglob("*"))]
    if sum(part.stat().st_size for part in parts if part.is_file()) > _MOST_BYTES:
        raise InputError(
            f"The sweep's files are over Ray's limit of {_MOST_BYTES >> 20} MB for a job. "
            "Compress the data, or copy it to the head and use `nnag run` there."
        )
    for relative, source in sources.items():
        target = folder / FILES / relative
        target.parent.mkdir(parents=True, exist_ok=True)
        if source.is_dir():
            shutil.copytree(source, target, ignore=shutil.ignore_patterns(".*"))
        else:
            shutil.copyfile(source, target)
    (folder / SWEEP_FILE).write_text(json.dumps(tree))
