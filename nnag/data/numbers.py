"""Numbers as spreadsheets write them, in either decimal convention."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from nnag.arrays import Floats
from nnag.errors import InputError

MISSING = frozenset({"", "?", "na", "n/a", "#n/a", "nan", "null", "none", "-", "--", "."})

_GROUP_SPACES = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group}{_GROUP_SPACES}]\d{{3}})+)"
    return re.compile(rf"[-+−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][-+−]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_CLEANING = {
    decimal: str.maketrans({decimal: ".", "−": "-", **dict.fromkeys(group + _GROUP_SPACES)})
    for decimal, group in ((".", ","), (",", "."))
}


def is_number(cell: str) -> bool:
    """Whether the cell reads as a number with either decimal mark."""
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def parse(cells: np.ndarray, decimal: str) -> Floats:
    """NaN where a cell is no number."""
    codes, distinct = pd.factorize(cells)
    matches, cleaning = _PATTERNS[decimal].fullmatch, _CLEANING[decimal]
    values = [float(cell.translate(cleaning)) if matches(cell) else np.nan for cell in distinct]
    return np.array(values)[codes]


def decimal_mark(cells: Iterable[str], delimiter: str) -> str:
    """The mark that the cells prove, or an error where they could mean two things."""
    marked = [cell for cell in cells if "," in cell or "." in cell]
    if delimiter != ";" and not any("," in cell and is_number(cell) for cell in marked):
        return "."
    proof: dict[str, str] = {}  # a cell for each mark that only that mark can read
    unsure: dict[str, str] = {}  # a cell like 1,234 for each mark
    for cell in marked:
        readers = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(readers) == 1:
            proof.setdefault(readers[0], cell)
        elif readers:
            unsure.setdefault("," if "," in cell else ".", cell)
    if len(proof) == 2:
        raise InputError(
            f"it has both decimal points ({proof['.']!r}) and decimal commas ({proof[',']!r}). "
            "Write them one way."
        )
    # Spreadsheets use semicolons just because the comma is their decimal mark.
    mark = next(iter(proof), "," if delimiter == ";" else None)
    doubt = unsure.get("." if mark == "," else ",")
    if mark and (not doubt or {",", "."} <= set(proof.get(mark, ""))):
        return mark
    raise InputError(
        f"{doubt!r} could be a decimal fraction or a number in the thousands. "
        "Set task.decimal to ',' or '.', whichever is the file's decimal mark."
    )
