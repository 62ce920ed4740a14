"""Keep as text what reaches the terminal by other ways than `printing`."""

import contextlib
import io
import logging
import sys
from collections.abc import Iterator
from typing import Any

from typer.core import TyperGroup
from typing_extensions import override

from tuning.core.terminal import message, visible


class Commands(TyperGroup):
    """Typer prints a mistake in the command line itself, and quotes the words in it."""

    @override
    def parse_args(self, *arguments: Any) -> Any:
        with _mistakes_made_visible():
            return super().parse_args(*arguments)

    @override
    def invoke(self, *arguments: Any) -> Any:
        with _mistakes_made_visible():
            return super().invoke(*arguments)


@contextlib.contextmanager
def _mistakes_made_visible() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # the class of these depends on Typer's version
        if isinstance(text := vars(error).get("message"), str):
            vars(error)["message"] = visible(text)
        raise


class VisibleStream(io.TextIOWrapper):
    """For standard output on a terminal, which may be given data, such as an exported CSV."""

    @override
    def write(self, text: str) -> int:
        super().write(visible(text))
        return len(text)


class _WarningFormatter(logging.Formatter):
    @override
    def format(self, record: logging.LogRecord) -> str:
        return message("Warning", super().format(record))


def prepare_streams() -> None:
    """Set up this process's standard output and error. A pipe or a file gets data unchanged."""
    if sys.stdout.isatty():
        encoding = sys.stdout.encoding
        sys.stdout = VisibleStream(open(sys.stdout.fileno(), "wb", closefd=False), encoding)  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors="backslashreplace", line_buffering=True)  # type: ignore[union-attr]
    if logging.lastResort:  # which prints warnings while no sweep is running
        logging.lastResort.setFormatter(_WarningFormatter())
