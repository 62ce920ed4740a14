"""Make all the checks from where a sweep would be driven: here, or on the head of a cluster."""

import atexit
import contextlib
import os
import socket
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

from nnag.errors import InputError
from tuning.cluster.jobs import JobAction, Jobs, await_message
from tuning.core.errors import SweepError, redacted
from tuning.core.imports import importing
from tuning.core.locations import Locations
from tuning.doctor import survey
from tuning.doctor.findings import Diagnosis, Finding, Status, answer_of
from tuning.doctor.machines import versions_in_words
from tuning.doctor.nodes import CLUSTER, examine_nodes
from tuning.doctor.services import check_mlflow, check_store
from tuning.running.runtime import ray_runtime
from tuning.running.side_processes import in_background

_HERE = "this machine"
# In time limits: to join Ray, to survey the nodes, to run torch on them, and to connect ranks.
_STAGES = 4
_STAGES_OF_A_JOB = _STAGES + 1  # since it must also start
_CHECKS = {"store": check_store, "mlflow": check_mlflow}
_joining: list[Future[list[Finding]]] = []  # each attempt of this process to examine a cluster


def diagnose(locations: Locations, seconds: float) -> Diagnosis:
    """Examine the cluster that these locations name, or else this machine."""
    if locations.job_address:
        return Diagnosis(_through_a_job(locations, seconds))
    return Diagnosis(examine_as_driver(locations, seconds, list(_CHECKS), _HERE))


def examine_as_driver(
    locations: Locations, seconds: float, services: list[str], place: str
) -> list[Finding]:
    """Check Ray's nodes, and meanwhile these services, which only a sweep's driver uses."""
    with importing:  # here, since two threads must not import parts of one package at once
        import tuning.tracking.connection  # noqa: F401

    pending = [_start_check(name, locations, place, seconds) for name in services]
    if locations.address in (None, "local"):
        findings = _on_ray(None, seconds)  # on this thread, so that Ctrl-C ends its processes
    else:
        _joining.append(in_background(partial(_on_ray, locations.address, seconds)))
        late = (
            f"The cluster at {redacted(str(locations.address))} has not answered in "
            f"{_STAGES * seconds:g} s. See that its head is up and has memory."
        )
        findings = answer_of(_joining[-1], _STAGES * seconds, _ray_fails, late)
    return [*findings, *(finish() for finish in pending)]


def examine_on_head(locations: Locations, seconds: float, lacking: dict[str, str]) -> list[Finding]:
    """Be the job. `lacking` says why, for each service that the cluster has not been given."""
    place = f"the head, {socket.gethostname()}"
    services = [name for name in _CHECKS if name not in lacking]
    findings = examine_as_driver(locations, seconds, services, place)
    return findings + [Finding(place, name, Status.FAILED, why) for name, why in lacking.items()]


def leave_without_ray(exit_code: int) -> None:
    """Keep Ray's own ending from waiting for a cluster that has not answered."""
    if not all(future.done() for future in _joining):
        atexit.register(os._exit, exit_code)  # the latest runs first


def _on_ray(address: str | None, seconds: float) -> list[Finding]:
    try:
        with ray_runtime(address):
            return examine_nodes(seconds)
    except (InputError, SweepError) as error:
        return _ray_fails(str(error))


def _ray_fails(cause: str) -> list[Finding]:
    return [Finding(CLUSTER, "nodes", Status.FAILED, cause)]


def _start_check(
    name: str, locations: Locations, place: str, seconds: float
) -> Callable[[], Finding]:
    """Begin to check a service, and return the function that waits for its finding."""
    future = in_background(partial(_CHECKS[name], locations))
    deadline = time.monotonic() + seconds
    late = (
        f"It has not answered in {seconds:g} s. See that it is up, and that no firewall lies in "
        "between. If it is only slow, raise --timeout."
    )

    def finish() -> Finding:
        left = deadline - time.monotonic()
        return Finding(
            place, name, *answer_of(future, left, lambda why: (Status.FAILED, why), late)
        )

    return finish


def _through_a_job(locations: Locations, seconds: float) -> list[Finding]:
    patience = _STAGES_OF_A_JOB * seconds
    late = (
        f"The cluster at {redacted(str(locations.address))} has not finished the job in "
        f"{patience:g} s. See that its head is up and has memory, or raise --timeout."
    )
    # A little longer than the job itself is waited for, so that there is time to stop it.
    job = in_background(partial(_ask_cluster, locations, seconds, patience, late))
    return answer_of(job, patience + seconds / 2, _ray_fails, late)


def _ask_cluster(locations: Locations, seconds: float, patience: float, late: str) -> list[Finding]:
    jobs = Jobs(locations)
    job = jobs.start(JobAction.DOCTOR, "", locations, seconds=seconds)
    answer = await_message(jobs, job, "examined", timeout=patience)
    if answer is None:
        with contextlib.suppress(SweepError):
            jobs.stop(job)
        return _ray_fails(late)
    findings = [Finding.from_json(each) for each in answer["findings"]]
    return [*findings, *_of_submitter(locations, answer["versions"], answer["server"], seconds)]


def _of_submitter(
    locations: Locations, heads: dict[str, str | None], server: str | None, seconds: float
) -> Iterator[Finding]:
    """Check what `submit`, `export` and `report` need on this side."""
    ours = survey.versions()
    if differing := {name: heads[name] for name in ours if ours[name] != heads[name]}:
        detail = (
            f"{versions_in_words(ours)}, but the cluster has {versions_in_words(differing)}. "
            "Code that passes `nnag check` here may fail there. Install the same on both."
        )
        yield Finding(_HERE, "versions", Status.WARNING, detail)
    else:
        yield Finding(_HERE, "versions", Status.OK, f"{versions_in_words(ours)}.")
    if uri := locations.tracking_uri or server:
        yield _start_check("mlflow", replace(locations, tracking_uri=uri), _HERE, seconds)()
    else:
        detail = "The cluster names no MLflow server for this machine to read results from."
        yield Finding(_HERE, "mlflow", Status.SKIPPED, detail)
