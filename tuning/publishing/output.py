"""What an export has made, and what the user must be told of it."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from nnag.errors import InputError
from tuning.core.terminal import visible_line

_SIGNATURE = "Written by `nnag export`."


@dataclass(frozen=True)
class Output:
    """A file's content."""

    content: bytes
    notes: list[str] = field(default_factory=list)  # on what it holds
    warnings: list[str] = field(default_factory=list)  # on what it lacks, or what may mislead
    details: dict[str, object] = field(default_factory=dict)  # more fields for `--json`


def heading(sign: str, sentences: Iterable[str]) -> str:
    """Return the comment that begins a text file. `sign` starts a comment in its language."""
    wrapped = (
        textwrap.wrap(visible_line(sentence), 96, break_long_words=False, break_on_hyphens=False)
        for sentence in (_SIGNATURE, *sentences)
    )
    return "".join(f"{sign} {line}\n" for lines in wrapped for line in lines)


def require_earlier_export(file: Path) -> None:
    """Refuse to write over a text that a person wrote, such as the sweep file or the paper."""
    if not file.is_file():
        return
    with file.open("rb") as stream:
        first_line = stream.readline(200)
    if first_line and _SIGNATURE.encode() not in first_line:
        raise InputError(
            f"{file} is not an earlier export, and its content would be lost. Choose another name, "
            "or delete the file."
        )
