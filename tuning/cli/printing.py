"""Results as text for a terminal."""

import json
import shlex
import shutil
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tuning.core.locations import Locations
from tuning.core.terminal import visible, visible_line

if TYPE_CHECKING:
    from tuning.core.status import Status
    from tuning.results.overall import MultiTaskComparison
    from tuning.results.verdicts import Row
    from tuning.running.session import Ending

_EXPLAINED = 5
_MOST_WARNINGS = 8  # of a sweep with several tasks
_LEAST_LAST_COLUMN = 30


def emit(lines: Sequence[str], value: object, as_json: bool) -> None:
    """Print a command's result: the lines, or with `--json` the value."""
    if as_json:
        print(json.dumps(value, indent=2, allow_nan=False))  # which escapes all but plain ASCII
    else:
        show_lines(lines)


def show_lines(lines: Sequence[str]) -> None:
    """Print lines. Whatever a line holds, it stays one line of text."""
    print("\n".join(map(visible_line, lines)), flush=True)


def show_log(line: str) -> None:
    """Print a line of a driver's log."""
    print(visible(line))


def note(text: str) -> None:
    """Print to standard error, so that it stays out of the result."""
    print(visible(text), file=sys.stderr)


def table(rows: Sequence[Sequence[str]]) -> list[str]:
    """Align rows in columns. On a terminal the last column wraps to its width."""
    from rich.cells import cell_len  # Rich's own tables take a millisecond for each row

    cells = [[visible_line(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) + 2 for column in zip(*cells, strict=True)][:-1]
    room = max(shutil.get_terminal_size().columns - sum(widths), _LEAST_LAST_COLUMN)
    wraps, lines = sys.stdout.isatty(), []
    for *first, last in cells:
        pairs = zip(first, widths, strict=True)
        start = "".join(cell + " " * (width - cell_len(cell)) for cell, width in pairs)
        parts = textwrap.wrap(last, room, break_on_hyphens=False) if wraps else []
        head, *rest = parts or [last]
        lines += [(start + head).rstrip(), *(" " * sum(widths) + part for part in rest)]
    return lines


def status_line(status: "Status") -> str:
    """Describe a sweep's state and its counts of trials."""
    counts = ", ".join(f"{count} {state}" for state, count in status.trials.items() if count)
    progress = f"{status.done} of {status.planned} trials" + (f" ({counts})" if counts else "")
    return f"{status.name}: {status.state}, {progress}. {status.message}".rstrip()


def verdict_lines(rows: Sequence["Row"]) -> list[str]:
    """Count the verdicts, and explain a lone run and each run that needs a look."""
    from tuning.results import verdicts

    is_lone = len(rows) == 1 and not verdicts.had_nothing_to_check(rows)
    notable = [
        row for row in rows if verdicts.has_fault(row) or verdicts.has_flagged_noise(row) or is_lone
    ]
    notable.sort(key=lambda row: (bool(row.get("retired")), not verdicts.failed_audit(row)))
    lines = verdicts.theory_answer(rows)
    if alarm := verdicts.audit_alarm(rows):
        lines += ["", alarm]
    for row in notable[:_EXPLAINED]:
        first, *more = row["explanation"].split("\n")  # such as a script's last lines
        lines.append(f"{verdicts.run_name(row)}: {first}{' …' * bool(more)}")
    if len(notable) > _EXPLAINED:
        lines.append(f"{len(notable) - _EXPLAINED} more like these are in `nnag verify --json`.")
    return lines


def ending_lines(ending: "Ending") -> list[str]:
    """Return what `run` prints at the end: the ranking, the answer and the verdicts."""
    lines = [status_line(ending.status)]
    if not (ending.results and ending.comparison):
        return lines
    from tuning.results.overall import MultiTaskComparison

    comparison = ending.comparison
    if isinstance(comparison, MultiTaskComparison):
        return [*lines, *overall_lines(comparison)]
    if comparison.rankings:
        lines += ["", *table(comparison.table())]
    lines += ["", *comparison.answer, *(f"Warning: {text}" for text in comparison.warnings)]
    if comparison.python:
        lines += ["", *comparison.python.split("\n")]
    if comparison.results.is_of_script:
        from tuning.results.verdicts import NOTHING_CHECKED

        return [*lines, "", NOTHING_CHECKED]
    return [*lines, "", *verdict_lines(ending.results.verdict_rows())]


def overall_lines(comparison: "MultiTaskComparison") -> list[str]:
    """Return the tables, the answer, the first warnings and the verdicts of several tasks."""
    lines = [line for title, rows in comparison.tables() for line in ("", title, *table(rows))]
    warnings = comparison.warnings
    lines += ["", *comparison.answer, *(f"Warning: {text}" for text in warnings[:_MOST_WARNINGS])]
    if len(warnings) > _MOST_WARNINGS:
        lines.append(f"The report and the JSON have all {len(warnings):,} warnings.")
    return [*lines, "", *verdict_lines(comparison.results.verdict_rows())]


def command(words: Sequence[str], locations: Locations) -> str:
    """Return a command line that works from this folder, with no environment activated."""
    program = Path(sys.executable).with_name("nnag")
    on_path = shutil.which("nnag")
    if not program.exists() or (on_path and Path(on_path).samefile(program)):
        program = Path("nnag")
    elif program.is_relative_to(Path.cwd()):
        program = program.relative_to(Path.cwd())
    if locations.workspace != Locations.resolve().workspace:
        words = [*words, "--workspace", str(locations.workspace)]
    return shlex.join([str(program), *words])
