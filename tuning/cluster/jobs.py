"""The Ray Jobs API, with its failures put in plain words."""

import contextlib
import json
import math
import os
import shlex
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import requests

import nnag
from nnag.errors import InputError
from tuning.core.errors import MlflowError, SweepError, first_line, redacted
from tuning.core.locations import Locations
from tuning.running.internals import is_job_preamble, quieten_job_client
from tuning.running.runtime import environment

if TYPE_CHECKING:
    from ray.job_submission import JobDetails

MARK = "[nnag] "  # starts a job's lines of JSON for its submitter
_POLL_SECONDS = 0.3


class JobAction(StrEnum):
    """What a submitter can ask a job on the cluster to do."""

    RUN = "run"
    CHECK = "check"  # work out an amendment, and store nothing
    VERIFY = "verify"
    STOP = "stop"
    STATUS = "status"  # read sweeps' statuses from the store
    LOCATE = "locate"  # name the cluster's MLflow server
    DOCTOR = "doctor"


@dataclass(frozen=True)
class JobRequest:
    """What a submitter tells `nnag job`. It travels as JSON in the variable NNAG_JOB."""

    action: JobAction
    name: str  # the sweep's, or empty where the action is not on one sweep
    storage: str | None
    tracking_uri: str | None
    now: bool = False  # for `stop`: cancel the running trials
    names: Sequence[str] = ()  # for `status`: the sweeps to look up
    seconds: float = 0  # for `doctor`: how long to wait for a node or a service
    amend: bool = False  # for `run`: the sweep may differ from the stored one

    def to_json(self) -> str:
        """The request with this nnag's version, and with only the options that its action has."""
        fields: dict[str, object] = {
            "version": nnag.__version__,
            "action": self.action,
            "name": self.name,
        }
        if self.action is JobAction.STOP:
            fields["now"] = self.now
        elif self.action is JobAction.STATUS:
            fields["names"] = self.names
        elif self.action is JobAction.DOCTOR:
            fields["seconds"] = self.seconds
        elif self.amend:
            fields["amend"] = True
        text = json.dumps(fields | {"storage": self.storage, "tracking_uri": self.tracking_uri})
        return text.replace("$", "\\u0024")  # Ray would expand $NAME, also in a password

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Read a request on the cluster. One from another version of nnag is refused."""
        fields = json.loads(text)
        if fields["version"] != nnag.__version__:
            raise InputError(
                f"The cluster has nnag {nnag.__version__} and this machine {fields['version']}: "
                "install the same version on both."
            )
        return cls(
            JobAction(fields["action"]),
            fields.get("name", ""),
            fields["storage"],
            fields["tracking_uri"],
            fields.get("now", False),
            fields.get("names", ()),
            fields.get("seconds", 0),
            fields.get("amend", False),
        )


class Jobs:
    """Starts nnag's jobs on one cluster and reads their output. It connects when it is made."""

    def __init__(self, locations: Locations) -> None:
        if not locations.address:
            raise InputError(
                "No cluster is known: give --address http://HOST:8265, set RAY_ADDRESS, or start "
                "one with `make up`."
            )
        address = locations.address if "://" in locations.address else f"http://{locations.address}"
        self.address = address.rstrip("/")
        token = _token(locations)
        headers = {"Authorization": f"Bearer {token}"} if token else {}
        self._probe(headers)

        from ray.job_submission import JobSubmissionClient

        quieten_job_client()
        # Ray lets the environment overrule the address that it is given.
        with environment({"RAY_API_SERVER_ADDRESS": self.address}), self._reporting_faults():
            self._client = JobSubmissionClient(self.address, headers=headers)

    def start(
        self,
        action: JobAction,
        name: str,
        locations: Locations,
        folder: Path | None = None,
        *,
        now: bool = False,
        names: Sequence[str] = (),
        seconds: float = 0,
        amend: bool = False,
    ) -> str:
        """Run `nnag job` on the cluster, and return the job's id.

        `folder` is sent along as its working folder. `JobRequest` explains the other options.
        """
        services = locations.storage, locations.tracking_uri
        request = JobRequest(JobAction(action), name, *services, now, names, seconds, amend)
        runtime: dict[str, object] = {"env_vars": {"NNAG_JOB": request.to_json()}}
        if folder:
            runtime["working_dir"] = str(folder)
        # The second place serves a cluster that shares this environment without activating it.
        command = f'PATH="$PATH":{shlex.quote(str(Path(sys.executable).parent))} exec nnag job'
        with self._reporting_faults():
            return self._client.submit_job(
                entrypoint=command,
                runtime_env=runtime,
                metadata={"nnag_sweep": name, "nnag_action": request.action.value},
            )

    def stop(self, job: str) -> None:
        """End a job's processes."""
        with self._reporting_faults():
            self._client.stop_job(job)

    def of_sweep(self, name: str) -> list["JobDetails"]:
        """The jobs that ran the sweep: live ones first, and then the latest."""
        with self._reporting_faults():
            jobs = self._client.list_jobs()
        found = [job for job in jobs if _ran_sweep(job, name)]
        return sorted(found, key=lambda job: (job.status.is_terminal(), -(job.start_time or 0)))

    def output(
        self, job: str, *, follow: bool, timeout: float | None = None
    ) -> Iterator[str | dict[str, object]]:
        """A job's lines: text as strings, and its messages to the submitter as dicts."""
        given, deadline = 0, time.monotonic() + (timeout or math.inf)
        while True:
            with self._reporting_faults():
                ended = self._client.get_job_status(job).is_terminal()
                text = self._client.get_job_logs(job)
            lines = text.splitlines() if ended else text.split("\n")[:-1]
            for line in lines[given:]:
                if line.startswith(MARK):
                    yield json.loads(line.removeprefix(MARK))
                elif not is_job_preamble(line):
                    yield line
            given = max(given, len(lines))
            if ended or not follow or time.monotonic() > deadline:
                return
            time.sleep(_POLL_SECONDS)

    def failure(self, job: str) -> SweepError | None:
        """The error for a job that ended without a word to its submitter. None while it runs."""
        with self._reporting_faults():
            info = self._client.get_job_info(job)
        if not info.status.is_terminal():
            return None
        if info.driver_exit_code == 127:
            return SweepError(
                f"nnag is not on the PATH of the cluster at {self.address}: install nnag "
                f"{nnag.__version__} on every node, and start Ray from that environment."
            )
        cause = redacted((info.message or "").strip()[-500:])
        return SweepError(f"The job {job} ended as {info.status} before it finished: {cause}")

    def _probe(self, headers: dict[str, str]) -> None:
        try:
            answer = requests.get(f"{self.address}/api/version", headers=headers, timeout=10)
            if answer.status_code in (401, 403):
                problem = "refused the token" if headers else "needs a token"
                raise InputError(
                    f"The cluster at {self.address} {problem}: set RAY_AUTH_TOKEN to the cluster's."
                )
            answer.json()["ray_version"]
        except (requests.RequestException, KeyError, TypeError):
            raise InputError(
                f"No Ray cluster answers at {redacted(self.address)}: give --address the head's "
                "job port, such as http://127.0.0.1:8265."
            ) from None

    @contextlib.contextmanager
    def _reporting_faults(self) -> Iterator[None]:
        from ray.exceptions import RayError

        try:
            yield
        except (OSError, RuntimeError, ValueError, RayError) as error:
            raise SweepError(
                f"The cluster at {self.address} failed: {first_line(error)}"
            ) from error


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
            error_type = InputError if item["bad_input"] else SweepError
            raise error_type(str(item["error"]))
        elif key in item:
            return item[key]
    if failure := jobs.failure(job):
        raise failure
    return None


def with_clusters_mlflow(jobs: Jobs, locations: Locations) -> Locations:
    """The locations with the cluster's MLflow server. Asking takes a job, and so a few seconds."""
    job = jobs.start(JobAction.LOCATE, "", locations)
    server = await_message(jobs, job, "located")["server"]
    if not server:
        raise MlflowError("The cluster's MLflow is not a server: start one.", outage=False)
    return replace(locations, tracking_uri=server)


def _ran_sweep(job: "JobDetails", name: str) -> bool:
    metadata = job.metadata or {}
    return metadata.get("nnag_sweep") == name and metadata.get("nnag_action") == JobAction.RUN


def _token(locations: Locations) -> str | None:
    if token := os.environ.get("RAY_AUTH_TOKEN"):
        return token.strip()
    named = os.environ.get("RAY_AUTH_TOKEN_PATH") or locations.token_file
    file = Path(named or Path.home() / ".ray" / "auth_token")
    if named and not file.is_file():
        raise InputError(f"The token file {file} is missing: restore it, or set RAY_AUTH_TOKEN.")
    return file.read_text().strip() if file.is_file() else None
