"""Find sweeps and their state: in the store where it can be reached, and else through MLflow."""

import contextlib
from dataclasses import replace

from nnag.errors import InputError, suggest
from tuning.core.errors import SweepError
from tuning.core.locations import Locations
from tuning.core.status import Status, StopRequest, SweepState
from tuning.storage.store import Store

_ANSWER_SECONDS = 60


def is_remote(locations: Locations) -> bool:
    """Whether sweeps here are jobs, whose store only the cluster can reach."""
    return bool(locations.job_address and (locations.tracking_uri or not locations.storage))


def status_of(name: str, locations: Locations) -> Status:
    """One sweep's status. For an unknown name, the error suggests others."""
    if found := statuses(locations, name):
        return found[0]
    names = [status.name for status in statuses(locations)]
    hint = suggest(name, names) if names else "Run it first, or give --workspace or --address."
    raise InputError(f"There is no sweep named {name!r}. {hint}")


def statuses(locations: Locations, name: str | None = None) -> list[Status]:
    """The status of every sweep at these locations, or only of the one named."""
    found: list[Status] = []
    if not is_remote(locations) and (store := Store.existing(locations)):
        with store:
            names = [name] if name else store.names()
            found = [status for each in names if (status := store.status(each))]
    if is_remote(locations) or (locations.tracking_uri and not found):
        found = _from_mlflow(locations, name)
    return found


def request_stop(name: str, locations: Locations, *, now: bool) -> str:
    """Ask a sweep's driver to stop, with `now` at once. Returns a sentence for the user."""
    if is_remote(locations):
        from tuning.cluster.jobs import JobAction, Jobs, await_message

        jobs = Jobs(locations)
        # A sweep that still waits for a GPU to try its code on is in no store yet.
        live = [job for job in jobs.of_sweep(name) if not job.status.is_terminal()]
        waiting = [
            str(job.submission_id)
            for job in live
            if all(
                isinstance(line, str) for line in jobs.output(str(job.submission_id), follow=False)
            )
        ]
        for job in waiting:
            jobs.stop(job)
        if waiting and len(waiting) == len(live):
            return f"{name} had not started yet, and its job is stopped."
        job = jobs.start(JobAction.STOP, name, locations, now=now)
        return await_message(jobs, job, "stopped")
    status = status_of(name, locations)
    if not status.is_active:
        return f"{name} is not running: it is {status.state}."
    with Store(locations) as store:
        if store.find_sweep(name) is None:
            raise InputError(f"{name} runs from another store. Give its --address or --storage.")
        if now:
            store.update(name, {"request": StopRequest.CANCEL})
            return f"{name} is cancelling its trials."
        store.update(name, {"request": StopRequest.DRAIN}, request=None)  # an earlier cancel stands
        return f"{name} stops when its running trials end."


def _from_mlflow(locations: Locations, name: str | None) -> list[Status]:
    from tuning.cluster.jobs import Jobs, with_clusters_mlflow
    from tuning.tracking.connection import Tracking
    from tuning.tracking.experiment import Experiment

    if not locations.tracking_uri:
        locations = with_clusters_mlflow(Jobs(locations), locations)
    found = [
        each.status() for each in Experiment.all(Tracking(locations)) if name in (None, each.name)
    ]
    if locations.job_address and any(status.is_active for status in found):
        return _checked_with_cluster(found, locations)
    return [_with_doubt(status.as_of_now()) for status in found]


def _checked_with_cluster(found: list[Status], locations: Locations) -> list[Status]:
    """MLflow lags behind the store, and a driver that was killed could not bring it up to date."""
    from tuning.cluster.jobs import JobAction, Jobs, await_message

    jobs = Jobs(locations)
    ended: dict[str, float] = {}  # when the last job did, for the sweeps that have no live one
    for name in (each.name for each in found if each.is_active):
        its_jobs = jobs.of_sweep(name)
        if not its_jobs:
            ended[name] = 0.0
        elif its_jobs[0].status.is_terminal():
            ended[name] = (its_jobs[0].end_time or 0) / 1000
    stored = {}
    if ended:
        with contextlib.suppress(InputError, SweepError):
            job = jobs.start(JobAction.STATUS, "", locations, names=list(ended))
            answer = await_message(jobs, job, "statuses", timeout=_ANSWER_SECONDS)
            stored = {each["name"]: Status(**each) for each in answer or []}

    def corrected(status: Status) -> Status:
        if status.name not in ended:
            return status
        status = stored.get(status.name, status)
        # A job's end is known at once, where a heartbeat takes a while to grow old.
        if status.heartbeat <= ended[status.name]:
            status = status.without_driver()
        return status if status.name in stored else _with_doubt(status.as_of_now())

    return [corrected(status) for status in found]


def _with_doubt(status: Status) -> Status:
    """For a status from MLflow alone."""
    if status.state is not SweepState.INTERRUPTED:
        return status
    doubt = "These counts are the last that it wrote to MLflow, and its store may hold more."
    return replace(status, message=f"{status.message} {doubt}")
