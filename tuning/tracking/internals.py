"""All that reaches into MLflow's private parts. Each function raises if its part has changed."""

import contextlib
import os
import re
import sqlite3
from pathlib import Path
from typing import Any

from mlflow import MlflowClient
from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
from mlflow.store.artifact.http_artifact_repo import HttpArtifactRepository
from mlflow.utils.mime_type_utils import _guess_mime_type
from mlflow.utils.rest_utils import augmented_raise_for_status, http_request

CHOSEN_APP = "NNAG_MLFLOW_APP"  # the variable that `serve_through` sets


def upload_file(file: Path, artifact_uri: str, tracking_uri: str, timeout: float) -> None:
    """Add a file to a run's artifacts under its own name, in place of any earlier one.

    `MlflowClient.log_artifact` would first fetch the whole run. It also keeps the address by which
    this process first reached a run, and so fails once a tunnel or a proxy has another. And it
    takes no `timeout`, which is for a server that passes the file on in one piece.
    """
    store = get_artifact_repository(artifact_uri, tracking_uri=tracking_uri)
    if not isinstance(store, HttpArtifactRepository) or store._should_multipart_upload(str(file)):
        store.log_artifact(str(file))
        return
    headers = {"Content-Type": _guess_mime_type(file.name)}
    with file.open("rb") as data:
        response = http_request(
            store._host_creds,
            f"/{file.name}",
            "PUT",
            data=data,
            extra_headers=headers,
            timeout=timeout,
        )
    augmented_raise_for_status(response)


def delete_files(name: str, artifact_uri: str, tracking_uri: str) -> None:
    """Remove a file or a folder from an artifact store, which MLflow's client cannot do."""
    get_artifact_repository(artifact_uri, tracking_uri=tracking_uri).delete_artifacts(name)


def close_connections(client: MlflowClient) -> None:
    """Close this process's connections to MLflow's database. The client opens new ones at need."""
    client._tracking_client.store.engine.dispose()


def move_artifacts(database: Path, experiment_id: str, old: str, new: str) -> None:
    """Correct an experiment's absolute paths in MLflow's tables, which its client cannot do."""
    with contextlib.closing(sqlite3.connect(database, timeout=60)) as connection, connection:
        connection.execute(
            "UPDATE runs SET artifact_uri = :new || substr(artifact_uri, length(:old) + 1) "
            "WHERE experiment_id = :id AND substr(artifact_uri, 1, length(:old) + 1) = :old || '/'",
            {"new": new, "old": old, "id": experiment_id},
        )
        connection.execute(
            "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?",
            (new, experiment_id),
        )


def serve_through(app: str, folder: Path) -> None:
    """Have `mlflow server`, in this process, start `module:name` from `folder` as its web app.

    That must pass on the app which MLflow has chosen, and which may hold its login. It finds the
    name in the variable `CHOSEN_APP`.
    """
    from mlflow import server

    build = server._build_uvicorn_command

    def with_app(*arguments: Any, **options: Any) -> list[str]:
        *command, chosen = build(*arguments, **options)
        if not re.fullmatch(r"[\w.]+:[\w.]+", chosen):
            raise _changed("ends the command for uvicorn with its app")
        os.environ[CHOSEN_APP] = chosen
        return [*command, "--app-dir", str(folder), app]

    server._build_uvicorn_command = with_app


def put_script_on_first_page(script: str) -> None:
    """Have this process's MLflow server send JavaScript that runs before the dashboard's own."""
    from mlflow.server import app

    page = Path(app.static_folder or "", "index.html").read_text(encoding="utf-8")
    if "serve" not in app.view_functions or "</head>" not in page:
        raise _changed("sends its first page from the view `serve`")
    page = page.replace("</head>", f"<script>{script}</script></head>", 1)
    app.view_functions["serve"] = lambda: page


def _changed(habit: str) -> RuntimeError:
    return RuntimeError(
        f"This release of MLflow no longer {habit}. Install the one that nnag requires, or run "
        "a plain `mlflow server`."
    )
