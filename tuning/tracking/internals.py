"""All that reaches into MLflow's private parts. Tests fail when they change.

MLflow takes its retries from environment variables, which hold for the whole process. So its one
function that sends a request is wrapped: nnag's calls get nnag's retries, and all others pass.
"""

import contextlib
import functools
import sqlite3
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

import requests
from mlflow.store.artifact.artifact_repo import ArtifactRepository
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from mlflow.utils import rest_utils


@dataclass(frozen=True)
class Request:
    """An HTTP request of MLflow's client. MLflow knows which of them are safe to repeat."""

    send: Callable[[float], requests.Response]  # sends it once, with a timeout in seconds
    retry_statuses: Collection[int]
    repeatable: bool  # also if the server may have carried it out


Sender = Callable[[Request], requests.Response]
_sender: ContextVar[Sender | None] = ContextVar("sender", default=None)
_mlflow_send = rest_utils._get_http_response_with_retries


@contextlib.contextmanager
def sending_through(sender: Sender) -> Iterator[None]:
    """Within this, and in this thread alone, `sender` decides when to send and to try again."""
    token = _sender.set(sender)
    try:
        yield
    finally:
        _sender.reset(token)


class Artifacts:
    """One run's files, reached without the request for the run that `MlflowClient` sends first."""

    def __init__(self, artifact_uri: str, tracking_uri: str) -> None:
        self._repository: ArtifactRepository = get_artifact_repository(
            artifact_uri, tracking_uri=tracking_uri
        )

    @property
    def local_folder(self) -> Path | None:
        """The folder that holds the files, if they are on this machine's own disk."""
        folder = getattr(self._repository, "artifact_dir", None)
        return Path(folder) if folder else None

    def sizes(self) -> dict[str, int | None]:
        """The size of each file in bytes, by name."""
        return {each.path: each.file_size for each in self._repository.list_artifacts()}

    def upload(self, file: Path) -> None:
        """Add a file under its own name, in place of any earlier one."""
        self._repository.log_artifact(str(file))

    def download(self, name: str, target: Path) -> None:
        """Fetch one file. `download_artifacts` would use threads, ask twice and draw a bar."""
        self._repository._download_file(name, str(target))


def create_database(uri: str, artifacts: Path) -> None:
    """Make MLflow's tables in a new database, and leave no connection to it open."""
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    SqlAlchemyStore(uri, artifacts.as_uri()).engine.dispose()


def follow_move(database: Path, artifacts: Path) -> None:
    """Correct the absolute paths in MLflow's tables, after a workspace was moved or copied."""
    query = "SELECT experiment_id, artifact_location FROM experiments"
    with contextlib.closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        for experiment, old in connection.execute(query).fetchall():
            folder = artifacts / PurePosixPath(old).name
            new = folder.as_uri()
            if old != new and folder.is_dir():
                connection.execute(
                    "UPDATE runs SET artifact_uri = ? || substr(artifact_uri, ?) "
                    "WHERE experiment_id = ?",
                    (new, len(old) + 1, experiment),
                )
                connection.execute(
                    "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
                    (new, experiment),
                )


def serve_instead(app: str, folder: Path) -> None:
    """Have `mlflow server`, in this process, start `module:name` from `folder` as its web app.

    Its own `--app-name` takes only an installed entry point, which a checkout may lack.
    """
    from mlflow import server

    build = server._build_uvicorn_command

    def with_app(*arguments: Any, **options: Any) -> list[str]:
        return [*build(*arguments, **options)[:-1], "--app-dir", str(folder), app]

    server._build_uvicorn_command = with_app


def put_script_on_first_page(script: str) -> None:
    """Have this process's MLflow server send JavaScript that runs before the dashboard's own."""
    from mlflow.server import app

    page = Path(app.static_folder or "", "index.html").read_text(encoding="utf-8")
    page = page.replace("</head>", f"<script>{script}</script></head>", 1)
    app.view_functions["serve"] = lambda: page


@functools.wraps(_mlflow_send)
def _send(
    method: str,
    url: str,
    max_retries: int,
    backoff_factor: float,
    backoff_jitter: float,
    retry_codes: Collection[int],
    *others: object,
    **options: object,
) -> requests.Response:
    if (sender := _sender.get()) is None:
        retrying = max_retries, backoff_factor, backoff_jitter, retry_codes
        return _mlflow_send(method, url, *retrying, *others, **options)

    def send_once(timeout: float) -> requests.Response:
        body = options.get("data")
        if hasattr(body, "seek"):  # a file, which an earlier attempt has read
            body.seek(0)
        no_retrying = 0, 0, 0, ()
        timed = options | {"timeout": timeout}
        return _mlflow_send(method, url, *no_retrying, raise_on_status=False, **timed)

    repeatable = bool(options.get("retry_read_errors", True))
    return sender(Request(send_once, retry_codes, repeatable))


rest_utils._get_http_response_with_retries = _send
