"""Results as text for a terminal."""

import json
import shlex
import shutil
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tuning.core.locations import Locations

if TYPE_CHECKING:
    from tuning.core.status import Status
    from tuning.results.verdicts import Row
    from tuning.running.session import Ending

_EXPLAINED = 5
_LEAST_LAST_COLUMN = 30


def emit(lines: Sequence[str], value: object, as_json: bool) -> None:
    """A command's result on standard output: the lines, or with `--json` the value."""
    print(json.dumps(value, indent=2, allow_nan=False) if as_json else "\n".join(lines))


def note(text: str) -> None:
    """On standard error, so that it stays out of the result."""
    print(text, file=sys.stderr)


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """The first row is the header. On a terminal the last column wraps to its width."""
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    header, *body = ([Text(cell) for cell in row] for row in rows)  # so that none is markup
    grid = Table(box=None, pad_edge=False)
    for title in header[:-1]:
        grid.add_column(title, no_wrap=True)
    grid.add_column(header[-1], overflow="fold")
    for row in body:
        grid.add_row(*row)
    # Never so narrow that a number would be cut short.
    others = sum(
        max(cell.cell_len for cell in column) + 2 for column in zip(header, *body, strict=True)
    )
    others -= max(row[-1].cell_len for row in (header, *body))
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else 100_000
    console = Console(width=max(width, others + _LEAST_LAST_COLUMN), color_system=None)
    return [
        "".join(part.text for part in line).rstrip()
        for line in console.render_lines(grid, pad=False)
    ]


def status_line(status: "Status") -> str:
    """A sweep's state and its counts of trials."""
    counts = ", ".join(f"{count} {state}" for state, count in status.trials.items() if count)
    progress = f"{status.done} of {status.planned} trials" + (f" ({counts})" if counts else "")
    return f"{status.name}: {status.state}, {progress}. {status.message}".rstrip()


def verdict_lines(rows: Sequence["Row"]) -> list[str]:
    """The counts, and why for each run that needs a look. A lone run is always explained."""
    from tuning.results import verdicts

    notable = [
        row
        for row in rows
        if verdicts.is_alarming(row) or verdicts.has_flagged_noise(row) or len(rows) == 1
    ]
    notable.sort(key=lambda row: not verdicts.failed_audit(row))
    lines = verdicts.theory_answer(rows)
    if alarm := verdicts.audit_alarm(rows):
        lines += ["", alarm]
    lines += [
        f"{row['method']} #{row['trial']}: {row['explanation']}" for row in notable[:_EXPLAINED]
    ]
    if len(notable) > _EXPLAINED:
        lines.append(f"{len(notable) - _EXPLAINED} more like these are in `nnag verify --json`.")
    return lines


def ending_lines(ending: "Ending") -> list[str]:
    """What `run` prints at the end: the ranking, the answer and the verdicts."""
    lines = [status_line(ending.status)]
    if not (ending.results and ending.comparison):
        return lines
    comparison = ending.comparison
    if comparison.rankings:
        lines += ["", *table(comparison.table())]
    lines += ["", *comparison.answer, *(f"Warning: {text}" for text in comparison.warnings)]
    if comparison.python:
        lines += ["", comparison.python]
    return [*lines, "", *verdict_lines(ending.results.verdict_rows())]


def command(words: Sequence[str], locations: Locations) -> str:
    """A command line that works as printed, from this folder and with no environment activated."""
    program = Path(sys.executable).with_name("nnag")
    on_path = shutil.which("nnag")
    if not program.exists() or (on_path and Path(on_path).samefile(program)):
        program = Path("nnag")
    elif program.is_relative_to(Path.cwd()):
        program = program.relative_to(Path.cwd())
    if locations.workspace != Locations.resolve().workspace:
        words = [*words, "--workspace", str(locations.workspace)]
    return shlex.join([str(program), *words])


def write_file(file: Path, content: bytes, as_json: bool) -> None:
    """Write a command's output to a file, and say so."""
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_bytes(content)
    emit([f"Wrote {file}."], {"file": str(file)}, as_json)
