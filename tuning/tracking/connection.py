"""A connection to MLflow: a server, or the database in the workspace."""

import contextlib
import logging
import re
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar, cast
from urllib.parse import urlparse

import requests
import sqlalchemy
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.entities import RunInfo
from mlflow.exceptions import MlflowException

from tuning.core.errors import (
    DiskFullError,
    MlflowAwayError,
    MlflowError,
    first_line,
    is_disk_full,
    redacted,
)
from tuning.core.locations import Locations, sqlite_uri
from tuning.tracking.internals import Artifacts, create_database, follow_move, sending_through
from tuning.tracking.retries import ATTEMPTS, BusyError, Retrier, backoff

# MLflow logs tracebacks for faults that it also raises, and those are reported here.
logging.getLogger("mlflow").setLevel(logging.CRITICAL)

T = TypeVar("T")
FAULTS = (MlflowError, MlflowException, OSError, sqlite3.Error, sqlalchemy.exc.SQLAlchemyError)
PROXY_ADVICE = (
    "An MLflow server started with --artifacts-destination, and without --default-artifact-root, "
    "passes the files on itself, for sweeps with a new name."
)
_PACKAGES = {
    "s3": "boto3",
    "gs": "google-cloud-storage",
    "wasbs": "azure-storage-blob azure-identity",
    "abfss": "azure-storage-file-datalake azure-identity",
    "sftp": "pysftp",
}


class Tracking:
    """MLflow's client with nnag's retries, and access to the files of runs."""

    def __init__(self, locations: Locations, *, create: bool = False) -> None:
        self.embedded = locations.tracking_uri is None
        self.artifact_root = locations.artifacts
        self.uri = locations.mlflow_uri
        self.is_server = locations.mlflow_server is not None
        self.retrier = Retrier()
        with self.reporting_faults():
            if self.embedded:
                _prepare_embedded(locations, create)
            self.client = cast(MlflowClient, _RetryingClient(MlflowClient(self.uri), self.retrier))

    @contextlib.contextmanager
    def reporting_faults(self) -> Iterator[None]:
        """Within this, a fault of MLflow is raised as the error that `explain` gives."""
        try:
            yield
        except FAULTS as error:
            raise self.explain(error) from error

    def explain(self, error: BaseException) -> MlflowError | DiskFullError:
        """The error to show a user for a fault, which also says whether waiting may help."""
        place = redacted(self.uri)
        if is_disk_full(error):
            return DiskFullError(place)
        if isinstance(error, MlflowError):
            return error
        cause = error.__context__ if isinstance(error, MlflowException) else error
        if isinstance(cause, requests.ConnectionError | requests.Timeout):
            return MlflowAwayError(place)
        status = _http_status(error)
        problem = first_line(cause if isinstance(cause, BusyError) else error).rstrip(".")
        advice = {
            401: " Set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD.",
            413: " Let the proxy in front of it take larger requests.",
        }.get(status, "")
        refused = 400 <= status < 500 and status not in (408, 429)
        return MlflowError(
            f"MLflow at {place} cannot be used: {problem}.{advice}", outage=not refused
        )

    def create_once(self, create: Callable[[], T], find: Callable[[], T | None]) -> T:
        """Create a run or an experiment with retries, but not twice.

        A request that failed may have been carried out, so `find` looks before it is sent again.
        """
        failures = 0
        while True:
            try:
                return create()
            except FAULTS as error:
                failures += 1
                time.sleep(backoff(failures))
                if (found := find()) is not None:
                    return found
                fault = self.explain(error)
                if failures == ATTEMPTS or not (isinstance(fault, MlflowError) and fault.outage):
                    raise

    def upload(self, run: RunInfo, name: str, content: bytes) -> None:
        """Store `content` as a file of the run, in place of any earlier one of that name."""
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, name).write_bytes(content)
            with self._artifacts(run) as artifacts:
                artifacts.upload(Path(folder, name))

    def download(self, run: RunInfo, name: str) -> bytes | None:
        """A file of the run, or None if it has none such. A server that is away is an error."""
        with self._artifacts(run) as artifacts:
            if local := artifacts.local_folder:
                return (local / name).read_bytes() if (local / name).is_file() else None
            with tempfile.TemporaryDirectory() as folder:
                try:
                    artifacts.download(name, Path(folder, name))
                except Exception:  # each kind of store has its own error for a missing file
                    if name in self.files(run):
                        raise
                    return None
                return Path(folder, name).read_bytes()

    def files(self, run: RunInfo) -> dict[str, int | None]:
        """The sizes of the run's files that can be seen from here, by name."""
        with self._artifacts(run) as artifacts:
            return artifacts.sizes()

    def local_folder(self, run: RunInfo) -> Path | None:
        """Where the run's files lie, if MLflow names a path and so means each client's own disk."""
        with self._artifacts(run) as artifacts:
            return artifacts.local_folder

    @contextlib.contextmanager
    def _artifacts(self, run: RunInfo) -> Iterator[Artifacts]:
        """The run's artifact store. Its library may be missing, and may raise anything."""
        scheme, place = urlparse(run.artifact_uri).scheme, redacted(run.artifact_uri)
        try:
            with sending_through(self.retrier):
                yield Artifacts(run.artifact_uri, self.uri)
        except ImportError as error:
            raise MlflowError(
                f"MLflow keeps files at {place}, and this machine lacks the library for that: "
                f"run `pip install {_PACKAGES.get(scheme, error.name)}`. {PROXY_ADVICE}",
                outage=False,
            ) from error
        except Exception as error:
            proxied = scheme in ("mlflow-artifacts", "http", "https") and isinstance(error, FAULTS)
            if proxied or isinstance(error, MlflowError) or is_disk_full(error):
                raise
            raise MlflowError(
                f"MLflow keeps files at {place}, which cannot be used from this machine "
                f"({first_line(error)}). Check its permissions and credentials. {PROXY_ADVICE}",
                outage=not isinstance(error, PermissionError),
            ) from error


class _RetryingClient:
    """Stands for an `MlflowClient`, and sends the requests of each call through a retrier."""

    def __init__(self, client: MlflowClient, retrier: Retrier) -> None:
        self._client, self._retrier = client, retrier

    def __getattr__(self, name: str) -> object:
        value = getattr(self._client, name)
        return sending_through(self._retrier)(value) if callable(value) else value


def _http_status(error: BaseException) -> int:
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return error.response.status_code
    if not isinstance(error, MlflowException):
        return 500
    # MLflow has no error code of its own for some of a proxy's answers.
    quoted = re.search(r"failed with error code (\d+)", error.message)
    return int(quoted[1]) if quoted else error.get_http_status_code()


def _prepare_embedded(locations: Locations, create: bool) -> None:
    workspace, artifacts = locations.workspace, locations.artifacts
    database = workspace / "mlflow.db"
    if database.exists():
        follow_move(database, artifacts)
        return
    if not create:
        raise locations.no_results()
    # MLflow's migrations take seconds, and a kill in between would leave an unusable file.
    with FileLock(workspace / "mlflow.lock"), tempfile.TemporaryDirectory(dir=workspace) as scratch:
        if not database.exists():
            partial = Path(scratch, database.name)
            create_database(sqlite_uri(partial), artifacts)
            partial.replace(database)
