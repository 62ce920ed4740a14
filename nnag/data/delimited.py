"""CSV and TSV text to a table. Its form is worked out from the first rows."""

import re
from collections import Counter

from nnag.data import numbers
from nnag.data.columns import is_blank
from nnag.data.layout import Row, filled, find_layout, is_comment
from nnag.data.options import LabelKind, Options, Remarks
from nnag.data.splitting import Dialect, head_of, split
from nnag.data.table import Places, Table
from nnag.errors import InputError, shorten

# A comma comes late, since it may be the decimal mark in a file delimited by something else.
_DELIMITERS = "\t;|, "
_NAMED = {"tab": "\t", "space": " "}


def read_delimited(data: bytes, options: Options, label_kind: LabelKind, remarks: Remarks) -> Table:
    """Split UTF-8 text into columns, detecting whatever `options` leaves open."""
    delimiter = _NAMED.get(options.delimiter or "", options.delimiter)
    if hint := re.match(rb'"?sep=([\t -~])"?[ \t]*(?=\n)', data):  # Excel's first line
        delimiter, data = delimiter or hint[1].decode(), data[hint.end() :]
    dialect = Dialect(delimiter or _detect_delimiter(data, label_kind))
    data = _without_padding(data, dialect, remarks)
    return read_table(data, dialect, options, remarks, unit="line")


def read_table(
    data: bytes, dialect: Dialect, options: Options, remarks: Remarks, unit: str
) -> Table:
    """The table in text of a known dialect. `unit` is what messages call one of its lines."""
    layout = find_layout(head_of(data, dialect), options, remarks, unit.capitalize())
    columns, lines = split(data, dialect, layout, remarks)
    names = layout.names
    if layout.has_row_names:
        del columns[0]
    while len(columns) > 1 and not (names and names[len(columns) - 1]) and is_blank(columns[-1]):
        columns.pop()  # made by a delimiter at the end of each line
    return Table(columns, names and names[: len(columns)], Places(lines, unit), dialect.delimiter)


def _detect_delimiter(data: bytes, label_kind: LabelKind) -> str:
    heads = {delimiter: _head(data, delimiter) for delimiter in _DELIMITERS}
    evenness = {delimiter: _evenness(head) for delimiter, head in heads.items()}
    # Text has spaces of its own, so they count for less, unless what they part are numbers.
    best = max(_DELIMITERS, key=lambda each: evenness[each] * (0.6 if each == " " else 1))
    if best == "," and evenness[" "] >= evenness[","]:
        by_spaces, by_commas = (_share_of_numbers(heads[each]) for each in " ,")
        last_cells = {cells[-1] for _, cells in heads[","][1:]}
        ends_in_a_class = len(last_cells) == 2 and all(map(numbers.is_number, last_cells))
        if by_spaces > max(by_commas, 0.5) and not ends_in_a_class:
            return " "
        if by_spaces > 0.5 and by_spaces == by_commas and label_kind is LabelKind.NUMERIC:
            raise InputError(
                f"the columns of {shorten(' '.join(heads[' '][-1][1]))!r} could be parted by its "
                "spaces or by its commas. Set task.delimiter to space or ','."
            )
    return best


def _head(data: bytes, delimiter: str) -> list[Row]:
    try:
        rows = head_of(data, Dialect(delimiter))
    except InputError:
        return []
    return [row for row in rows if not is_comment(row[1])] or rows


def _evenness(head: list[Row]) -> float:
    """The share of the first rows that split into the same number of cells, if more than one."""
    counts = Counter(len(cells) for _, cells in head if filled(cells) > 1)
    return max(counts.values()) / len(head) if counts else 0


def _share_of_numbers(head: list[Row]) -> float:
    cells = [cell for _, cells in head for cell in cells[:100] if cell]
    found = sum(numbers.is_number(cell) and cell == cell.strip(",") for cell in cells)
    return found / max(len(cells), 1)


def _without_padding(data: bytes, dialect: Dialect, remarks: Remarks) -> bytes:
    """A spreadsheet that opens a file with the wrong delimiter pads its lines with its own."""
    lines = [line for line in data[:100_000].split(b"\n")[:-1] if line.strip()]
    for mark in {";", ","} - {dialect.delimiter}:
        if sum(line.endswith(mark.encode()) for line in lines) > 0.9 * len(lines):
            remarks.notes.append(f"The {mark!r} at the end of each line is left out.")
            return re.sub(f"(?m)(?<!{mark}){mark}++$".encode(), b"", data)
    return data
