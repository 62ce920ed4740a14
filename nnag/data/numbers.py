"""Numbers as people and programs write them, in either decimal convention."""

import contextlib
import re
from collections.abc import Iterable

import numpy as np
import pyarrow as pa
from pyarrow import compute

from nnag.arrays import Floats
from nnag.data.table import Text
from nnag.errors import InputError

# In lower case. Beside the usual ones: those of pandas, databases, statistics offices and Excel.
_SPELLINGS = r"""
    ? - -- --- – — . .. ... … na n/a n.a. n.a n.d. k.a. nan -nan null nil none missing undefined
    <na> <null> (null) [null] nat \n 1.#ind -1.#ind 1.#qnan
    #n/a #na #nv #n/d #div/0! #num! #value! #ref! #null!
"""
MISSING = frozenset({"", *_SPELLINGS.split()})

_OTHER_MARK = {".": ",", ",": "."}
_GROUP_SPACES = " \u00a0\u202f\u2009'’"


def _pattern(decimal: str) -> str:
    group = f"[{_OTHER_MARK[decimal]}{_GROUP_SPACES}]"
    indian = r"|[1-9]\d?(,\d\d)+,\d{3}" if decimal == "." else ""
    whole = rf"(\d+|[1-9]\d{{0,2}}({group}\d{{3}})+{indian})"
    exponent = r"([eE][-+−]?\d+|[dD][-+]\d\d+)"  # the D is Fortran's
    return rf"^[-+−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+){exponent}?$"


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}
_EITHER = re.compile("|".join(_PATTERNS.values()), re.ASCII)
_MISSING = pa.array(sorted(MISSING))
_IP_ADDRESS = r"^\d{1,3}(\.[12]\d\d){3}$"
_HEAD = 1000  # cells, which mostly show what all of a column would


def is_number(cell: str) -> bool:
    """Whether the cell reads as a number with either decimal mark."""
    return bool(_EITHER.fullmatch(cell))


def is_word(cell: str) -> bool:
    """Whether the cell is neither a number nor a missing value."""
    return not is_number(cell) and cell.lower() not in MISSING


def are_missing(cells: Text) -> np.ndarray:
    """A mask of the trimmed cells that stand for a missing value."""
    return np.asarray(compute.is_in(compute.utf8_lower(cells), _MISSING))


def plain_numbers(cells: Text, decimal: str) -> Floats | None:
    """The quick way, for a column in which each cell is a number and has no thousands mark."""
    if decimal == ",":
        if _may_have(cells, "."):
            return None
        cells = compute.replace_substring(cells, ",", ".")
    with contextlib.suppress(pa.ArrowInvalid):
        if len(cells) > _HEAD:  # a failing cast is slow
            cells[:_HEAD].cast(pa.float64())
        # Into NumPy's memory: among PyArrow's freed strings, floats would keep those pages in use.
        return np.concatenate([np.empty(0), *_chunks(cells.cast(pa.float64()))])
    return None


def parse(cells: Text, decimal: str) -> Floats:
    """The numbers in trimmed cells, and NaN where a cell is no number."""
    cells = compute.if_else(compute.match_substring_regex(cells, _PATTERNS[decimal]), cells, "nan")
    changes = dict.fromkeys(_OTHER_MARK[decimal] + _GROUP_SPACES, "")
    for old, new in (changes | {"−": "-", "d": "e", "D": "e"}).items():
        if _may_have(cells, old):
            cells = compute.replace_substring(cells, old, new)
    return np.asarray(compute.replace_substring(cells, decimal, ".").cast(pa.float64()))


def decimal_mark(columns: Iterable[Text], delimiter: str | None) -> tuple[str, bool]:
    """The mark, and whether a cell proves it. An error where the cells could mean two things."""
    proof: dict[str, str] = {}  # a cell for each mark that only that mark can read
    unsure: dict[str, str] = {}  # a cell like 1,234 for each mark
    for column in columns:
        for cells in (column[:_HEAD], column[_HEAD:]):
            for mark in ".,":
                # Once a mark is proved, only cells with the other one can tell more.
                if mark not in proof and _may_have(cells, mark):
                    _gather(cells, mark, proof, unsure)
    if len(proof) == 2:
        raise InputError(
            f"it has both decimal points ({proof['.']!r}) and decimal commas ({proof[',']!r}). "
            "Write them one way."
        )
    # Spreadsheets use semicolons just because the comma is their decimal mark.
    mark = next(iter(proof), "," if delimiter == ";" else ".")
    doubt = unsure.get(_OTHER_MARK[mark])
    has_both_marks = {",", "."} <= set(proof.get(mark, ""))
    if not doubt or has_both_marks or ("." in proof and delimiter == ","):
        return mark, bool(proof)
    raise InputError(
        f"{doubt!r} could be a decimal fraction or a number in the thousands. "
        "Set task.decimal to ',' or '.', whichever is the file's decimal mark."
    )


def _gather(cells: Text, mark: str, proof: dict[str, str], unsure: dict[str, str]) -> None:
    marked = compute.utf8_trim_whitespace(cells.filter(compute.match_substring(cells, mark)))
    marked = marked.filter(compute.invert(compute.match_substring_regex(marked, _IP_ADDRESS)))
    reads = {
        decimal: np.asarray(compute.match_substring_regex(marked, pattern))
        for decimal, pattern in _PATTERNS.items()
    }
    if (either := reads["."] & reads[","]).any():
        unsure.setdefault(mark, marked[np.argmax(either)].as_py())
    for decimal, other in _OTHER_MARK.items():
        if (only := reads[decimal] & ~reads[other]).any():
            examples = [proof.get(decimal, ""), *marked.filter(only)[:_HEAD].to_pylist()]
            proof[decimal] = max(examples, key=lambda cell: ("." in cell) + ("," in cell))


def _may_have(cells: Text, character: str) -> bool:
    """False only if no cell has it. Searching the cells' bytes is far quicker than each cell."""
    buffers = (each.buffers()[2] or b"" for each in _chunks(cells) if len(each))
    return any(character.encode() in bytes(each) for each in buffers)


def _chunks(cells: Text) -> list[pa.Array]:
    return cells.chunks if isinstance(cells, pa.ChunkedArray) else [cells]
