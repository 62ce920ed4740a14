"""The commands for sweeps that exist."""

import contextlib
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from nnag.errors import InputError, counted
from tuning.cli.exporting import Task
from tuning.cli.finding import exporter_of, locate
from tuning.cli.options import (
    Address,
    AsJson,
    Follow,
    Sets,
    SweepArgument,
    TrackingUri,
    Workspace,
    with_locations,
    with_mlflow,
    with_store,
)
from tuning.cli.printing import emit, note, show_log, status_line, table, verdict_lines
from tuning.core.errors import SweepError
from tuning.core.locations import Locations
from tuning.core.terminal import message
from tuning.publishing.formats import ReportFormat, report_format

if TYPE_CHECKING:
    from tuning.core.status import Status

commands = typer.Typer()
OptionalSweep = Annotated[str | None, Argument(metavar="SWEEP", help="A sweep's name or file.")]


@commands.command()
@with_store
def status(
    sweep: SweepArgument, sets: Sets = None, *, locations: Locations, as_json: AsJson = False
) -> None:
    """Show how far a sweep has got."""
    from tuning.cluster.lookup import status_of

    found = status_of(*locate(sweep, sets, locations))
    emit([status_line(found)], asdict(found), as_json)


@commands.command("list")
@with_store
def list_sweeps(*, locations: Locations, as_json: AsJson = False) -> None:
    """List your sweeps, and the built-in ones.

    It covers the workspace, and the clusters that you have submitted to from it.
    """
    from tuning.cluster.lookup import statuses
    from tuning.sweepfile.loading import built_in_names

    found: dict[tuple[str, str | None], Status] = {}
    for place in locations.of_all_sweeps():
        try:
            found |= {(status.name, place.job_address): status for status in statuses(place)}
        except (InputError, SweepError) as error:
            if place == locations:
                raise
            note(message("Warning", error))
    rows = [
        [name, status.state, f"{status.done}/{status.planned}", address or "here"]
        for (name, address), status in found.items()
    ]
    lines = (
        table([["sweep", "state", "trials", "where"], *rows])
        if rows
        else ["There are no sweeps yet."]
    )
    listed = [asdict(status) | {"address": address} for (_, address), status in found.items()]
    emit([*lines, "", f"Built in: {', '.join(built_in_names())}."], listed, as_json)


@commands.command()
@with_locations(workspace=Workspace, address=Address)
def logs(
    sweep: SweepArgument,
    sets: Sets = None,
    follow: Follow = False,
    *,
    locations: Locations,
    as_json: AsJson = False,
) -> None:
    """Print a sweep's log of progress and warnings."""
    from tuning.cli.log_lines import log_lines

    lines = log_lines(*locate(sweep, sets, locations), follow=follow)
    if as_json:
        emit([], list(lines), as_json)
    for line in lines:
        show_log(line)


@commands.command()
@with_store
def stop(
    sweep: SweepArgument,
    sets: Sets = None,
    now: Annotated[
        bool, Option("--now", help="Cancel the running trials, and do not wait for them.")
    ] = False,
    *,
    locations: Locations,
    as_json: AsJson = False,
) -> None:
    """Stop a sweep, so that it can be resumed later.

    The running trials finish first. To resume, run or submit the sweep again.
    """
    from tuning.cluster.lookup import request_stop

    answer = request_stop(*locate(sweep, sets, locations), now=now)
    emit([answer], {"message": answer}, as_json)


@commands.command()
@with_mlflow
def verify(
    sweep: OptionalSweep = None,
    sets: Sets = None,
    watch: Annotated[
        bool,
        Option(
            "--watch",
            help="Keep checking new runs until the sweep ends. Without SWEEP, "
            "watch every sweep until Ctrl-C.",
        ),
    ] = False,
    submit: Annotated[
        bool, Option("--submit", help="Do the checking on the cluster, as a job.")
    ] = False,
    *,
    locations: Locations,
    as_json: AsJson = False,
) -> None:
    """Check a sweep's runs against the theory.

    The audit checks that a run's steps are those of its method. Each run is then compared with
    the bounds that theorems give for it. The exit code is 1 if an audit fails, a bound is violated,
    or a run's record is missing or damaged.
    """
    if (sweep is None and not watch) or (submit and watch):
        raise InputError(
            "Name the sweep to verify, as in `nnag verify quickstart`. Only --watch works without "
            "a name, and it cannot be combined with --submit."
        )

    from tuning.results.verdicts import is_alarming

    name, locations = locate(sweep, sets, locations) if sweep else ("", locations)
    if submit:
        from tuning.cluster.jobs import JobAction, Jobs, await_message

        jobs = Jobs(locations.with_default_cluster())
        rows = await_message(jobs, jobs.start(JobAction.VERIFY, name, locations), "verified")
    else:
        rows = _verify_here(name, locations, watch)
    emit(verdict_lines(rows) or ["There are no runs to verify yet."], rows, as_json)
    raise typer.Exit(1 if any(map(is_alarming, rows)) else 0)


def _verify_here(name: str, locations: Locations, watch: bool) -> list[dict[str, object]]:
    from tuning.results import verifier
    from tuning.results.verdicts import run_name
    from tuning.running.progress import logging_to_console
    from tuning.tracking.connection import Tracking
    from tuning.tracking.experiment import Experiment

    tracking = Tracking(locations)
    if not watch:
        return [run.as_json() for run in verifier.verify_sweep(Experiment.find(tracking, name))]
    rows = {}
    with logging_to_console(), contextlib.suppress(KeyboardInterrupt):
        for sweep, verified in verifier.watch(tracking, name or None):
            row = verified.as_json()
            note(f"{sweep}, {run_name(row)}: {row['explanation']}")
            if name:
                rows[verified.run.number] = row
    return [rows[trial] for trial in sorted(rows)]


@commands.command()
@with_mlflow
def report(
    sweep: SweepArgument,
    sets: Sets = None,
    output: Annotated[
        Path, Option("--output", "-o", metavar="FILE", help="The .html or .pdf file to write.")
    ] = Path("report.html"),
    form: Annotated[
        ReportFormat | None,
        Option("--format", case_sensitive=False, help="By default from the file's name."),
    ] = None,
    task: Task = None,
    figures: Annotated[
        Path | None,
        Option(metavar="DIR", help="Also write each figure there, as a PDF for a paper's column."),
    ] = None,
    svg: Annotated[bool, Option("--svg", help="Write those figures as SVG too.")] = False,
    *,
    locations: Locations,
    as_json: AsJson = False,
) -> None:
    """Write a sweep's results as one HTML or PDF file.

    It has the ranking, the charts and the verdicts. It also works while the sweep is running.
    """
    form = report_format(output, form, figures, svg)

    from tuning.publishing.stored import StoredResults

    results = StoredResults(exporter_of(sweep, sets, locations))
    written: dict[str, Any] = results.report(
        output, format=form, task=task, figures=figures, svg=svg
    )
    lines = [f"Wrote {output}."]
    if figures:
        lines.append(f"Wrote {counted(len(written['figures']), 'file')} of figures to {figures}.")
    emit(lines, written, as_json)


@commands.command()
@with_locations(workspace=Workspace, tracking_uri=TrackingUri)
def ui(
    sweep: OptionalSweep = None,
    port: Annotated[
        int | None,
        Option(
            min=1, max=65535, metavar="N", help="The port. By default 5000, or the next free one."
        ),
    ] = None,
    *,
    locations: Locations,
) -> None:
    """Start the dashboard, to browse runs in MLflow.

    It prints a link, which leads to SWEEP if you name one. Only this machine can open it. Ctrl-C
    ends the dashboard.
    """
    from tuning.tracking.server import serve_dashboard

    name, locations = locate(sweep, None, locations) if sweep else (None, locations)
    serve_dashboard(locations, name, port)
