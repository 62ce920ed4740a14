"""Data that is too large for Ray's job port goes through MLflow's artifact store.

Each content has one run, with a file for each part. So the same data is uploaded once, and an
upload that was cut short goes on where it stopped.
"""

import contextlib
import itertools
import time
from collections.abc import Callable, Iterator

from mlflow.entities import Run, RunInfo
from mlflow.exceptions import MlflowException
from rich import filesize
from rich.progress import DownloadColumn, Progress, TransferSpeedColumn

from tuning.core.chunked_files import ChunkedFiles, DamagedPartError
from tuning.core.errors import MlflowError, SweepError, redacted
from tuning.running.progress import SECONDS_BETWEEN_LINES, console
from tuning.tracking.connection import PROXY_ADVICE, Tracking
from tuning.tracking.experiment import find_or_create_experiment

EXPERIMENT = "nnag-uploads"


def upload(tracking: Tracking, chunked: ChunkedFiles) -> tuple[str, int]:
    """Send the parts that MLflow lacks. Returns the id of their run, and the bytes sent."""
    with tracking.reporting_faults():
        run = _run_for(tracking, chunked)
        present = _parts_present(tracking, run)
        missing = [
            index
            for index in range(len(chunked.hashes))
            if present.get(_part_name(index)) != chunked.part_size(index)
        ]
        size = sum(map(chunked.part_size, missing))
        if missing:
            with _progress(chunked, size) as advance:
                for index in missing:
                    tracking.upload(run, _part_name(index), chunked.part(index))
                    advance(chunked.part_size(index))
        else:
            console.print(f"{chunked.path.name} was uploaded before, so no data is sent.")
        if run.status != "FINISHED":
            tracking.client.set_terminated(run.run_id)
    return run.run_id, size


def download(tracking: Tracking, run_id: str, chunked: ChunkedFiles) -> None:
    """Unpack uploaded data on the cluster, unless an earlier job left it at the same path."""
    with tracking.reporting_faults():
        try:
            run = tracking.client.get_run(run_id).info
        except MlflowException as error:
            if error.error_code != "RESOURCE_DOES_NOT_EXIST":
                raise
            raise SweepError(
                "The data was uploaded to another MLflow than the cluster's, which is at "
                f"{redacted(tracking.uri)} from there. Give --tracking-uri that server's address."
            ) from None
        try:
            chunked.unpack(lambda index: tracking.download(run, _part_name(index)) or b"")
        except DamagedPartError:
            tracking.client.delete_run(run_id)  # so that the next submission uploads it anew
            raise


def _parts_present(tracking: Tracking, run: RunInfo) -> dict[str, int | None]:
    try:
        if folder := tracking.local_folder(run):
            problem = f"MLflow has each client write files to its own {folder.parents[1]}."
            raise MlflowError(f"{problem} {PROXY_ADVICE}", outage=False)
        return tracking.files(run)
    except MlflowError as error:
        name = tracking.client.get_experiment(run.experiment_id).name
        advice = f"After such a change, delete the experiment {name}, which keeps the old place."
        raise MlflowError(f"{error} {advice}", outage=False) from error


def _part_name(index: int) -> str:
    return f"part-{index:05d}"


def _run_for(tracking: Tracking, chunked: ChunkedFiles) -> RunInfo:
    # A deleted experiment blocks its name. Restoring it would undo what the user meant to do.
    names = itertools.chain([EXPERIMENT], (f"{EXPERIMENT}-{n}" for n in itertools.count(2)))
    experiments = (find_or_create_experiment(tracking, name, {}) for name in names)
    experiment = next(found for found in experiments if found.lifecycle_stage == "active")
    client = tracking.client
    tags = {"digest": chunked.digest, "size": filesize.decimal(chunked.size)}

    def find() -> Run | None:
        query = f"tags.digest = '{tags['digest']}'"
        oldest_first = ["attributes.start_time ASC"]
        runs = client.search_runs([experiment.experiment_id], query, order_by=oldest_first)
        return runs[0] if runs else None

    def create() -> Run:
        return client.create_run(experiment.experiment_id, None, tags, chunked.path.name)

    return tracking.find_or_create(find, create).info


@contextlib.contextmanager
def _progress(chunked: ChunkedFiles, size: int) -> Iterator[Callable[[int], None]]:
    """Show a bar on a terminal, and elsewhere print a line now and then."""
    console.print(f"Uploading {filesize.decimal(size)} of {chunked.path.name} to MLflow.")
    columns = *Progress.get_default_columns(), DownloadColumn(), TransferSpeedColumn()
    bar = Progress(*columns, console=console, disable=not console.is_terminal)
    task = bar.add_task("", total=chunked.size, completed=chunked.size - size)
    said_at = time.monotonic()

    def advance(sent: int) -> None:
        nonlocal said_at
        bar.advance(task, sent)
        due = bar.finished or time.monotonic() - said_at > SECONDS_BETWEEN_LINES
        if due and not console.is_terminal:
            said_at = time.monotonic()
            console.print(f"Uploaded {bar.tasks[0].percentage:.0f}%.")

    with bar if console.is_terminal else contextlib.nullcontext():
        yield advance
