"""A connection to MLflow: a server, or the database in the workspace."""

import contextlib
import logging
import os
import re
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from urllib.parse import quote

import requests
import sqlalchemy
from filelock import FileLock
from mlflow import MlflowClient
from mlflow.exceptions import MlflowException
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository

from nnag.errors import InputError
from tuning.errors import (
    DiskFullError,
    MlflowAwayError,
    SweepError,
    first_line,
    is_disk_full,
    redacted,
)
from tuning.places import Places

# MLflow logs tracebacks for faults that it also raises, and those are reported here.
logging.getLogger("mlflow").setLevel(logging.CRITICAL)

FAULTS = (MlflowException, OSError, sqlite3.Error, sqlalchemy.exc.SQLAlchemyError)


class Tracking:
    def __init__(self, places: Places, *, create: bool = False) -> None:
        self.embedded = places.tracking_uri is None
        self.artifact_root = places.workspace / "artifacts"
        self.uri = places.tracking_uri or _sqlite_uri(places.workspace / "mlflow.db")
        with self.reporting_faults():
            if self.embedded:
                _prepare_embedded(places.workspace, self.artifact_root, create)
            self.client = MlflowClient(self.uri)

    @contextlib.contextmanager
    def reporting_faults(self) -> Iterator[None]:
        try:
            yield
        except FAULTS as error:
            raise self.explain(error) from error

    def explain(self, error: BaseException) -> SweepError:
        place = redacted(self.uri)
        if is_disk_full(error):
            return DiskFullError(place)
        cause = error.__context__ if isinstance(error, MlflowException) else error
        if isinstance(cause, requests.ConnectionError | requests.Timeout):
            return MlflowAwayError(place)
        return SweepError(f"MLflow at {place} cannot be used: {first_line(error)}")

    def upload(self, run: Any, name: str, content: bytes) -> None:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, name).write_bytes(content)
            self._artifacts(run).log_artifact(str(Path(folder, name)))

    def download(self, run: Any, name: str) -> bytes | None:
        """None if the run has no such file. A server that is away is an error, not a lost file."""
        artifacts = self._artifacts(run)
        if folder := getattr(artifacts, "artifact_dir", None):
            return Path(folder, name).read_bytes() if Path(folder, name).is_file() else None
        with tempfile.TemporaryDirectory() as folder:
            try:
                return Path(artifacts.download_artifacts(name, folder)).read_bytes()
            except FAULTS:
                if name in (each.path for each in artifacts.list_artifacts()):
                    raise
                return None

    def _artifacts(self, run: Any) -> Any:
        return get_artifact_repository(run.artifact_uri, tracking_uri=self.uri)


def _sqlite_uri(file: Path) -> str:
    return f"sqlite:///{quote(str(file))}" if re.search("[?%#]", str(file)) else f"sqlite:///{file}"


def _prepare_embedded(workspace: Path, artifacts: Path, create: bool) -> None:
    database = workspace / "mlflow.db"
    if database.exists():
        _follow_move(database, artifacts)
        return
    if not create:
        raise InputError(
            f"There are no results in {workspace}. Run a sweep first, or give --workspace or "
            "--tracking-uri."
        )
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    # MLflow's migrations take seconds, and a kill in between would leave an unusable file.
    with FileLock(workspace / "mlflow.lock"), tempfile.TemporaryDirectory(dir=workspace) as scratch:
        if not database.exists():
            partial = Path(scratch, database.name)
            SqlAlchemyStore(_sqlite_uri(partial), artifacts.as_uri()).engine.dispose()
            partial.replace(database)


def _follow_move(database: Path, artifacts: Path) -> None:
    """MLflow stores absolute paths. This keeps a moved or copied workspace whole."""
    query = "SELECT experiment_id, artifact_location FROM experiments"
    with contextlib.closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        for experiment, old in connection.execute(query).fetchall():
            folder = artifacts / os.path.basename(old)  # noqa: PTH119
            if old != (new := folder.as_uri()) and folder.is_dir():
                connection.execute(
                    "UPDATE runs SET artifact_uri = ? || substr(artifact_uri, ?) "
                    "WHERE experiment_id = ?",
                    (new, len(old) + 1, experiment),
                )
                connection.execute(
                    "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                    (new, experiment),
                )
