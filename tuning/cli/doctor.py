"""The command that checks a machine or a cluster."""

import sys
from itertools import groupby
from typing import TYPE_CHECKING, Annotated

import typer

from tuning.cli.options import AsJson, with_store
from tuning.cli.printing import emit, note, table
from tuning.core.errors import redacted
from tuning.core.locations import Locations

if TYPE_CHECKING:
    from tuning.doctor.findings import Diagnosis

commands = typer.Typer()


@commands.command()
@with_store
def doctor(
    *,
    locations: Locations,
    timeout: Annotated[
        int,
        typer.Option(
            min=1, max=86_400, metavar="SECONDS", help="How long to wait for a node or a service."
        ),
    ] = 60,
    as_json: AsJson = False,
) -> None:
    """Check that this machine or a cluster can run sweeps.

    On each kind of node it checks the versions, the driver and the compiler, and compares a short
    trial on a GPU with the same on a CPU. It also writes to the store and to MLflow, and removes
    what it wrote. The exit code is 1 if a check has failed, and 3 if one could not be made.
    """
    locations = locations.with_default_cluster()
    is_here = locations.address in (None, "local")
    note(f"Checking {'this machine' if is_here else redacted(str(locations.address))}.")

    from tuning.doctor.examining import diagnose, leave_without_ray

    diagnosis = diagnose(locations, timeout)
    emit(_lines(diagnosis), diagnosis.as_json(), as_json)
    sys.stdout.flush()
    leave_without_ray(diagnosis.exit_code)
    raise typer.Exit(diagnosis.exit_code)


def _lines(diagnosis: "Diagnosis") -> list[str]:
    lines = []
    for place, findings in groupby(diagnosis.findings, key=lambda each: each.place):
        rows = [["", each.status.ljust(9), each.check.ljust(8), each.detail] for each in findings]
        lines += [place, *table(rows), ""]
    return [*lines, diagnosis.summary]
