"""The command that writes a sweep's results for other programs, and for a paper."""

from pathlib import Path
from typing import Annotated, Any

import typer
from typer import Option

from nnag.errors import InputError
from tuning.cli.finding import exporter_of
from tuning.cli.options import AsJson, Sets, SweepArgument, with_mlflow
from tuning.cli.printing import emit
from tuning.core.locations import Locations
from tuning.publishing.formats import Format, export_format

commands = typer.Typer()
Task = Annotated[str | None, Option(metavar="LABEL", help="Only this one of the sweep's `tasks`.")]


@commands.command()
@with_mlflow
def export(
    sweep: SweepArgument,
    sets: Sets = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", metavar="FILE", help="The file. Its ending chooses the format."),
    ] = None,
    form: Annotated[
        Format | None,
        Option("--format", case_sensitive=False, help="By default from the file's name, or CSV."),
    ] = None,
    curves: Annotated[bool, Option("--curves", help="A row for each recorded step.")] = False,
    task: Task = None,
    method: Annotated[
        str | None,
        Option(metavar="LABEL", help="Whose weights to write. By default the best method's."),
    ] = None,
    *,
    locations: Locations,
    as_json: AsJson = False,
) -> None:
    """Write the trials, the winners or a LaTeX table.

    A .csv, .json or .parquet file gets a row for each trial, and a .db file gets studies for
    Optuna. A .yaml file is a sweep with the winners fixed, a .pt file has the best weights, and a
    .tex file has the ranking as a table.
    """
    if not (form or output):
        form = Format.JSON if as_json else Format.CSV
    form = export_format(output, form, curves=curves, has_method=method is not None)
    if not (output or form is Format.JSON or (form.is_text and not as_json)):
        raise InputError(f"--format {form} needs a file here. Add -o FILE.")

    from tuning.publishing.stored import StoredResults

    exporter = exporter_of(sweep, sets, locations)
    choices: dict[str, Any] = {"curves": curves, "task": task, "method": method}
    if output:
        written: dict[str, Any] = StoredResults(exporter).export(output, format=form, **choices)
        emit([f"Wrote {output}.", *written.get("notes", [])], written, as_json)
    else:
        print(exporter.export(form, None, **choices).content.decode(), end="")
