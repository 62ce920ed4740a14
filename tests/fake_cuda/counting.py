"""Count what costs time on a real GPU: waits for it, uploads to it, and launches."""

import contextlib
import functools
import sys
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

_HERE = Path(__file__).parent
_PROJECT = _HERE.parents[1]
_open = []


@dataclass
class Counts:
    """Waits and uploads are counted by the project's line that caused them, launches by name.

    An upload is also a wait, unless it is non-blocking and from pinned memory.
    """

    waits: Counter = field(default_factory=Counter)
    uploads: Counter = field(default_factory=Counter)
    launches: Counter = field(default_factory=Counter)


@contextlib.contextmanager
def counted():
    """Yield the counts of what happens within the block."""
    _open.append(Counts())
    try:
        yield _open[-1]
    finally:
        _open.pop()


def note_wait():
    for counts in _open:
        counts.waits[_line()] += 1


def note_upload():
    for counts in _open:
        counts.uploads[_line()] += 1


def note_launch(name):
    for counts in _open:
        counts.launches[name] += 1


def _line():
    frame = sys._getframe()
    while frame:
        if name := _name_in_project(frame.f_code.co_filename):
            return f"{name}:{frame.f_lineno}"
        frame = frame.f_back
    return "a library"


@functools.cache
def _name_in_project(file):
    path = Path(file)
    is_ours = path.is_relative_to(_PROJECT) and "site-packages" not in path.parts
    return path.relative_to(_PROJECT) if is_ours and path.parent != _HERE else None
