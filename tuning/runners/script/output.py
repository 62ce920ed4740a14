"""Keep the beginning and the end of what a trial's script writes."""

import re

from nnag.errors import shorten
from nnag.scripts.channel import REPORT_MARK
from tuning.core.errors import redacted, storable

FIRST_BYTES, LAST_BYTES = 2**16, 3 * 2**16
_LAST_LINES, _LONGEST_LINE = 12, 240
ESCAPES = re.compile(r"\x1b\[[0-9;?]*+[A-Za-z]")  # which colour text, or move the cursor


class KeptOutput:
    """Both streams of all the seeds, as a terminal would show them. A long middle is left out."""

    def __init__(self, earlier: str = "") -> None:
        """Go on from `earlier`, which is what `text` gave before the trial was interrupted."""
        self._first = earlier.encode()[:FIRST_BYTES]
        self._last = earlier.encode()[FIRST_BYTES:]
        self._left_out = 0
        self._open_line = b""  # which a progress bar may yet overwrite
        self._of_this_run = 0  # bytes

    def begin_run(self, heading: str) -> None:
        """Begin the output of another run of the script."""
        self.add(b"\n" * bool(self._open_line) + storable(f"[nnag] {heading}\n").encode())
        self._of_this_run = 0

    def add(self, written: bytes) -> None:
        """Take in more of it."""
        text = self._open_line + written.replace(REPORT_MARK + b"\n", b"").replace(REPORT_MARK, b"")
        if b"\r" in text:
            text = b"\n".join(map(_as_last_drawn, text.replace(b"\r\n", b"\n").split(b"\n")))
        ends = text.rfind(b"\n") + 1 if len(text) < FIRST_BYTES else len(text)
        lines, self._open_line = text[:ends], text[ends:]
        self._of_this_run += len(lines)
        room = FIRST_BYTES - len(self._first)
        self._first += lines[:room]
        self._last += lines[room:]
        if len(self._last) > 2 * LAST_BYTES:  # and not sooner, which would copy it for each line
            self._cut()

    def text(self) -> str:
        """Return all that is kept."""
        self._cut()
        gap = f"\n[nnag] {self._left_out:,} bytes are left out here.\n" if self._left_out else ""
        return _readable(self._first + gap.encode() + self._last + self._open_line)

    def ending(self) -> str:
        """Quote the last lines of this run, to follow the cause of its failure."""
        kept = self._first + self._last
        text = _readable(kept[max(len(kept) - self._of_this_run, 0) :] + self._open_line)
        lines = [line.rstrip() for line in text.split("\n") if line.strip()][-_LAST_LINES:]
        if not lines:
            return "It wrote nothing."
        shown = (shorten(redacted(line), _LONGEST_LINE) for line in lines)
        return storable("\n".join(["Its last lines:", *shown]))

    def _cut(self) -> None:
        self._left_out += max(len(self._last) - LAST_BYTES, 0)
        self._last = self._last[-LAST_BYTES:]


def _as_last_drawn(line: bytes) -> bytes:
    """Drop what a carriage return has had overwritten. One at the very end has not, so far."""
    return line[line.rfind(b"\r", 0, -1) + 1 :]


def _readable(written: bytes) -> str:
    return ESCAPES.sub("", written.decode(errors="replace"))
