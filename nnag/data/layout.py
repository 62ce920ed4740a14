"""Where a table lies in its rows: which of the first ones are a title, and which is the header."""

import itertools
import re
from collections import Counter
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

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
    if not head or (width := _commonest([filled(cells) for _, cells in head])) < 2:
        raise InputError(_NO_TABLE)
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
    grid = _grid([names, *body], width)
    has_header = options.header or _is_header(grid)
    if options.header is None:
        _warn_of_doubts(grid, has_header, f"{unit} {line}", remarks)
    if not has_header:
        return layout
    if len(body) > 2 and _is_second_header(grid[1:]):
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


def _commonest(lengths: list[int]) -> int:
    counts = Counter(lengths)
    return max(counts, key=lambda length: (counts[length], length))


def _count_titles(head: list[Row], width: int, options: Options) -> int:
    rows = [cells for _, cells in head]
    count = 0
    while count < len(rows) - 1 and _is_title(rows[count], rows[count + 1 :], width):
        count += 1
    # Whatever stands above the fullest row that is a clear header is a title too.
    sizes = [sum(map(bool, cells)) for cells in rows[:_MOST_TITLES]]
    start = count
    for index in range(start + 1, min(len(sizes), len(rows) - 1)):
        is_fuller = max(sizes[start:index]) < sizes[index] and options.header is not False
        if is_fuller and _names_numbers(_grid(rows[index:], width)):
            count = index
    return count


def _is_title(cells: list[str], below: list[list[str]], width: int) -> bool:
    words = [cell for cell in cells if cell]
    if (
        words[0].startswith("#")
        and below[0][0].startswith("#")
        and not below[-1][0].startswith("#")
    ):
        return True  # of several comments, only the last can be the header
    if is_number(words[0]) or filled(cells) >= width or _has_row_names(cells, below, width):
        return False
    return len(words) == 1 or 2 * len(words) < width or words[0].startswith("#")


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
    if is_fraction or len(set(starts)) < len(starts) or names[0].startswith("#"):
        return False
    fills_the_rows = _commonest([filled(cells) for cells in body] or [0]) == width
    return fills_the_rows and not _is_header(_grid(body, width))


def _grid(rows: list[list[str]], width: int) -> np.ndarray:
    """The rows at one width, without empty columns, and without the middle of a wide table."""
    seen = sorted({*range(width)[:_COLUMNS_SEEN], *range(width)[-_COLUMNS_SEEN:]})
    grid = np.array([[row[i] if i < len(row) else "" for i in seen] for row in rows], dtype=object)
    return grid[:, (grid != "").any(axis=0)]


def _numeric_columns(body: np.ndarray) -> np.ndarray:
    return np.array([2 * sum(map(is_number, column)) > len(column) for column in body.T], bool)


def _names_numbers(grid: np.ndarray) -> bool:
    """Whether the first row has words over at least half of the columns of numbers."""
    numeric = _numeric_columns(grid[1:])
    return bool(numeric.any() and 2 * sum(map(is_word, grid[0, numeric])) >= numeric.sum())


def _is_second_header(grid: np.ndarray) -> bool:
    """As a row of units is, which may leave most columns empty."""
    has_a_word = any(map(is_word, grid[0, _numeric_columns(grid[1:])]))
    return has_a_word and not any(map(is_number, grid[0]))


def _is_header(grid: np.ndarray) -> bool:
    first, body = grid[0], grid[1:]
    if not len(body):
        return all(map(is_word, first))
    if _names_numbers(grid) or _is_numbered_by_pandas(first, body):
        return True
    # A name does not come back in its own column, as one of a few categories would.
    is_new = np.array([is_word(cell) for cell in first]) & (body != first).all(axis=0)
    numeric = _numeric_columns(body)
    few = np.array([len(set(column)) <= len(body) / 2 for column in body.T]) & ~numeric
    if not numeric.any():
        return bool(few.any() and is_new[few].mean() > 0.5)
    # As in 2019, 2020, 2021, churn: numbers in order, and a word where no sample has one.
    values = [float(cell) for cell in first if re.fullmatch(r"\d+(\.\d+)?", cell)]
    is_ordered = (
        len(values) > 1 and len(set(np.sign(np.diff(values)))) == 1 and values[0] != values[1]
    )
    names_a_label = few[-1] and is_new[-1] and len(set(body[:, -1])) == 2
    return bool(is_ordered and ((is_new & numeric).any() or names_a_label))


def _is_numbered_by_pandas(first: np.ndarray, body: np.ndarray) -> bool:
    """pandas numbers columns from 0, and starts again for each frame that is joined on."""
    counted = [int(cell) for cell in first[:_COLUMNS_SEEN] if cell.isdecimal() and len(cell) < 9]
    if len(counted) < len(first[:_COLUMNS_SEEN]) - 2 or len(counted) < 2:
        return False
    if len(counted) > 2 and counted == list(range(len(counted))):
        return True
    steps = itertools.pairwise([-1, *counted])
    restarts = all(now in (0, before + 1) for before, now in steps) and counted.count(0) <= 2
    is_unlike_a_sample = 2 * (body != first).all(axis=0).sum() >= len(first) and len(body) > 3
    return restarts and 1 in counted and bool(is_unlike_a_sample)


def _warn_of_doubts(grid: np.ndarray, has_header: bool, place: str, remarks: Remarks) -> None:
    """Columns can be named by numbers, such as years, and a sample can have a rare word."""
    first, body = grid[0], grid[1:]
    if has_header and 2 * sum(map(is_number, first)) >= len(first):
        remarks.warnings.append(
            f"{place} is read as the header, but it has numbers in it. "
            "Set `header: true` in task if that is right, or `header: false` if it is a sample."
        )
    elif not has_header and len(body) and _stands_out(first, body):
        remarks.warnings.append(
            f"{place} is read as a sample, but it may name the columns. "
            "Set `header: true` in task if it does, or `header: false` if it is a sample."
        )


def _stands_out(first: np.ndarray, body: np.ndarray) -> bool:
    """Whether the first row has a trait of a header that hardly any other row has."""
    has_a_class = first[-1] in body[:, -1] and len(set(body[:, -1])) == 2
    for trait in () if has_a_class else (_has_rising_whole_numbers, _counts_in_even_steps):
        if trait(first) and np.mean([trait(row) for row in body]) < 0.02:
            return True
    most_values = 0 if has_a_class else len(body) / 2
    return any(
        is_word(name) and name not in column and (numeric or len(set(column)) <= most_values)
        for name, column, numeric in zip(first, body.T, _numeric_columns(body), strict=True)
    )


def _whole_numbers(row: np.ndarray) -> list[int]:
    """The numbers in a row if all of them are short and whole, and otherwise none."""
    found = [cell for cell in row if is_number(cell)]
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
