"""A connection to MLflow: a server, or the database in the workspace."""

import contextlib
import logging
import re
import sqlite3
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from pathlib import Path, PurePosixPath
from typing import TypeVar
from urllib.parse import urlparse
from urllib.request import url2pathname

import requests
import sqlalchemy
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.artifacts import download_artifacts, list_artifacts
from mlflow.entities import RunInfo, ViewType
from mlflow.exceptions import MlflowException
from mlflow.store.entities import PagedList

from tuning.core.errors import (
    DiskFullError,
    MlflowAwayError,
    MlflowError,
    first_line,
    is_disk_full,
    redacted,
)
from tuning.core.locations import Locations, sqlite_uri
from tuning.tracking.internals import move_artifacts, upload_file
from tuning.tracking.retries import (
    backoff,
    configure_client,
    host_advice,
    request_timeout,
    require_server,
)

# MLflow logs tracebacks for faults that it also raises, and those are reported here.
logging.getLogger("mlflow").setLevel(logging.CRITICAL)

T = TypeVar("T")
FAULTS = (MlflowError, MlflowException, OSError, sqlite3.Error, sqlalchemy.exc.SQLAlchemyError)
PROXY_ADVICE = (
    "An MLflow server started with --artifacts-destination, and without --default-artifact-root, "
    "passes the files on itself, for sweeps with a new name."
)
_ATTEMPTS_TO_CREATE = 6
_PACKAGES = {
    "s3": "boto3",
    "gs": "google-cloud-storage",
    "wasbs": "azure-storage-blob azure-identity",
    "abfss": "azure-storage-file-datalake azure-identity",
    "sftp": "pysftp",
}


class Tracking:
    """MLflow's client, and access to the files of runs.

    `before_use` is called before each use of the client and each upload, and may raise to stop it.
    """

    def __init__(
        self,
        locations: Locations,
        *,
        create: bool = False,
        before_use: Callable[[], None] = lambda: None,
    ) -> None:
        self._before_use = before_use
        self.embedded = locations.tracking_uri is None
        self.artifact_root = locations.artifacts
        self.uri = locations.mlflow_uri
        self.is_server = locations.mlflow_server is not None
        if not self.embedded:
            configure_client()
        self.require_answer()
        with self.reporting_faults():
            self._client = (
                _open_embedded(locations, create) if self.embedded else MlflowClient(self.uri)
            )

    @property
    def client(self) -> MlflowClient:
        """MLflow's client."""
        self._before_use()
        return self._client

    def require_answer(self) -> None:
        """Raise `MlflowError` at once if MLflow is a server that cannot be used for now."""
        if self.is_server:
            require_server(self.uri)

    @contextlib.contextmanager
    def reporting_faults(self) -> Iterator[None]:
        """Raise any fault of MLflow within this as the error that `explain` gives."""
        try:
            yield
        except FAULTS as error:
            raise self.explain(error) from error

    def explain(self, error: BaseException) -> MlflowError | DiskFullError:
        """Return the error to show a user for a fault, which also says whether waiting may help."""
        place = redacted(self.uri)
        if is_disk_full(error):
            return DiskFullError(place)
        if isinstance(error, MlflowError):
            return error
        cause = error.__context__ if isinstance(error, MlflowException) else error
        if isinstance(cause, requests.ConnectionError | requests.Timeout):
            return MlflowAwayError(place)
        status = _http_status(error)
        problem = first_line(error).rstrip(".")
        advice = {
            401: " Set MLFLOW_TRACKING_USERNAME and MLFLOW_TRACKING_PASSWORD.",
            403: f" Check your user's rights. If it refuses its host name, {host_advice(self.uri)}",
            413: " Let the proxy in front of it take larger requests.",
        }.get(status, "")
        refused = 400 <= status < 500 and status not in (408, 429)
        return MlflowError(
            f"MLflow at {place} cannot be used: {problem}.{advice}", outage=not refused
        )

    def find_or_create(self, find: Callable[[], T | None], create: Callable[[], T]) -> T:
        """Return a run or an experiment, which is created if need be, but never twice.

        MLflow's client does not repeat a request to create, since one that failed may have been
        carried out. So `find` looks before each attempt.
        """
        failures = 0
        while (found := find()) is None:
            try:
                return create()
            except FAULTS as error:
                failures += 1
                time.sleep(backoff(failures))
                fault = self.explain(error)
                may_pass = isinstance(fault, MlflowError) and fault.outage
                # Also after a refusal, since another process may just have taken the name.
                if (failures == _ATTEMPTS_TO_CREATE or not may_pass) and find() is None:
                    raise
        return found

    def upload(self, run: RunInfo, name: str, content: bytes) -> None:
        """Store `content` as a file of the run, in place of any earlier one of that name."""
        self._before_use()
        if local := self.local_folder(run):
            with self._reporting_store_faults(run):
                _write_whole(local / name, content)
            return
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, name).write_bytes(content)
            with self._reporting_store_faults(run):
                timeout = request_timeout(len(content))
                upload_file(Path(folder, name), run.artifact_uri, self.uri, timeout)

    def download(self, run: RunInfo, name: str) -> bytes | None:
        """Return a file of the run, or None if it has none such. A server that is away raises."""
        with self._reporting_store_faults(run):
            if local := self.local_folder(run):
                return (local / name).read_bytes() if (local / name).is_file() else None
            with tempfile.TemporaryDirectory() as folder:
                uri = f"{run.artifact_uri}/{name}"
                try:
                    copy = download_artifacts(uri, dst_path=folder, tracking_uri=self.uri)
                except Exception:  # each kind of store has its own error for a missing file
                    if name in self.files(run):
                        raise
                    return None
                return Path(copy).read_bytes()

    def files(self, run: RunInfo) -> dict[str, int | None]:
        """Return the sizes of the run's files that can be seen from here, by name."""
        with self._reporting_store_faults(run):
            found = list_artifacts(run.artifact_uri, tracking_uri=self.uri)
        return {PurePosixPath(file.path).name: file.file_size for file in found}

    def local_folder(self, run: RunInfo) -> Path | None:
        """Return the folder of the run's files, if MLflow means each client's own disk."""
        uri = urlparse(run.artifact_uri)
        if uri.scheme == "file":
            return Path(url2pathname(uri.path))
        return None if uri.scheme else Path(url2pathname(run.artifact_uri))

    @contextlib.contextmanager
    def _reporting_store_faults(self, run: RunInfo) -> Iterator[None]:
        """Explain a fault of the artifact store, whose library may be missing or raise anything."""
        scheme = urlparse(run.artifact_uri).scheme
        place = redacted(run.artifact_uri)
        try:
            yield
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


def _write_whole(file: Path, content: bytes) -> None:
    """Write a file so that no reader sees a part of it."""
    file.parent.mkdir(parents=True, exist_ok=True)
    partial = file.with_name(f".{file.name}.{uuid.uuid4().hex}")
    try:
        partial.write_bytes(content)
        partial.replace(file)
    finally:
        partial.unlink(missing_ok=True)


def _http_status(error: BaseException) -> int:
    if isinstance(error, requests.HTTPError) and error.response is not None:
        return error.response.status_code
    if not isinstance(error, MlflowException):
        return 500
    # MLflow has no error code of its own for some of a proxy's answers.
    quoted = re.search(r"failed with error code (\d+)", error.message)
    return int(quoted[1]) if quoted else error.get_http_status_code()


def _open_embedded(locations: Locations, create: bool) -> MlflowClient:
    database = locations.workspace / "mlflow.db"
    if not database.exists():
        if not create:
            raise locations.no_results()
        _create_database(database)
    client = MlflowClient(locations.mlflow_uri)
    # MLflow keeps absolute paths, which are wrong once a workspace has been moved or copied.
    for experiment in pages(client.search_experiments, view_type=ViewType.ALL):
        old = experiment.artifact_location
        folder = locations.artifacts / PurePosixPath(old).name
        if old != folder.as_uri() and folder.is_dir():
            move_artifacts(database, experiment.experiment_id, old, folder.as_uri())
    return client


def _create_database(database: Path) -> None:
    """Have MLflow make its tables. That takes seconds, so a kill must not leave half a file."""
    workspace = database.parent
    with FileLock(workspace / "mlflow.lock"), tempfile.TemporaryDirectory(dir=workspace) as scratch:
        if not database.exists():
            partial = Path(scratch, database.name)
            MlflowClient(sqlite_uri(partial))
            partial.replace(database)


def pages(search: Callable[..., PagedList[T]], **arguments: object) -> Iterator[T]:
    """Yield all that one of the client's searches finds, page by page."""
    token = None
    while True:
        page = search(**arguments, max_results=1000, page_token=token)
        yield from page
        if not (token := page.token):
            return
