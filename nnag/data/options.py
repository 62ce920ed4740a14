"""What the user can say about a data file, and what reading it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Literal

from nnag.arrays import Floats, Matrix

MOST_BYTES = 2**30  # of a file, unpacked
MOST_FEATURES = 2_000_000
MOST_ROWS = 50_000_000
MOST_COLUMNS = 100_000  # of text or Parquet. PyArrow takes 10 kB for each
MOST_CELLS = 2**28  # of a table. As floats they take 2 GB
# Ends the digest of sparse data in which `standardize` centred a column, as it does from 0.8 on.
CENTRED = "+centred"


class LabelKind(StrEnum):
    """What a task expects to find in the label column."""

    BINARY = "binary"  # any two values, which become −1 and +1
    NUMERIC = "numeric"  # numbers, which are kept as they are


@dataclass(frozen=True)
class Options:
    """The keys of `task` that say how to read its data file. None means "detect it"."""

    label: str | int | None = None
    ignore: Sequence[str | int] = ()
    standardize: bool = False
    intercept: bool = False
    missing: Literal["error", "drop", "mean"] = "error"
    header: bool | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None
    positive: Sequence[str | float] = ()
    categories: Sequence[str | int] = ()
    sheet: str | int | None = None


@dataclass
class Remarks:
    """What the user should be told about how their data was read."""

    notes: list[str] = field(default_factory=list)  # what was understood
    warnings: list[str] = field(default_factory=list)  # what is probably a mistake


@dataclass(frozen=True)
class Dataset:
    """The contents of a data file, ready for a task, with one row for each sample."""

    features: Matrix
    labels: Floats  # −1 and +1 if they are binary, and otherwise the file's own numbers
    remarks: Remarks
    digest: str  # of the values, so the same data saved another way has the same one
