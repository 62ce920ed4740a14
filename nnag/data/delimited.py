"""CSV and TSV text to a table: finding the delimiter, a title and the header."""

import csv
import io
import itertools
import re
from collections import Counter

import numpy as np

from nnag.data import numbers
from nnag.data.options import LabelKind, Options, Remarks
from nnag.data.table import Table
from nnag.errors import InputError, shorten

Row = tuple[int, list[str]]  # a line number and its cells
# A comma comes late, since it may be the decimal mark in a file delimited by something else.
_DELIMITERS = "\t;|, "
_SAMPLED_ROWS = 200


def read_delimited(text: str, options: Options, label_kind: LabelKind, remarks: Remarks) -> Table:
    """Split text into columns, detecting whatever `options` leaves open and noting the choice."""
    if hint := re.match(r'"?sep=(.)"?\s*\n', text):
        delimiter, text = hint[1], "\n" * hint[0].count("\n") + text[hint.end() :]
    else:
        delimiter = max(_DELIMITERS, key=lambda candidate: _evenness(text, candidate))
        if label_kind is LabelKind.NUMERIC and delimiter == "," and not options.delimiter:
            _refuse_spaced_decimal_commas(text)
    if options.delimiter:
        delimiter = {"tab": "\t", "space": " "}.get(options.delimiter, options.delimiter)
    try:
        rows = _rows(text, delimiter)
    except csv.Error as error:
        raise InputError(f"it is not valid CSV ({error}). Look for an unclosed quote.") from None
    _refuse_swallowed_rows(rows, delimiter)
    width = Counter(_filled(cells) for _, cells in rows).most_common(1)[0][0] if rows else 0
    if width < 2:
        raise InputError(
            "it has no rows with a feature and a label. Give LIBSVM, CSV, TSV, Parquet or .npz."
        )
    while _is_title(rows[0][1], width):
        remarks.notes.append(f"Line {rows.pop(0)[0]} is taken as a title.")
    cells = _rectangle(rows, delimiter)
    lines = np.array([line for line, _ in rows])

    names = None
    has_header = _has_header(cells) if options.header is None else options.header
    if label_kind is LabelKind.NUMERIC and options.header is None:
        _warn_of_doubtful_header(cells, lines[0], has_header, remarks)
    if has_header:
        names, cells, lines = list(cells[0]), cells[1:], lines[1:]
    if not len(cells):
        raise InputError("it has a header and no data.")
    decimal = options.decimal or numbers.decimal_mark(dict.fromkeys(cells.ravel()), delimiter)
    remarks.notes.append(
        f"Read with the delimiter {delimiter!r}, the decimal mark {decimal!r} and "
        f"{'a' if names else 'no'} header."
    )
    return Table(list(cells.T), names, lines, "line", decimal)


def _rows(text: str, delimiter: str, most: int | None = None) -> list[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    rows = ((reader.line_num, [cell.strip() for cell in row]) for row in reader)
    return list(itertools.islice((row for row in rows if any(row[1])), most))


def _refuse_swallowed_rows(rows: list[Row], delimiter: str) -> None:
    """A stray quote turns the lines after it into one cell, and the file is still valid CSV."""
    for line, cells in rows:
        for cell in cells:
            if "\n" in cell and cell.count(delimiter) >= len(cells) - 1:
                first = line - sum(each.count("\n") for each in cells)
                raise InputError(
                    f"a quote on line {first} opens a cell that takes in the lines after it. "
                    "Remove the quote, or the line breaks in that cell."
                )


def _refuse_spaced_decimal_commas(text: str) -> None:
    """Split at its commas, `1,5 2,25` would give the label 25, which passes for a number."""
    rows = [line.split() for line in text[:200_000].split("\n")[:_SAMPLED_ROWS] if line.strip()]
    spaced = [
        cells
        for cells in rows
        if len(cells) > 1
        and all(numbers.is_number(cell) and cell == cell.strip(",") for cell in cells)
    ]
    if 2 * len(spaced) > len(rows):
        raise InputError(
            f"the columns of {shorten(' '.join(spaced[0]))!r} could be parted by its spaces or "
            "by its commas. Set task.delimiter to space or ','."
        )


def _evenness(text: str, delimiter: str) -> float:
    """The share of the first rows that split into the same number of cells, if more than one."""
    try:
        rows = _rows(text[:5_000_000], delimiter, _SAMPLED_ROWS)
    except csv.Error:
        return 0
    counts = Counter(len(cells) for _, cells in rows if len(cells) > 1)
    share = max(counts.values()) / len(rows) if counts else 0
    return share * (0.6 if delimiter == " " else 1)  # text has spaces of its own


def _filled(cells: list[str]) -> int:
    """The length of a row without its empty tail."""
    length = len(cells)
    while not cells[length - 1]:
        length -= 1
    return length


def _is_title(cells: list[str], width: int) -> bool:
    words = [cell for cell in cells if cell]
    if numbers.is_number(words[0]) or _filled(cells) >= width:
        return False
    return len(words) == 1 or 2 * len(words) < width or words[0].startswith("#")


def _rectangle(rows: list[Row], delimiter: str) -> np.ndarray:
    usual = Counter(len(cells) for _, cells in rows).most_common(1)[0][0]
    width = min(usual, max(_filled(cells) for _, cells in rows))
    for line, cells in rows:
        if len(cells) < width or _filled(cells) > width:
            raise InputError(
                f"line {line} has {len(cells)} cells, where most lines have {usual}. "
                f"Mend or delete it, and put quotes around a cell with {delimiter!r} in it."
            )
    return np.array([cells[:width] for _, cells in rows], dtype=object)


def _has_header(cells: np.ndarray) -> bool:
    first, body = cells[0], cells[1:_SAMPLED_ROWS]
    if not len(body):
        return False
    counted = [cell for cell in first if cell.isdecimal() and len(cell) < 9]
    if len(counted) > 2 and [int(cell) for cell in counted] == list(range(len(counted))):
        return len(counted) >= len(first) - 2  # pandas numbers its columns from 0
    numeric = np.array([np.mean([numbers.is_number(c) for c in column]) > 0.5 for column in body.T])
    named = np.array([not numbers.is_number(c) and c.lower() not in numbers.MISSING for c in first])
    if numeric.any() and named[numeric].mean() >= 0.5:
        return True
    # A name does not come back in its own column, as one of a few categories would.
    new = named & (cells[1:] != first).all(axis=0)
    few = np.array([len(set(column)) <= len(body) / 2 for column in body.T]) & ~numeric
    return bool(new[few].mean() > 0.5) if few.any() and not numeric.any() else False


def _warn_of_doubtful_header(
    cells: np.ndarray, line: int, has_header: bool, remarks: Remarks
) -> None:
    """Columns can be named by numbers, such as years, and any number passes for a label."""
    first, body = cells[0], cells[1:_SAMPLED_ROWS]
    if has_header and any(map(numbers.is_number, first)):
        remarks.warnings.append(
            f"Line {line} is read as the header, but it has numbers in it. "
            "Set `header: true` in task if that is right, or `header: false` if it is a sample."
        )
    elif not has_header and len(body) and _stands_out(first, body):
        remarks.warnings.append(
            f"Line {line} is read as a sample, but it may name the columns. "
            "Set `header: true` in task if it does, or `header: false` if it is a sample."
        )


def _stands_out(first: np.ndarray, body: np.ndarray) -> bool:
    """Whether the first row has a trait of a header that hardly any other row has."""
    for trait in (_has_rising_whole_numbers, _counts_in_even_steps):
        if trait(first) and np.mean([trait(row) for row in body]) < 0.02:
            return True
    return any(
        not numbers.is_number(name) and name not in column and len(set(column)) <= len(column) / 2
        for name, column in zip(first, body.T, strict=True)
        if name.lower() not in numbers.MISSING
    )


def _whole_numbers(row: np.ndarray) -> list[int]:
    """The numbers in a row if all of them are short and whole, and otherwise none."""
    found = [cell for cell in row if numbers.is_number(cell)]
    whole = all(cell.isdecimal() and len(cell) < 9 for cell in found)
    return [int(cell) for cell in found] if whole else []


def _has_rising_whole_numbers(row: np.ndarray) -> bool:
    whole = _whole_numbers(row)
    return bool(whole) and whole == sorted(set(whole))


def _counts_in_even_steps(row: np.ndarray) -> bool:
    """As 2019, 2020 does, or 30, 20, 10. Two numbers count only if they are neighbours."""
    steps = np.diff(_whole_numbers(row)).tolist()
    if len(steps) == 1:
        return abs(steps[0]) == 1
    return len(set(steps)) == 1 and steps[0] != 0
