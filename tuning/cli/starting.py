"""The commands that start a sweep, or preview one."""

import math
from datetime import datetime
from typing import Annotated

import typer

from tuning.cli.options import (
    Address,
    AsJson,
    Follow,
    Sets,
    SweepArgument,
    Workspace,
    overrides,
    with_store,
)
from tuning.cli.printing import command, emit, ending_lines, note, show_log
from tuning.core.locations import Locations
from tuning.core.terminal import message

commands = typer.Typer()
Amend = Annotated[
    bool,
    typer.Option(
        "--amend", help="Accept a changed sweep, and keep each trial that is still valid."
    ),
]


@commands.command()
@with_store
def run(
    sweep: SweepArgument,
    sets: Sets = None,
    *,
    locations: Locations,
    until: Annotated[
        datetime | None,
        typer.Option(
            metavar="TIME",
            formats=[
                "%Y-%m-%dT%H:%M:%S",
                "%Y-%m-%dT%H:%M:%S%z",
                "%Y-%m-%dT%H:%M",
                "%Y-%m-%d %H:%M",
            ],
            help="Pause at this time, such as 2030-01-31T18:00. The same command resumes.",
        ),
    ] = None,
    amend: Amend = False,
    as_json: AsJson = False,
) -> None:
    """Run or resume a sweep, and print the ranking.

    It tunes each method, checks each run against the theory, and stores the results in the
    workspace. Ctrl-C lets the running trials finish, and a second one cancels them. The same
    command resumes the sweep, and extends it if you have raised `trials`.
    """
    from tuning.sweepfile.loading import load_sweep

    sweep_file = load_sweep(sweep, locations, overrides(sets))
    name = sweep_file.name
    note(f"{name}: loading the {'tasks' if len(sweep_file.tasks) > 1 else 'task'}.")

    from tuning.core.status import SweepState
    from tuning.running import session

    deadline = until.timestamp() if until else math.inf
    ending = session.run(sweep_file, locations, deadline, amend=amend)

    from tuning.tracking.dashboard import dashboard_link

    lines = ending_lines(ending)
    if ending.results:
        server = locations.mlflow_server
        dashboard = (
            dashboard_link(server, ending.experiment_id)
            if server
            else command(["ui", name], locations)
        )
        report = command(["report", name, "-o", "report.html"], locations)
        lines += ["", f"Dashboard: {dashboard}", f"Report:    {report}"]
    if any((outputs := locations.outputs(name)).glob("*")):
        lines.append(f"Files:     {outputs}")
    emit(lines, ending.as_json(), as_json)
    if ending.status.state is SweepState.FAILED:
        note(message("Error", ending.status.message))
        raise typer.Exit(1)
    if ending.interrupted and ending.status.state is not SweepState.FINISHED:
        raise typer.Exit(130)


@commands.command()
def check(
    sweep: SweepArgument,
    sets: Sets = None,
    workspace: Workspace = None,
    address: Address = None,
    amend: Annotated[
        bool, typer.Option("--amend", help="Show which stored trials `run --amend` would keep.")
    ] = False,
    as_json: AsJson = False,
) -> None:
    """Check a sweep and its data, without running it.

    It shows how the data was read, how many trials would run, and which settings each method
    would try. Your own model or optimizer is tried for a few steps. If the trials will have a GPU,
    that is on one of this machine, or of the cluster at --address. Nothing is stored.
    """
    from tuning.cli.preview import preview_of
    from tuning.running.planner.planner import Planner
    from tuning.sweepfile.loading import ON_CLUSTER, load_sweep
    from tuning.sweepfile.stored import as_stored_sweep

    locations = Locations.resolve(workspace, address=address)
    sweep_file = load_sweep(sweep, locations, overrides(sets))
    if amend:
        locations = _where_stored(sweep_file.name, locations)
    if amend and locations.job_address:
        from tuning.cluster.submission import check_amendment

        answer = check_amendment(sweep_file, locations)
        emit(answer["lines"], answer["json"], as_json)
        return
    if amend or not locations.storage:  # a plain check needs no server
        sweep_file = as_stored_sweep(sweep_file, locations)
    for task in sweep_file.tasks.values():
        data = task.spec.task.data or ""
        if data.startswith(ON_CLUSTER) and not task.path(data).exists():
            raise task.mistake(
                ("task", "data"),
                f"{data} is on the cluster, and `check` needs the data. Run it on the head, or use "
                "`nnag submit`, whose job checks the sweep before it starts.",
            )
    with Planner(locations, will_run=False) as planner:
        plan = planner.plan(sweep_file)
    if amend:
        from tuning.cli.amending import preview_with_amendment

        emit(*preview_with_amendment(plan, locations), as_json)
        return
    if not locations.storage and (locations.workspace / "sweeps.db").exists():
        from tuning.running.resuming import with_stored_search
        from tuning.storage.store import Store

        with Store(locations) as store:
            plan = with_stored_search(store, plan)
    preview = preview_of(plan)
    emit(preview.lines(), preview.as_json(), as_json)


def _where_stored(name: str, locations: Locations) -> Locations:
    """Return where this workspace last ran or sent a sweep, since `check` has no flags for that."""
    return locations.of_sweep(name) if locations.knows(name) else locations


@commands.command()
@with_store
def submit(
    sweep: SweepArgument,
    sets: Sets = None,
    follow: Follow = False,
    *,
    locations: Locations,
    amend: Amend = False,
    as_json: AsJson = False,
) -> None:
    """Run a sweep as a job on a Ray cluster.

    It sends the sweep file, your code and your data. The sweep then goes on without this machine.
    Name the cluster with --address, as in http://HOST:8265. A later submit of the same sweep
    goes to the same cluster.
    """
    from tuning.cluster import submission
    from tuning.cluster.jobs import await_message
    from tuning.core.status import SweepState
    from tuning.sweepfile.loading import load_sweep
    from tuning.tracking.dashboard import dashboard_link

    locations = locations.with_default_cluster()
    sweep_file = load_sweep(sweep, locations, overrides(sets))
    if not locations.address and (last := locations.of_sweep(sweep_file.name)).job_address:
        locations = last
    sent = submission.submit(sweep_file, locations, amend=amend)
    jobs, job, locations, experiment = sent.jobs, sent.job, sent.locations, sent.experiment
    name, server = sweep_file.name, locations.mlflow_server
    answer: dict[str, object] = {"name": name, "job": job, "ray": f"{jobs.address}/#/jobs/{job}"}
    answer["dashboard"] = dashboard_link(server, experiment) if server and experiment else server
    answer["sent_bytes"] = sent.sent_bytes
    if amend:
        answer["amendment"] = sent.amendment["json"] if sent.amendment else None
    lines = [
        f"{name} {'is running' if experiment else 'has not started yet'} as the job {job}.",
        f"Dashboard: {answer['dashboard'] or 'the MLflow that the cluster logs to'}",
        f"Ray:       {answer['ray']}",
        f"Progress:  {command(['status', name], locations)}",
    ]
    if not follow:
        emit([*(sent.amendment["lines"] if sent.amendment else ()), *lines], answer, as_json)
        return
    note("\n".join([*lines, "Ctrl-C detaches, and leaves the sweep running."]))
    ended = await_message(jobs, job, "ended", note if as_json else show_log)
    if as_json:
        emit([], answer | ended, as_json)
    raise typer.Exit(1 if ended["state"] == SweepState.FAILED else 0)


@commands.command(hidden=True)
def job() -> None:
    """Serve a submitter's request, on the cluster."""
    from tuning.cli.job import serve_request

    raise typer.Exit(serve_request())
