"""What the user can say about a data file, and what reading it gives."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from nnag.arrays import Floats

MOST_BYTES = 2**30  # of a file, unpacked
MOST_FEATURES = 2_000_000


@dataclass(frozen=True)
class Options:
    label: str | int | None = None
    ignore: Sequence[str | int] = ()
    standardize: bool = False
    intercept: bool = False
    missing: Literal["error", "drop", "mean"] = "error"
    header: bool | None = None
    delimiter: str | None = None
    decimal: Literal[".", ","] | None = None


@dataclass
class Remarks:
    notes: list[str] = field(default_factory=list)  # what was understood
    warnings: list[str] = field(default_factory=list)  # what is probably a mistake


@dataclass(frozen=True)
class Dataset:
    features: Any  # a dense or a compressed sparse array
    labels: Floats  # −1 and +1
    remarks: Remarks
    digest: str  # of the values, so the same data saved another way has the same one
