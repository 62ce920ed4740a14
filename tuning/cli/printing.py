"""Results as text for a terminal."""

import json
import shlex
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tuning.core.locations import Locations
from tuning.results.verdicts import Row, count_verdicts, is_alarming, theory_answer

if TYPE_CHECKING:
    from tuning.core.status import Status
    from tuning.running.session import Ending

_EXPLAINED = 5


def emit(lines: Sequence[str], value: Any, as_json: bool) -> None:
    print(json.dumps(value, indent=2, allow_nan=False) if as_json else "\n".join(lines))


def note(text: str) -> None:
    print(text, file=sys.stderr)


def table(rows: Sequence[Sequence[Any]]) -> list[str]:
    widths = [max(len(str(cell)) for cell in column) for column in zip(*rows, strict=True)]
    return [
        "  ".join(str(cell).ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in rows
    ]


def status_line(status: "Status") -> str:
    counts = ", ".join(f"{count} {state}" for state, count in status.trials.items() if count)
    progress = f"{status.done} of {status.planned} trials" + (f" ({counts})" if counts else "")
    return f"{status.name}: {status.state}, {progress}. {status.message}".rstrip()


def verdict_lines(rows: Sequence[Row]) -> list[str]:
    """The counts, and why for each run that needs a look. A lone run is always explained."""
    notable = [row for row in rows if is_alarming(row) or len(rows) == 1]
    lines = theory_answer(count_verdicts(rows))
    lines += [
        f"{row['method']} #{row['trial']}: {row['explanation']}" for row in notable[:_EXPLAINED]
    ]
    if len(notable) > _EXPLAINED:
        lines.append(f"{len(notable) - _EXPLAINED} more like these are in `nnag verify --json`.")
    return lines


def ending_lines(ending: "Ending") -> list[str]:
    lines = [status_line(ending.status)]
    if not (ending.results and ending.comparison):
        return lines
    comparison = ending.comparison
    if comparison.winners:
        lines += ["", *table(comparison.table())]
    lines += ["", *comparison.answer, *(f"Warning: {text}" for text in comparison.warnings)]
    if comparison.python:
        lines += ["", comparison.python]
    judged = [run.tags for run in ending.results.runs if "verdict" in run.tags]
    return [*lines, "", *verdict_lines(judged)]


def command(words: Sequence[str], locations: Locations) -> str:
    """A command line that works as printed, from this folder and with no environment activated."""
    import shutil

    program = Path(sys.executable).with_name("nnag")
    on_path = shutil.which("nnag")
    if not program.exists() or (on_path and Path(on_path).samefile(program)):
        program = Path("nnag")
    elif program.is_relative_to(Path.cwd()):
        program = program.relative_to(Path.cwd())
    elsewhere = locations.workspace != Locations.resolve().workspace
    return shlex.join(
        [str(program), *words, *(["--workspace", str(locations.workspace)] * elsewhere)]
    )
