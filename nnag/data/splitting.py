"""Split delimited text into columns. PyArrow does it, after Python has tidied an untidy file."""

import contextlib
import csv
import io
import itertools
import re
from array import array
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyarrow import compute
from pyarrow import csv as arrow_csv

from nnag.arrays import row_blocks
from nnag.data.layout import Layout, Row, filled, is_comment
from nnag.data.options import Remarks
from nnag.data.table import Text, check_columns, check_shape
from nnag.errors import InputError, counted

_HEAD_ROWS, _HEAD_BYTES = 200, 2**20
_LEAST_BLOCK, _ROWS_IN_A_BLOCK = (
    2**22,
    1000,
)  # a thread parses at least these bytes and rows at once


@dataclass(frozen=True)
class Dialect:
    """How cells are parted and quoted."""

    delimiter: str
    quote: str = '"'
    escape: str | None = None


def head_of(data: bytes, dialect: Dialect) -> list[Row]:
    """The first rows that are not blank: a few hundred, or a few if they are very long."""
    head, size, plain = [], 0, 0
    blank = re.match(rb"\n*", data)  # millions of them would take seconds
    for line, cells in _rows(data, dialect, skipped=blank.end() if blank else 0):
        if any(cells := [cell.strip() for cell in cells]):
            head.append((line, cells))
            size += len(cells) + sum(map(len, cells))
            plain += not is_comment(cells)
        if plain == _HEAD_ROWS or len(head) == 10 * _HEAD_ROWS:
            break
        if size > _HEAD_BYTES and len(head) > 3:
            break
    return head


def split(
    data: bytes, dialect: Dialect, layout: Layout, remarks: Remarks
) -> tuple[list[Text], np.ndarray]:
    """The samples' cells by column, and each sample's line. Blank rows are left out."""
    skipped, width = layout.skipped, layout.width
    file, end = io.BytesIO(data), len(data)
    start = sum(map(len, itertools.islice(file, skipped)))
    while end > start and data[end - 1] == ord("\n"):
        end -= 1
    body = np.frombuffer(data, np.uint8)[start:end]  # NumPy counts several times as fast as bytes
    breaks = (np.count_nonzero(body[some] == ord("\n")) for some in row_blocks(len(body), 1))
    count = 1 + int(sum(breaks))
    check_shape(count, width)
    check_columns(width)

    table, lines = None, np.arange(skipped + 1, skipped + 1 + count, dtype=np.int32)
    has_quotes = (quote := dialect.quote.encode()) in data
    # PyArrow would take a quote after a space as a part of the cell.
    if not has_quotes or dialect.delimiter == " " or b" " + quote not in data:
        with contextlib.suppress(pa.ArrowInvalid):
            table = _parse(pa.py_buffer(data)[start:end], dialect, width, count, has_quotes)
    if table is None or table.num_rows != count:
        tidy, lines = _tidied(data, dialect, layout, remarks)
        if not len(lines):
            raise InputError("it has a header and no data.")
        table = _parse(pa.py_buffer(tidy), Dialect(","), width, len(lines), has_quotes=True)

    columns = table.columns
    blank = np.ones(len(lines), bool)
    for column in columns:
        blank &= np.asarray(compute.equal(compute.utf8_trim_whitespace(column), ""))
        if not blank.any():
            break
    if blank.all():
        raise InputError("it has a header and no data.")
    if blank.any():
        del table
        for index, column in enumerate(columns):
            columns[index] = column.filter(~blank)
    return columns, lines[~blank]


def _parse(text: pa.Buffer, dialect: Dialect, width: int, rows: int, has_quotes: bool) -> pa.Table:
    """Every cell stays a string, since what it means depends on its column and on the options."""
    names = [str(index) for index in range(width)]
    block = min(max(_LEAST_BLOCK, _ROWS_IN_A_BLOCK * len(text) // rows), 2**31 - 1)
    return arrow_csv.read_csv(
        text,
        arrow_csv.ReadOptions(column_names=names, block_size=block),
        arrow_csv.ParseOptions(
            delimiter=dialect.delimiter,
            quote_char=dialect.quote,
            escape_char=dialect.escape or False,
            newlines_in_values=has_quotes,
            ignore_empty_lines=False,  # so that a row's number tells its line
        ),
        arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()), check_utf8=False),
    )


def _tidied(
    data: bytes, dialect: Dialect, layout: Layout, remarks: Remarks
) -> tuple[bytes, np.ndarray]:
    """Plain CSV with as many cells in each row, and each row's line in the file."""
    skipped, width = layout.skipped, layout.width
    tidy, lines, comments = io.TextIOWrapper(io.BytesIO(), "utf-8", newline=""), array("i"), []
    writer, previous = csv.writer(tidy), skipped
    for line, cells in _rows(data, dialect, skipped):
        if line > previous + 1:
            _refuse_swallowed_rows(cells, previous + 1, dialect)
        previous = line
        if not cells or (len(cells) != width and not any(map(str.strip, cells))):
            continue
        if len(cells) != width and is_comment(cells):
            comments.append(line)
            continue
        if len(cells) != width:
            cells = _fitted([cell.strip() for cell in cells], layout, line, dialect)
        writer.writerow(cells)
        lines.append(line)
    if comments:
        remarks.notes.append(
            f"{counted(len(comments), 'comment')} left out, the first on line {comments[0]}."
        )
    tidy.flush()
    return tidy.buffer.getvalue(), np.array(lines)


def _fitted(cells: list[str], layout: Layout, line: int, dialect: Dialect) -> list[str]:
    """Rows may differ only in how many delimiters follow the last column."""
    width = layout.width
    if len(cells) < width - layout.empty_tail or filled(cells) > width:
        raise InputError(
            f"line {line} has {counted(len(cells), 'cell')}, where most lines have {width}. "
            f"Mend or delete it, and put quotes around a cell with {dialect.delimiter!r} in it."
        )
    return (cells + [""] * layout.empty_tail)[:width]


def _refuse_swallowed_rows(cells: list[str], line: int, dialect: Dialect) -> None:
    """A stray quote turns the lines after it into one cell, and the file is still valid CSV."""
    if any("\n" in cell and cell.count(dialect.delimiter) >= len(cells) - 1 for cell in cells):
        raise InputError(
            f"a quote on line {line} opens a cell that takes in the lines after it. "
            "Remove the quote, or the line breaks in that cell."
        )


def _rows(data: bytes, dialect: Dialect, skipped: int) -> Iterator[Row]:
    reader = csv.reader(
        itertools.islice(io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="\n"), skipped, None),
        delimiter=dialect.delimiter,
        quotechar=dialect.quote,
        escapechar=dialect.escape,
        skipinitialspace=True,
    )
    line = skipped
    try:
        for cells in reader:
            yield (line := skipped + reader.line_num), cells
    except csv.Error:
        raise InputError(
            f"line {line + 1} has a cell of over {csv.field_size_limit():,} characters. Look for "
            "a quote that is not closed, or set task.delimiter."
        ) from None
