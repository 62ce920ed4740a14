"""What a running sweep tells its user: a live bar on a terminal, or a line now and then."""

import contextlib
import logging
import time
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.text import Text
from typing_extensions import override

from tuning.core.terminal import message, visible
from tuning.running.trial_table import TrialTable

log = logging.getLogger("nnag")
SECONDS_BETWEEN_LINES = 5.0


class _PlainConsole(Console):
    """Every string that it prints stays text, whoever wrote it."""

    @override
    def render_str(self, text: str, **options: Any) -> Text:
        return super().render_str(visible(text), **options)


console = _PlainConsole(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)


class _ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.WARNING:
            console.print(message("Warning", record.getMessage()), style="yellow")
        elif record.levelno >= logging.INFO or not console.is_terminal:
            console.print(record.getMessage())


class _FileHandler(logging.FileHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A full disk is reported by the store, in one sentence."""

    def close(self) -> None:
        with contextlib.suppress(OSError):
            super().close()


@contextlib.contextmanager
def _attached(handler: logging.Handler) -> Iterator[None]:
    log.setLevel(logging.DEBUG)
    log.propagate = False
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        handler.close()


def logging_to_console() -> contextlib.AbstractContextManager[None]:
    """Within this, nnag's log is shown on standard error."""
    return _attached(_ConsoleHandler())


def logging_to_file(file: Path) -> contextlib.AbstractContextManager[None]:
    """Within this, nnag's log is also added to a file, with the time of each line."""
    file.parent.mkdir(parents=True, exist_ok=True)
    handler = _FileHandler(file, encoding="utf-8")
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%Y-%m-%d %H:%M:%S"))
    return _attached(handler)


@contextlib.contextmanager
def progress(
    tables: Collection[TrialTable], planned: Callable[[], int]
) -> Iterator[Callable[[], None]]:
    """Show how far the sweep is. Gives a function to call when a table may have changed."""
    columns = BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    best_column = TextColumn("{task.description}", markup=False)
    bar = Progress(*columns, best_column, console=console, disable=not console.is_terminal)
    task = bar.add_task("", total=planned())
    said_at, said = time.monotonic(), ""

    def update() -> None:
        nonlocal said_at, said
        done, total = sum(table.counts.total() for table in tables), planned()
        text = _best_so_far(tables)
        bar.update(task, completed=done, total=total, description=visible(text))
        line = f"{done}/{total} trials, {text}"
        is_first_result = done > 0 and said.partition("/")[0] in ("", "0")
        due = is_first_result or done == total or time.monotonic() - said_at > SECONDS_BETWEEN_LINES
        if due and line != said:
            said_at, said = time.monotonic(), line
            log.debug(line)

    with bar if console.is_terminal else contextlib.nullcontext():
        yield update


def _best_so_far(tables: Collection[TrialTable]) -> str:
    """Describe the best trial. Among several tasks none is, since their objectives differ."""
    if len(tables) > 1:
        return f"on {sum(bool(table.counts.total()) for table in tables)} of {len(tables)} tasks"
    [best] = (table.best for table in tables)
    return f"best {best.outcome.objective:.4g} ({best.label})" if best else "no result yet"
