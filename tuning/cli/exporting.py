"""The command that writes a sweep's results for other programs."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer
from typer import Option

from nnag.errors import InputError
from tuning.cli.finding import locate, results_of
from tuning.cli.options import Address, AsJson, Sets, SweepArgument, TrackingUri, Workspace
from tuning.cli.printing import write_file

commands = typer.Typer()


class Format(StrEnum):
    """What `export` can write."""

    CSV = "csv"
    JSON = "json"
    PARQUET = "parquet"


@commands.command()
def export(
    sweep: SweepArgument,
    sets: Sets = None,
    output: Annotated[
        Path | None, Option("--output", "-o", help="A .csv, .json or .parquet file.")
    ] = None,
    form: Annotated[
        Format | None,
        Option("--format", case_sensitive=False, help="By default from the file's name, or CSV."),
    ] = None,
    curves: Annotated[bool, Option("--curves", help="A row for each recorded step.")] = False,
    workspace: Workspace = None,
    tracking_uri: TrackingUri = None,
    address: Address = None,
    as_json: AsJson = False,
) -> None:
    """Write a row for each trial."""
    suffix = "json" if as_json else "csv"
    if output:
        suffix = output.suffix.lower().lstrip(".")
    if form is None and suffix not in list(Format):
        raise InputError(f"Cannot tell the format of {output}. End it in .csv, .json or .parquet.")
    form = form or Format(suffix)
    if not output and (form is Format.PARQUET or (as_json and form is not Format.JSON)):
        raise InputError(f"--format {form} needs a file here. Add -o FILE.")

    from tuning.results.export import as_csv, curves_frame, trial_rows, trials_frame

    results = results_of(*locate(sweep, sets, workspace, None, tracking_uri, address))
    with results.experiment.tracking.reporting_faults():
        frame = curves_frame(results) if curves else trials_frame(results)
    if form is Format.PARQUET:
        content = frame.to_parquet(index=False)
    elif form is Format.CSV:
        content = as_csv(frame).encode()
    else:
        rows = (
            frame.astype(object).where(frame.notna(), None).to_dict("records")
            if curves
            else trial_rows(results)
        )
        content = f"{json.dumps(rows, indent=2, allow_nan=False)}\n".encode()
    if output:
        write_file(output, content, as_json)
    else:
        print(content.decode(), end="")
