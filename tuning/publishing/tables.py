"""The terminal's tables, wrapped and split into blocks of columns that fit a page."""

import textwrap
from collections.abc import Callable, Sequence

from tuning.results.comparison import Comparison
from tuning.results.overall import AnyComparison

Rows = list[list[str]]  # the header first
_WIDEST_CELL, _NARROWEST_HEADER = 32, 9  # in characters


def tables_of(comparison: AnyComparison) -> list[tuple[str, Rows]]:
    """Return the tables that the terminal prints, each with its title. A lone one has none."""
    tables = (
        [("", comparison.table())] if isinstance(comparison, Comparison) else comparison.tables()
    )
    return [(title, rows) for title, rows in tables if len(rows) > 1]


def wrapped(rows: Rows) -> Rows:
    """Break long cells into lines, and a header where it is wider than the cells below it."""
    header, *body = rows
    body = [[_wrap(cell, _WIDEST_CELL) for cell in row] for row in body]
    widths = [max(map(longest_line, column)) for column in zip(*body, strict=True)]
    return [[_header(cell, width) for cell, width in zip(header, widths, strict=True)], *body]


def longest_line(cell: str) -> int:
    """Count the characters in a cell's longest line."""
    return max(map(len, cell.split("\n")))


def column_blocks(rows: Rows, width_of: Callable[[str], float], room: float) -> list[list[int]]:
    """Group the columns, by their places. Each group begins with those that name the rows."""
    widths = [max(map(width_of, column)) for column in zip(*rows, strict=True)]
    names = list(range(1 if rows[0][0] else 2))  # a rank, which has no header, and a label
    blocks = [list(names)]
    for column in range(len(names), len(widths)):
        is_full = sum(widths[each] for each in (*blocks[-1], column)) > room
        if is_full and blocks[-1] != names:
            blocks.append(list(names))
        blocks[-1].append(column)
    return blocks


def columns_of(rows: Rows, columns: Sequence[int]) -> Rows:
    """Return the table with these columns alone."""
    return [[row[column] for column in columns] for row in rows]


def _header(cell: str, width: int) -> str:
    """Wrap a header to its column's width, or wider if it would take over two lines."""
    width = min(max(width, _NARROWEST_HEADER, *map(len, cell.split())), _WIDEST_CELL)
    while width < _WIDEST_CELL and _wrap(cell, width).count("\n") > 1:
        width += 1
    return _wrap(cell, width)


def _wrap(cell: str, width: int) -> str:
    return "\n".join(textwrap.wrap(cell, width, break_on_hyphens=False))
