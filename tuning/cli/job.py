"""What runs on the cluster's head for a submitter: a sweep, the verifier, or a short request."""

import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

from nnag.errors import InputError
from tuning.cluster.jobs import MARK, JobAction, JobRequest
from tuning.core.errors import SweepError
from tuning.core.locations import Locations
from tuning.core.status import SweepState
from tuning.results.verdicts import is_alarming

if TYPE_CHECKING:
    from tuning.running.amendment import Amendment
    from tuning.tracking.experiment import Experiment


def serve_request() -> int:
    """Do what NNAG_JOB asks, and return the exit code. An error also goes to the submitter."""
    if "NNAG_JOB" not in os.environ:
        raise InputError("`nnag job` is what `nnag submit` runs on a cluster. Use that instead.")
    try:
        request = JobRequest.from_json(os.environ["NNAG_JOB"])
        return _ACTIONS[request.action](request, _locations(request))
    except (InputError, SweepError) as error:
        _tell(error=str(error), bad_input=isinstance(error, InputError))
        raise


def _tell(**message: object) -> None:
    print(f"{MARK}{json.dumps(message)}", flush=True)


def _locations(request: JobRequest) -> Locations:
    """Choose the services, the cluster's own first: the submitter's may mean nothing here."""
    own = Locations.resolve()
    storage = own.storage or request.storage
    tracking_uri = own.tracking_uri or request.tracking_uri
    locations = Locations(own.workspace, storage, tracking_uri, own.address or "auto")
    for service, why in _lacking(locations).items():
        if service not in _DONE_WITHOUT.get(request.action, ()):
            raise InputError(why)
    return locations


def _lacking(locations: Locations) -> dict[str, str]:
    """Say what to do about each service that a submitted sweep needs, and that is not named."""
    lacking = {}
    if not locations.storage:
        lacking["store"] = (
            "The cluster has no durable storage, so a lost head would lose the sweep: start Ray "
            "with NNAG_STORAGE=postgresql://… set, or give --storage."
        )
    if not locations.tracking_uri:
        lacking["mlflow"] = (
            "The cluster knows no MLflow server: start Ray with MLFLOW_TRACKING_URI set, or give "
            "--tracking-uri."
        )
    return lacking


def _run(request: JobRequest, locations: Locations) -> int:
    from tuning.cli.printing import ending_lines, show_lines
    from tuning.cluster.bundle import open_bundle
    from tuning.running.job_folder import leave_job_folder
    from tuning.running.planner.planner import Planner
    from tuning.running.session import run_plan

    def accept(experiment: "Experiment") -> None:
        _tell(accepted={"experiment": experiment.id, "server": locations.mlflow_server})

    def tell_of(amendment: "Amendment") -> None:
        _tell(amended={"lines": amendment.lines(), "json": amendment.as_json()})

    with Planner(locations, will_run=True) as planner:
        plan = open_bundle(Path.cwd(), request.name, locations, planner)
        leave_job_folder()
        ending = run_plan(plan, locations, accept, amend=request.amend, on_amendment=tell_of)
    show_lines(ending_lines(ending))
    _tell(ended=ending.as_json())
    return 1 if ending.status.state is SweepState.FAILED else 0


def _check(request: JobRequest, locations: Locations) -> int:
    from tuning.cli.amending import preview_with_amendment
    from tuning.cluster.bundle import open_bundle
    from tuning.running.planner.planner import Planner

    with Planner(locations, will_run=False) as planner:
        plan = open_bundle(Path.cwd(), request.name, locations, planner)
    lines, value = preview_with_amendment(plan, locations)
    _tell(checked={"lines": lines, "json": value})
    return 0


def _verify(request: JobRequest, locations: Locations) -> int:
    from tuning.results.verifier import verify_sweep
    from tuning.tracking.connection import Tracking
    from tuning.tracking.experiment import Experiment

    experiment = Experiment.find(Tracking(locations), request.name)
    rows = [row.as_json() for row in verify_sweep(experiment)]
    _tell(verified=rows)
    return 1 if any(map(is_alarming, rows)) else 0


def _stop(request: JobRequest, locations: Locations) -> int:
    from tuning.cluster.lookup import request_stop

    _tell(stopped=request_stop(request.name, locations, now=request.now))
    return 0


def _status(request: JobRequest, locations: Locations) -> int:
    from tuning.storage.store import Store

    with Store(locations) as store:
        found = [store.status(name) for name in request.names]
    _tell(statuses=[asdict(status) for status in found if status])
    return 0


def _locate(request: JobRequest, locations: Locations) -> int:
    _tell(located={"server": locations.mlflow_server})
    return 0


def _examine(request: JobRequest, locations: Locations) -> int:
    from tuning.doctor.examining import examine_on_head, leave_without_ray
    from tuning.doctor.survey import versions

    findings = examine_on_head(locations, request.seconds, _lacking(locations))
    answer = {"findings": [*map(asdict, findings)], "versions": versions()}
    _tell(examined=answer | {"server": locations.mlflow_server})
    leave_without_ray(0)
    return 0


_DONE_WITHOUT = {JobAction.VERIFY: ["store"], JobAction.DOCTOR: ["store", "mlflow"]}
_ACTIONS = {
    JobAction.RUN: _run,
    JobAction.CHECK: _check,
    JobAction.VERIFY: _verify,
    JobAction.STOP: _stop,
    JobAction.STATUS: _status,
    JobAction.LOCATE: _locate,
    JobAction.DOCTOR: _examine,
}
