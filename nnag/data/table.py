"""A file's cells by column, which is what every format but LIBSVM is read into."""

import re
from collections import Counter
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pyarrow as pa

from nnag.arrays import Floats
from nnag.data.options import MOST_CELLS, MOST_COLUMNS, MOST_ROWS
from nnag.errors import InputError, suggest

Text: TypeAlias = pa.Array | pa.ChunkedArray  # of strings, with no nulls
Cells: TypeAlias = Floats | Text  # floats if the format itself says that they are numbers


@dataclass(frozen=True)
class Places:
    """Where each row stands in the file, for messages."""

    numbers: np.ndarray
    unit: str  # what those numbers count: lines or rows

    def of(self, row: int | np.integer) -> str:
        """Name a row's place, as in "line 7"."""
        return f"{self.unit} {self.numbers[row]}"

    def first(self, rows: np.ndarray) -> str:
        """Name the place of the first row that a mask picks."""
        return self.of(np.argmax(rows))

    def among(self, rows: np.ndarray) -> "Places":
        """Keep the places of the rows that a mask picks."""
        return Places(self.numbers[rows], self.unit)


@dataclass(frozen=True)
class Table:
    """The cells of a file by column, before any column is chosen as the label."""

    columns: list[Cells]
    names: list[str] | None
    places: Places
    delimiter: str | None = None  # if it is text, whose decimal mark depends on this
    categories: frozenset[int] = field(default_factory=frozenset)  # columns declared as such
    decimal: str | None = None  # if the format prescribes one

    def name(self, index: int) -> str | None:
        """Return a column's name, which may be empty, or None if the file has no header."""
        return self.names[index] if self.names else None

    def key(self, index: int) -> str:
        """Return how a sweep file refers to a column."""
        name = self.name(index) or ""
        is_plain = re.fullmatch(r"[^\W\d][\w .-]*", name) and self._uses[name] == 1
        return name if is_plain else str(index + 1)

    def find(self, option: str, reference: str | int) -> int:
        """Find the index of the column that `task.<option>` refers to, by name or by number."""
        text = str(reference).strip()
        alike = self._by_loose_name.get(_loose(text), [])
        for fold in (str, str.casefold, _loose):
            found = [index for index in alike if fold(self.name(index) or "") == fold(text)]
            if len(found) > 1:
                raise InputError(f"{len(found)} columns are named {text!r}. Give a number instead.")
            if found:
                return found[0]
        count = len(self.columns)
        if re.fullmatch(r"-?\d{1,9}", text) and 0 < abs(int(text)) <= count:
            return int(text) - 1 if int(text) > 0 else count + int(text)
        hint = suggest(text, self.names) if self.names else "The file has no header."
        raise InputError(
            f"task.{option} names {text!r}, which is no column. {hint} "
            f"Columns can also be numbered, from 1 to {count}."
        )

    @cached_property
    def _uses(self) -> Counter[str]:
        return Counter(self.names)

    @cached_property
    def _by_loose_name(self) -> dict[str, list[int]]:
        indices: dict[str, list[int]] = {}
        for index, name in enumerate(self.names or []):
            indices.setdefault(_loose(name), []).append(index)
        return indices


def _loose(name: str) -> str:
    return re.sub("[“”„‘’‚]", '"', name.lstrip("# ").casefold())


def check_shape(rows: int, columns: int = 1) -> None:
    """Refuse what is past the limits, before it takes the memory."""
    if rows > MOST_ROWS:
        raise InputError(f"it is over the limit of {MOST_ROWS:,} rows. Use a sample of the rows.")
    if rows * columns > MOST_CELLS:
        raise InputError(
            f"its {rows:,} rows of {columns:,} columns are over the limit of {MOST_CELLS:,} "
            "cells. Use a sample of the rows."
        )


def check_columns(columns: int) -> None:
    """Refuse more columns than PyArrow reads in modest memory."""
    if columns > MOST_COLUMNS:
        raise InputError(
            f"its {columns:,} columns are over the limit of {MOST_COLUMNS:,}. Wider data can be "
            "read from LIBSVM, or from .npz: numpy.savez(file, X=…, y=…)."
        )
