"""The fonts of the PDF and of the figures, which come with Matplotlib."""

import functools
import unicodedata
from pathlib import Path

import matplotlib
from matplotlib.ft2font import FT2Font

from tuning.core.terminal import visible_line

REGULAR, BOLD, MONOSPACED = "DejaVuSans", "DejaVuSans-Bold", "DejaVuSansMono"


def font_file(name: str) -> str:
    """Return the path of one of the three fonts."""
    return str(Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf"))


def printable(text: str, font: str = REGULAR) -> str:
    """Write as its code point each character that the font lacks, or that runs right to left.

    An empty box in its place would make two labels look the same.
    """
    known = _characters(font)
    return "".join(
        sign
        if ord(sign) in known and unicodedata.bidirectional(sign) not in ("R", "AL")
        else f"[{ord(sign):04X}]"
        for sign in visible_line(text)
    )


@functools.cache
def _characters(font: str) -> frozenset[int]:
    # A PDF maps only the first plane of Unicode back to text that can be selected.
    return frozenset(code for code in FT2Font(font_file(font)).get_charmap() if code <= 0xFFFF)
