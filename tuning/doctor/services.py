"""Write to the store and to MLflow, read it back, and remove it."""

import contextlib
import os
import shutil
import tempfile
import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import sqlalchemy as sql
from typing_extensions import override

from nnag.errors import InputError
from tuning.core.errors import SweepError, redacted
from tuning.core.locations import Locations
from tuning.doctor.findings import Status
from tuning.storage import database

if TYPE_CHECKING:
    from mlflow.entities import Experiment

    from tuning.tracking.connection import Tracking

_BYTES = 2**16
_EXPERIMENTS_TRIED = 5
_DEFAULT_EXPERIMENT = "0"


def check_store(locations: Locations) -> tuple[Status, str]:
    """Commit a file to the store, read it in another transaction, and delete it."""
    with contextlib.ExitStack() as stack:
        url = locations.storage or sql.URL.create(
            "sqlite", database=str(locations.workspace / "sweeps.db")
        )
        place = redacted(str(url))
        if file := _sqlite_file(url):
            place = str(file)
            if not file.exists():
                if locations.storage and not file.parent.is_dir():
                    raise InputError(f"The store's folder {file.parent} is missing. Create it.")
                scratch = stack.enter_context(_scratch_at(file.parent))
                url = sql.URL.create("sqlite", database=str(scratch / file.name))
        store = stack.enter_context(contextlib.closing(_UnchangedDatabase(url)))
        table = database.files
        if not store.has_tables:  # then the first sweep must be allowed to create them
            table = table.to_metadata(sql.MetaData(), name=_unique_name().replace("-", "_"))
            store.transact(table.create)
            stack.callback(store.transact, table.drop)
        # No sweep has this name, so no command lists the row.
        key = {"sweep": _unique_name(), "number": 0, "stage": "", "kind": "", "part": 0}
        content = os.urandom(_BYTES)
        store.transact(lambda each: each.execute(table.insert().values(**key, content=content)))
        stack.callback(store.transact, lambda each: each.execute(table.delete().filter_by(**key)))
        query = sql.select(table.c.content).filter_by(**key)
        if store.transact(lambda each: each.scalar(query)) != content:
            raise SweepError(
                f"The store at {place} does not give back what was just committed. Name the "
                "database's primary server, and no replica."
            )
    return Status.OK, f"{place} takes a file, and gives it back."


def check_mlflow(locations: Locations) -> tuple[Status, str]:
    """Give an experiment a tag and a file, read both, and delete both.

    A new run or experiment would stay behind, since MLflow's API only marks those as deleted.
    """
    from tuning.tracking.connection import PROXY_ADVICE, Tracking

    place = redacted(locations.tracking_uri or str(locations.workspace / "mlflow.db"))
    with contextlib.ExitStack() as stack:
        if not (locations.tracking_uri or (locations.workspace / "mlflow.db").exists()):
            scratch = stack.enter_context(_scratch_at(locations.workspace))
            locations = replace(locations, workspace=scratch)
        elif (file := _sqlite_file(locations.mlflow_uri)) and not file.exists():
            return Status.UNCHECKED, f"{place} does not exist yet. The first sweep will create it."
        tracking = Tracking(locations, create=True)
        with tracking.reporting_faults():
            experiment = _try_a_tag(tracking)
            if not experiment:
                return Status.UNCHECKED, (
                    f"{place} answers, but has no experiment that this user may write to. Run "
                    "this again after a first sweep."
                )
            root = experiment.artifact_location
            local = _try_a_file(
                tracking, tracking.artifact_root.as_uri() if tracking.embedded else root
            )
    if tracking.is_server and local:
        return Status.WARNING, (
            f"{place} has each client keep the runs' files on its own disk, at {root}. Only a "
            f"machine with that folder can read the results. {PROXY_ADVICE}"
        )
    return Status.OK, f"{place} takes a tag and a file, and gives them back."


class _UnchangedDatabase(database.Database):
    """The store's database, without the tables that opening an empty one would create."""

    @override
    def _prepare(self, connection: sql.Connection) -> None:
        self.has_tables = sql.inspect(connection).has_table(database.formats.name)
        if self.has_tables:
            super()._prepare(connection)


def _try_a_tag(tracking: "Tracking") -> "Experiment | None":
    """Return the experiment that has taken a tag, or None if the user may write to none.

    The latest sweeps come first, since their files lie where those of the next one will.
    """
    from mlflow.exceptions import MlflowException

    client, key, value = tracking.client, _unique_name(), _unique_name()
    sweeps = client.search_experiments(
        filter_string="tags.`nnag.format` LIKE '%'",
        max_results=_EXPERIMENTS_TRIED,
        order_by=["creation_time DESC"],
    )
    for number in [*(each.experiment_id for each in sweeps), _DEFAULT_EXPERIMENT]:
        try:
            if client.get_experiment(number).lifecycle_stage != "active":
                continue
            client.set_experiment_tag(number, key, value)
        except MlflowException as error:
            if error.get_http_status_code() in (403, 404):
                continue
            raise
        try:
            experiment = client.get_experiment(number)
            if experiment.tags.get(key) != value:
                raise SweepError(_forgets(tracking, "a tag"))
            return experiment
        finally:
            with contextlib.suppress(MlflowException):  # it has forgotten the tag
                client.delete_experiment_tag(number, key)
    return None


def _try_a_file(tracking: "Tracking", root: str) -> bool:
    """Store a file as that of a run would be. Returns whether it went to this machine's disk."""
    from mlflow.entities import RunInfo

    from tuning.tracking.internals import delete_files

    def run_at(uri: str) -> RunInfo:
        return RunInfo("", "", "", "", 0, None, "", artifact_uri=uri)

    content = os.urandom(_BYTES)
    with contextlib.ExitStack() as stack:
        if local := tracking.local_folder(run_at(root)):
            run = run_at(stack.enter_context(_scratch_at(local)).as_uri())
            tracking.upload(run, "check", content)
        else:
            name = _unique_name()
            run = run_at(f"{root}/{name}")
            tracking.upload(run, "check", content)
            stack.callback(delete_files, name, root, tracking.uri)
        if tracking.download(run, "check") != content:
            raise SweepError(_forgets(tracking, "a file"))
    return bool(local)


def _forgets(tracking: "Tracking", what: str) -> str:
    return (
        f"MLflow at {redacted(tracking.uri)} does not give back {what} that it has just taken. "
        "If several servers answer there, give them one database and one --artifacts-destination."
    )


def _sqlite_file(url: str | sql.URL) -> Path | None:
    with contextlib.suppress(sql.exc.ArgumentError, ValueError):  # opening it will say so
        url = sql.make_url(url)
        if url.get_backend_name() == "sqlite" and url.database:
            return Path(url.database).absolute()
    return None


@contextlib.contextmanager
def _scratch_at(folder: Path) -> Iterator[Path]:
    """Give a temporary folder in this one, or in the one in which it would have to be created."""
    folder = folder.absolute()
    existing = next(each for each in (folder, *folder.parents) if each.exists())
    try:
        scratch = Path(tempfile.mkdtemp(prefix=".nnag-doctor-", dir=existing))
    except OSError as error:
        raise SweepError(
            f"Nothing can be written to {existing} ({error.strerror}). Mend its permissions or "
            "its disk, or choose another place."
        ) from None
    try:
        yield scratch
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def _unique_name() -> str:
    return f"nnag-doctor-{uuid.uuid4().hex}"
