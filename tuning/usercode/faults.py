"""Report an exception of the user's code with the line of theirs that led to it."""

import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path

from nnag.errors import InputError
from tuning.core.errors import storable

_RELAYED = re.compile(r"Original Traceback \(most recent call last\):\n(?: .*\n)+((?s:.*))")


@contextmanager
def running_user_code(failure: str, place: str = "") -> Iterator[None]:
    """Turn its exceptions into bad input, and keep what it prints out of `--json` output.

    `place` is where to point if none of the user's lines was running.
    """
    try:
        with redirect_stdout(sys.stderr):
            yield
    except InputError as error:
        if place:
            raise InputError(f"{error} ({_users_line(error) or place})") from error
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{failure} {describe_exception(error, place)}") from error


def place_of(function: Callable[..., object]) -> str:
    """Point to a function's first line, for a fault that arises in none of the user's lines."""
    code = getattr(function, "__code__", None)
    return f"see {Path(code.co_filename).name}, line {code.co_firstlineno}" if code else ""


def describe_exception(error: BaseException, place: str = "") -> str:
    """Give an exception's message, and the last line of the user's own code on the way to it."""
    text = f"{type(error).__name__}: {error}"
    # A loader's process reports its exception as one of the same type, with a traceback for text.
    if relayed := _RELAYED.search(text):
        text = relayed[1].strip()
    place = _users_line(error) or place
    notes = "".join(f" {note}" for note in getattr(error, "__notes__", ()))
    return storable(text[:2000] + (f" ({place})" if place else "") + notes[:500])


def lacks_file(error: BaseException | None) -> bool:
    """Tell whether a missing file is among an error's causes."""
    if error is None:
        return False
    return isinstance(error, FileNotFoundError) or lacks_file(error.__cause__)


def _users_line(error: BaseException) -> str | None:
    package = str(Path(__file__).parents[2])
    own = (f"{package}/nnag/", f"{package}/tuning/", sys.prefix, sys.base_prefix, "<")
    frames = [(frame.filename, frame.lineno) for frame in traceback.extract_tb(error.__traceback__)]
    frames += re.findall(r'^  File "(.+)", line (\d+)', str(error), re.MULTILINE)
    theirs = [(file, line) for file, line in frames if not file.startswith(own)]
    return f"{Path(theirs[-1][0]).name}, line {theirs[-1][1]}" if theirs else None
