"""The formats of `export` and `report`, and the checks that come before any work."""

from collections.abc import Mapping
from enum import StrEnum
from pathlib import Path
from typing import TypeVar

from nnag.errors import InputError, shorten, suggest


class Format(StrEnum):
    """What `export` can write."""

    CSV = "csv"
    JSON = "json"
    PARQUET = "parquet"
    OPTUNA = "optuna"
    YAML = "yaml"
    WEIGHTS = "pt"
    LATEX = "tex"

    @property
    def is_table(self) -> bool:
        """Whether it has a row for each trial, or for each recorded step."""
        return self in (Format.CSV, Format.JSON, Format.PARQUET)

    @property
    def is_text(self) -> bool:
        """Whether it can be printed."""
        return self in (Format.CSV, Format.JSON, Format.YAML, Format.LATEX)


class ReportFormat(StrEnum):
    """What `report` can write."""

    HTML = "html"
    PDF = "pdf"


F = TypeVar("F", Format, ReportFormat)
_EXPORT_ENDINGS = {
    ".csv": Format.CSV,
    ".json": Format.JSON,
    ".parquet": Format.PARQUET,
    **dict.fromkeys((".db", ".sqlite", ".sqlite3"), Format.OPTUNA),
    **dict.fromkeys((".yaml", ".yml"), Format.YAML),
    ".pt": Format.WEIGHTS,
    ".pth": Format.WEIGHTS,
    ".tex": Format.LATEX,
}
_EXPORT_ADVICE = (
    "End it in .csv, .json or .parquet for the trials, in .db for Optuna, in .yaml for the winners "
    "as a sweep file, in .pt for the best weights, or in .tex for a LaTeX table. `nnag report` "
    "writes .html and .pdf."
)
_REPORT_ENDINGS = {
    **dict.fromkeys(("", ".html", ".htm"), ReportFormat.HTML),
    ".pdf": ReportFormat.PDF,
}
_REPORT_ADVICE = (
    "End it in .html or .pdf, or give --format. `nnag export` writes tables, LaTeX, the winners "
    "and their weights."
)


def export_format(
    file: Path | None, given: str | None, *, curves: bool, has_method: bool
) -> Format:
    """Choose an export's format, and refuse the options that do not fit it."""
    form = _chosen(Format, file, given, _EXPORT_ENDINGS, _EXPORT_ADVICE)
    if curves and not form.is_table:
        raise InputError(f"The format {form} has no place for --curves. Write them to a .csv file.")
    if has_method and form is not Format.WEIGHTS:
        raise InputError(
            "--method chooses whose weights go into a .pt file. Any other export has all methods, "
            "so remove it."
        )
    return form


def report_format(file: Path, given: str | None, figures: Path | None, svg: bool) -> ReportFormat:
    """Choose a report's format, and refuse the options that do not fit together."""
    form = _chosen(ReportFormat, file, given, _REPORT_ENDINGS, _REPORT_ADVICE)
    if svg and not figures:
        raise InputError("--svg is for the figures' own files. Add --figures DIR.")
    if figures and figures.exists() and not figures.is_dir():
        raise InputError(f"{figures} is a file. Give --figures a folder.")
    return form


def _chosen(
    kind: type[F], file: Path | None, given: str | None, endings: Mapping[str, F], advice: str
) -> F:
    if file and file.is_dir():
        raise InputError(f"{file} is a folder. Name a file. {advice}")
    if given:
        if given.casefold() not in list(kind):
            raise InputError(f"{shorten(given)!r} is not a format. {suggest(given, kind)}")
        return kind(given.casefold())
    if file and (form := endings.get(file.suffix.lower())):
        return form
    raise InputError(f"Cannot tell the format of {file}. {advice}")
