"""Tell whether a column holds numbers or categories. Nothing is retyped without a word."""

from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pyarrow as pa
from pyarrow import compute

from nnag.arrays import Floats
from nnag.data import numbers, units
from nnag.data.table import Cells, Places, Text
from nnag.errors import InputError, shorten

# Beside just one other word, each of these is a value: as against +, or severe.
_ALSO_VALUES = ["-", "–", "—", "none", "nil", "missing", "undefined"]


@dataclass(frozen=True)
class Categories:
    """A column of a few different values, as each row's number among them."""

    codes: np.ndarray
    names: pa.Array  # in sorted order, and each in use
    values: frozenset[str] = frozenset()  # in lower case: names that are not taken as missing

    @classmethod
    def of(cls, cells: Cells) -> "Categories":
        """Numbers are sorted by their size, and text by its characters."""
        cells = pa.array(cells + 0.0) if isinstance(cells, np.ndarray) else trimmed(cells)
        names = cells.unique().sort()
        codes = np.asarray(compute.index_in(cells, names))
        return cls(codes.astype(np.min_scalar_type(len(names))), names.cast(pa.string()))

    def __getitem__(self, rows: np.ndarray) -> "Categories":
        codes = self.codes[rows]
        used = np.bincount(codes, minlength=len(self.names)) > 0
        renumbered = (np.cumsum(used) - 1).astype(codes.dtype)
        return Categories(renumbered[codes], self.names.filter(used), self.values)

    @cached_property
    def missing_names(self) -> np.ndarray:
        """A mask of the names that stand for a missing value."""
        missing = numbers.are_missing(self.names)
        marks = [name.lower() for name in self.names.filter(missing).to_pylist()]
        others = self.names.filter(~missing)
        values = set(self.values)
        if len(others) < 2 <= len(self.names) and not any(
            map(numbers.is_number, others.to_pylist())
        ):
            values.update(_ALSO_VALUES)
        missing = missing.copy()
        missing[missing] = [mark not in values for mark in marks]
        return missing


Column: TypeAlias = Floats | Categories  # the floats have NaN for what is missing


def trimmed(cells: Text) -> Text:
    """Without the spaces around each cell."""
    return compute.utf8_trim_whitespace(cells)


def is_blank(cells: Cells) -> bool:
    """Whether no cell has anything written in it."""
    if isinstance(cells, np.ndarray) or cells[0].as_py().strip():
        return False
    return not compute.max(compute.binary_length(trimmed(cells))).as_py()


def missing_rows(column: Column) -> np.ndarray:
    """A mask of the rows that lack a value."""
    if isinstance(column, Categories):
        return column.missing_names[column.codes]
    return np.isnan(column)


def numbers_in(cells: Cells, decimal: str) -> tuple[Floats, np.ndarray]:
    """The cells as floats, and a mask of the strays: cells that are not finite, nor missing."""
    values = cells if isinstance(cells, np.ndarray) else numbers.plain_numbers(cells, decimal)
    if values is None:
        cells = trimmed(cells)
        missing = numbers.are_missing(cells)
        values = numbers.plain_numbers(compute.if_else(missing, "nan", cells), decimal)
        if values is None:
            values = numbers.parse(cells, decimal)
            return values, ~np.isfinite(values) & ~missing
    return values, np.isinf(values)


def cell_at(cells: Cells, rows: np.ndarray) -> str:
    """The first cell that a mask picks, as a message can quote it."""
    return shorten(str(cells[np.argmax(rows)]).strip())


def feature_column(cells: Cells, decimal: str, key: str, places: Places) -> Column:
    """Numbers, or categories if it is text. Numbers with a few words among them are refused."""
    values, strays = numbers_in(cells, decimal)
    leave_out = f"leave the column out with `ignore: [{key}]`."
    if not strays.any() and not (np.isnan(values[0]) and np.isnan(values).all()):
        return values
    if not isinstance(cells, np.ndarray):
        categories = Categories.of(cells)
        if _is_text(categories, np.isfinite(values)):
            return categories
    if not strays.any():
        raise InputError(f"column {key} is empty. Fill it, or {leave_out}")
    raise InputError(
        f"column {key} holds numbers, but {places.first(strays)} has {cell_at(cells, strays)!r} "
        f"({strays.sum():,} such in all). Write a plain number there, make each value a category "
        f"with `categories: [{key}]`, or {leave_out}"
    )


def category_column(cells: Cells) -> Categories:
    """For a column that is declared to hold categories. 1 and 1.0 are one, but 1.1 and 1.10 two."""
    if isinstance(cells, np.ndarray):
        return Categories.of(cells)
    return Categories.of(compute.replace_substring_regex(trimmed(cells), r"^(\d+)\.0$", r"\1"))


def _is_text(column: Categories, numeric: np.ndarray) -> bool:
    """Whether most rows have words, and at least half of the different values are words."""
    words = ~numeric & ~missing_rows(column)
    word_kinds, number_kinds = (len(column[rows].names) for rows in (words, numeric))
    if words.sum() <= numeric.sum() or word_kinds < number_kinds:
        return False
    return not units.is_amount(column.names[column.codes[np.argmax(words)]].as_py())
