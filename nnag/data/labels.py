"""Labels of both kinds: any two values to −1 and +1, or numbers as they are."""

import numpy as np
import pandas as pd

from nnag.arrays import Floats
from nnag.data import numbers
from nnag.data.options import Remarks
from nnag.errors import InputError, shorten

_MOST_LISTED = 5  # different values that a message spells out


def classes_of(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each cell's class number, and the classes' names in order. 1, +1 and 1.0 are one class."""
    codes, values = pd.factorize(cells, use_na_sentinel=False)
    words = np.array([str(value).replace("−", "-") for value in values], dtype=object)
    try:
        keys = np.array([float(word.replace(",", ".")) for word in words])
    except ValueError:
        keys = np.array([word.casefold() for word in words]) if len(words) > 2 else words
    _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
    return merged[codes], [word.removesuffix(".0") for word in words[first]]


def signs(codes: np.ndarray, names: list[str]) -> tuple[Floats, str]:
    """The labels of a two-valued column, and a note that says which is which."""
    negative, positive = np.bincount(codes)
    note = f"{names[0]!r} is negative ({negative:,} rows) and {names[1]!r} positive ({positive:,})"
    return 2.0 * codes - 1, note


def describe(codes: np.ndarray, names: list[str], places: np.ndarray, unit: str) -> str:
    """For a column without two values. A few values are listed, with the rarest one's place."""
    if len(names) == 1:
        return f"only the value {names[0]!r}"
    if len(names) > _MOST_LISTED:
        return f"{len(names):,} different values"
    rarest = np.bincount(codes).argmin()
    place = places[np.argmax(codes == rarest)]
    return f"{len(names)} values ({', '.join(names)}; {names[rarest]!r} is on {unit} {place})"


def regression_hint(names: list[str]) -> str:
    """A sentence to add to a refusal when the would-be classes are many, and mostly numbers."""
    if len(names) > _MOST_LISTED and 2 * sum(map(numbers.is_number, names)) > len(names):
        return " To predict these numbers, set `kind: least-squares` in task."
    return ""


def numeric_labels(
    cells: np.ndarray, decimal: str, column: str, places: np.ndarray, unit: str
) -> Floats:
    """The numbers in label cells, none of which is missing. Anything else is refused.

    For the messages, `column` names the label's column and `places` numbers each cell's line.
    """
    values = numbers.parse(cells, decimal) if cells.dtype == object else cells
    strays = ~np.isfinite(values)
    if strays.any():
        row = int(np.argmax(strays))
        found = f"{unit} {places[row]} has {shorten(str(cells[row]))!r}"
        raise InputError(f"the label {column} {_fault(cells, strays, found)}")
    if values.min() == values.max():
        raise InputError(
            f"the label {column} has only the value {values[0]:.10g}, so there is nothing to "
            "predict. Mend the labels or, in a table, name another column with task.label."
        )
    return values + 0.0  # turns −0 into 0, so that both give the same digest


def _fault(cells: np.ndarray, strays: np.ndarray, found: str) -> str:
    """The cause and the fix, for labels of which some are not finite numbers."""
    if not strays.all():
        fault = (
            f"must hold finite numbers, but {found} ({strays.sum():,} such in all). "
            "Write a plain number there, or delete that row."
        )
        only_the_first = not strays[1:].any()
        if only_the_first and cells.dtype == object:
            fault += " If it is a table's header, set `header: true` in task."
        return fault
    if len(classes_of(cells)[1]) == 2:
        return (
            f"holds two classes, not numbers: {found}. Set `kind: logistic` in task or, "
            "in a table, name a column of numbers with task.label."
        )
    return (
        f"holds no plain numbers: {found}. Write each label as a number without a unit or, "
        "in a table, name a column of numbers with task.label."
    )


def remark_on_numbers(
    values: Floats, column: str, places: np.ndarray, unit: str, remarks: Remarks
) -> None:
    """Note the range of numeric labels, and warn of what is probably no regression data."""
    remarks.notes.append(
        f"Labels: {column}, with numbers from {values.min():.10g} to {values.max():.10g}."
    )
    if len(np.unique(values)) == 2:
        remarks.warnings.append(
            f"The label {column} has only two values. If they are classes, "
            "`kind: logistic` may be what you mean."
        )
    elif len(values) > 3 and _ends_in_total(values):
        remarks.warnings.append(
            f"The label on {unit} {places[-1]} is the sum of all the others. "
            "If that is a row of totals, delete it: it now counts as a sample."
        )


def _ends_in_total(values: Floats) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isclose(values[-1], values[:-1].sum(), rtol=1e-4, atol=0))
