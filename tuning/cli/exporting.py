"""The command that writes a sweep's results for other programs."""

import json
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Option

from nnag.errors import InputError
from tuning.cli.finding import locate, results_of
from tuning.cli.options import AsJson, Sets, SweepArgument, with_mlflow
from tuning.cli.printing import write_file
from tuning.core.locations import Locations

if TYPE_CHECKING:
    from tuning.results.reading import Results

commands = typer.Typer()


class Format(StrEnum):
    """What `export` can write."""

    CSV = "csv"
    JSON = "json"
    PARQUET = "parquet"
    OPTUNA = "optuna"


_SUFFIXES = {
    ".csv": Format.CSV,
    ".json": Format.JSON,
    ".parquet": Format.PARQUET,
    **dict.fromkeys((".db", ".sqlite", ".sqlite3"), Format.OPTUNA),
}


@commands.command()
@with_mlflow
def export(
    sweep: SweepArgument,
    sets: Sets = None,
    output: Annotated[
        Path | None,
        Option("--output", "-o", help="A .csv, .json or .parquet file, or .db for Optuna."),
    ] = None,
    form: Annotated[
        Format | None,
        Option("--format", case_sensitive=False, help="By default from the file's name, or CSV."),
    ] = None,
    curves: Annotated[bool, Option("--curves", help="A row for each recorded step.")] = False,
    *,
    locations: Locations,
    as_json: AsJson = False,
) -> None:
    """Write the trials as a table, or for Optuna."""
    form = form or _format_of(output, as_json)
    is_text = form is Format.JSON or (form is Format.CSV and not as_json)
    if not (output or is_text):
        raise InputError(f"--format {form} needs a file here. Add -o FILE.")
    if form is Format.OPTUNA and curves:
        raise InputError("A study has no place for --curves. Write them to a .csv file.")
    name, locations = locate(sweep, sets, locations)
    if output and form is Format.OPTUNA:
        from tuning.results.studies import require_replaceable

        require_replaceable(output, name)

    content = _content(results_of(name, locations), form, curves)
    if output:
        write_file(output, content, as_json)
    else:
        print(content.decode(), end="")


def _format_of(output: Path | None, as_json: bool) -> Format:
    if not output:
        return Format.JSON if as_json else Format.CSV
    if form := _SUFFIXES.get(output.suffix.lower()):
        return form
    raise InputError(
        f"Cannot tell the format of {output}. End it in .csv, .json or .parquet, or in .db for "
        "Optuna."
    )


def _content(results: "Results", form: Format, curves: bool) -> bytes:
    from tuning.results.export import as_csv, curves_frame, trial_rows, trials_frame

    if form is Format.OPTUNA:
        from tuning.results.studies import as_studies

        return as_studies(results)
    frame = curves_frame(results) if curves else trials_frame(results)
    if form is Format.PARQUET:
        return frame.to_parquet(index=False)
    if form is Format.CSV:
        return as_csv(frame).encode()
    rows = (
        frame.astype(object).where(frame.notna(), None).to_dict("records")
        if curves
        else trial_rows(results)
    )
    return f"{json.dumps(rows, indent=2, allow_nan=False)}\n".encode()
