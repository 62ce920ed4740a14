"""Where a table lies in its rows: which of the first ones are a title, and which is the header."""

from collections import Counter
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from nnag.data import headers
from nnag.data.numbers import is_number, is_word
from nnag.data.options import Options, Remarks
from nnag.errors import InputError

Row: TypeAlias = tuple[int, list[str]]  # the number of its last line, and its trimmed cells
_MOST_TITLES = 30
_COLUMNS_SEEN = 100  # at either end of a wide table
_NO_TABLE = (
    "it has no rows with a feature and a label. "
    "Give a CSV, TSV, .xlsx, ARFF, LIBSVM, Parquet or .npz file."
)


@dataclass(frozen=True)
class Layout:
    """What the first rows say about all the others."""

    skipped: int  # lines, before the first sample
    width: int  # cells in most rows
    empty_tail: int = 0  # how many of those, at the end, are empty in all the first rows
    names: list[str] | None = None
    has_row_names: bool = False  # a first column that the header leaves out, as R writes it


def find_layout(head: list[Row], options: Options, remarks: Remarks, unit: str) -> Layout:
    """From the first rows that are not blank. `unit` is what messages call one: Line or Row."""
    plain = [cells for _, cells in head if not is_comment(cells)] or [cells for _, cells in head]
    if not head or (width := _commonest([filled(cells) for cells in plain])) < 2:
        raise InputError(_NO_TABLE)
    # Of the comments, only those at the top matter here: they are a title, or NumPy's header.
    top, usual = [cells for _, cells in head].index(plain[0]), _commonest([*map(len, plain)])
    head = head[:top] + [
        row for row in head[top:] if len(row[1]) == usual or not is_comment(row[1])
    ]
    titles = _count_titles(head, width, options)
    if titles == 1:
        remarks.notes.append(f"{unit} {head[0][0]} is taken as a title.")
    elif titles:
        remarks.notes.append(f"{unit}s {head[0][0]} to {head[titles - 1][0]} are taken as a title.")
    skipped = head[titles - 1][0] if titles else 0
    (line, first), body = head[titles], [cells for _, cells in head[titles + 1 :]]
    width = _commonest([len(cells) for cells in body or [first]])
    used = max(filled(cells) for cells in [_uncommented(first, width), *body])
    layout = Layout(skipped, width, empty_tail=max(width - used, 0))
    if options.header is False:
        return layout

    names = _uncommented(first, width)
    if _has_row_names(names, body, width):
        remarks.notes.append(
            "The header is one cell short, so the first cell of each row is taken as the row's "
            "name, as R writes it, and is left out."
        )
        return replace(layout, skipped=line, names=names, has_row_names=True)
    unread = _unread_columns(names, width, options)
    grid, read = _grid([names, *body], width), _grid([names, *body], width, unread)
    has_header = options.header or headers.is_header(grid) or headers.is_numeric_header(read)
    if options.header is None:
        headers.warn_of_doubts(read, has_header, f"{unit} {line}", remarks)
    if not has_header:
        return layout
    if len(body) > 2 and headers.is_second_header(read[1:]):
        raise InputError(
            f"{unit.lower()}s {line} and {head[titles + 1][0]} both look like a header. One may be "
            "a title, or give units. Delete that one."
        )
    if len(names) < width - layout.empty_tail or filled(names) > width:
        raise InputError(
            f"{unit.lower()} {line} has {len(names)} cells, where most have {width}. If it is the "
            "header, give each column one name. If it is a title, delete it."
        )
    return replace(layout, skipped=line, names=(names + [""] * width)[:width])


def filled(cells: list[str]) -> int:
    """The length of a row without its empty tail."""
    length = len(cells)
    while length and not cells[length - 1]:
        length -= 1
    return length


def is_comment(cells: list[str]) -> bool:
    """Whether it starts as a comment does. So may a sample, as in #ff0000 or #N/A."""
    return cells[0].startswith("#")


def _commonest(lengths: list[int]) -> int:
    counts = Counter(lengths)
    return max(counts, key=lambda length: (counts[length], length))


def _count_titles(head: list[Row], width: int, options: Options) -> int:
    rows = [cells for _, cells in head]
    count = 0
    while count < len(rows) - 1 and _is_title(rows[count], rows[count + 1 :], width):
        count += 1
    # Above a clear header, any row with fewer cells is a title too, unless it is like a sample.
    start, sizes = count, [sum(map(bool, cells)) for cells in rows]
    for index in range(start + 1, min(_MOST_TITLES, len(rows) - 1)):
        if options.header is False or max(sizes[start:index]) >= sizes[index]:
            continue
        grids = [_grid([cells, *rows[index + 1 :]], width) for cells in rows[start : index + 1]]
        if headers.names_numbers(grids[-1]) and not any(map(headers.is_like_a_sample, grids)):
            count = index
    return count


def _is_title(cells: list[str], below: list[list[str]], width: int) -> bool:
    words = [cell for cell in cells if cell]
    if is_comment(cells) and is_comment(below[0]):  # of several, only the last can be the header
        starts = [row for row in (cells, below[0]) if len(row) == width]
        samples = below[1:][-_MOST_TITLES:]
        if not any(headers.is_like_a_sample(_grid([row, *samples], width)) for row in starts):
            return True
    if is_number(words[0]) or filled(cells) >= width or _has_row_names(cells, below, width):
        return False
    return len(words) == 1 or 2 * len(words) < width or words[0].startswith("#")


def _unread_columns(names: list[str], width: int, options: Options) -> set[int]:
    """Those that are not read as numbers, whatever they hold."""
    given = {str(each).strip().casefold() for each in (*options.ignore, *options.categories)}
    return {
        index
        for index, name in enumerate(names if given else [])
        if given & {name.casefold(), str(index + 1), str(index - width)}
    }


def _uncommented(cells: list[str], width: int) -> list[str]:
    """NumPy writes a header as a comment. A column may also be called just #."""
    if cells[0] == "#" and len(cells) == width + 1:
        return cells[1:]
    return [cells[0].removeprefix("# "), *cells[1:]]


def _has_row_names(names: list[str], body: list[list[str]], width: int) -> bool:
    if len(names) != width - 1 or len(names) < 2 or not all(map(is_word, names)):
        return False
    starts = [cells[0] for cells in body]
    is_fraction = any(is_number(cell) and not cell.isdecimal() for cell in starts)
    if is_fraction or len(set(starts)) < len(starts) or is_comment(names):
        return False
    fills_the_rows = _commonest([filled(cells) for cells in body] or [0]) == width
    return fills_the_rows and not headers.is_header(_grid(body, width))


def _grid(rows: list[list[str]], width: int, without: Container[int] = ()) -> np.ndarray:
    """The rows at one width, without empty columns, and without the middle of a wide table."""
    ends = sorted({*range(width)[:_COLUMNS_SEEN], *range(width)[-_COLUMNS_SEEN:]})
    seen = [index for index in ends if index not in without] or ends
    grid = np.array([[row[i] if i < len(row) else "" for i in seen] for row in rows], dtype=object)
    used = (grid != "").any(axis=0)
    return grid[:, used] if used.any() else grid
