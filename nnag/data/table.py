"""A table's columns to features and labels. Nothing is dropped or retyped without a word."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from nnag.arrays import Floats
from nnag.data import numbers
from nnag.data.labels import (
    classes_of,
    describe,
    numeric_labels,
    regression_hint,
    remark_on_numbers,
    signs,
)
from nnag.data.options import LabelKind, Options, Remarks
from nnag.errors import InputError, counted, shorten, suggest

_ID_NAME = re.compile(r"(.*[\W_])?(id|index|uuid)|unnamed.*|", re.IGNORECASE)
_LABEL_NAME = re.compile(r"y|labels?|target|response|outcome", re.IGNORECASE)
_WITH_UNIT = re.compile(r"[-+(]?[$€£¥]\s?-?[\d.,]+\)?|[-+]?[\d.,]+\s?[%$€£¥]|\([\d.,]+\)|'[-\d.,]+")


@dataclass(frozen=True)
class Table:
    """The cells of a file by column, before any column is chosen as the label."""

    columns: list[np.ndarray]  # each of floats, or of strings
    names: list[str] | None
    places: np.ndarray  # each row's number in the file
    unit: str  # what those numbers count
    decimal: str = "."

    def key(self, index: int) -> str:
        """How a sweep file refers to a column."""
        name = self.names[index] if self.names else ""
        plain = (
            re.fullmatch(r"[^\W\d][\w .-]*", name) and self.names and self.names.count(name) == 1
        )
        return name if plain else str(index + 1)

    def find(self, option: str, reference: str | int) -> int:
        """The index of the column that `task.<option>` refers to, by name or by number."""
        text = str(reference).strip()
        for fold in (str, str.casefold):
            found = [i for i, name in enumerate(self.names or []) if fold(name) == fold(text)]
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


def encode(
    table: Table, options: Options, label_kind: LabelKind, remarks: Remarks
) -> tuple[sparse.csr_array, Floats, list[str]]:
    """Features, labels, and the column that each feature comes from."""
    ignored = {table.find("ignore", each) for each in options.ignore}
    kept = [index for index in range(len(table.columns)) if index not in ignored]
    if options.label is not None:
        label = table.find("label", options.label)
    else:
        label = kept[-1] if kept else 0
    kept = [index for index in kept if index != label]
    if not kept:
        raise InputError("no feature is left beside the label. Shorten task.ignore.")

    columns = {index: _typed(table, index) for index in kept}
    for index, column in columns.items():
        if _looks_like_id(table, index, column):
            remarks.warnings.append(
                f"Column {table.key(index)} looks like an id, which is no feature. "
                f"Add it to task.ignore, as in `ignore: [{table.key(index)}]`."
            )
    unlabelled = _missing(table.columns[label])
    # A wrong label column is the first thing to mend, so it is refused before any missing value.
    _check_label(table, label, ~unlabelled, label_kind)
    gaps = {i: np.isnan(column) for i, column in columns.items() if column.dtype != object}
    rows = _usable_rows(table, gaps, label, unlabelled, options, remarks)
    _check_label(table, label, rows, label_kind)
    if label_kind is LabelKind.NUMERIC:
        labels = _label_numbers(table, label, rows)
        name = f"column {table.key(label)}"
        remark_on_numbers(labels, name, table.places[rows], table.unit, remarks)
        if options.label is None:
            _remark_on_default_label(table, label, labels, kept, remarks)
    else:
        labels, note = signs(*classes_of(table.columns[label][rows]))
        remarks.notes.append(f"Labels: column {table.key(label)}, where {note}.")

    blocks, origins, encoded = [], [], []
    for index, column in columns.items():
        values = column[rows]
        if values.dtype == object:
            blocks.append(_one_hot(table, index, values, remarks))
            encoded.append(f"{table.key(index)} ({blocks[-1].shape[1]})")
        else:
            filled = np.where(np.isnan(values), np.nanmean(values), values)
            blocks.append(sparse.csc_array(filled[:, None]))
        origins += [table.key(index)] * blocks[-1].shape[1]
    if encoded:
        remarks.notes.append(f"Text columns, one-hot encoded (values): {', '.join(encoded)}.")
    return sparse.hstack(blocks, format="csr"), labels, origins


def _missing(column: np.ndarray) -> np.ndarray:
    if column.dtype != object:
        return np.isnan(column)
    codes, distinct = pd.factorize(column)
    words = np.array([cell.lower() in numbers.MISSING for cell in distinct])
    if len(distinct) == 2 and not any(map(numbers.is_number, distinct)):
        words &= [cell.lower() not in ("-", "none") for cell in distinct]  # as against + or severe
    return words[codes]


def _typed(table: Table, index: int) -> np.ndarray:
    """The column as floats, with NaN for what is missing, or as strings if it is text."""
    cells = table.columns[index]
    values = numbers.parse(cells, table.decimal) if cells.dtype == object else cells
    missing = _missing(cells)
    remedy = f"or leave the column out with `ignore: [{table.key(index)}]`."
    if missing.all():
        raise InputError(f"column {table.key(index)} is empty. Fill it, {remedy}")
    strays = ~np.isfinite(values) & ~missing
    if not strays.any():
        return values
    row = int(np.argmax(strays))
    cell = shorten(str(cells[row]))
    rare = 2 * strays.sum() <= (~missing).sum()
    few_kinds = 2 * len(set(cells[strays])) < len(set(cells[~missing]))
    if cells.dtype != object or rare or few_kinds or _WITH_UNIT.fullmatch(cell):
        raise InputError(
            f"column {table.key(index)} holds numbers, but {table.unit} {table.places[row]} has "
            f"{cell!r} ({strays.sum():,} such in all). Write a plain number there, {remedy}"
        )
    return cells


def _looks_like_id(table: Table, index: int, column: np.ndarray) -> bool:
    distinct = len(pd.unique(column)) / len(column)
    if table.names and _ID_NAME.fullmatch(table.names[index]):
        return distinct > 0.5
    if len(column) < 20 or distinct < 0.9:
        return False
    if column.dtype == object:
        return True
    whole = (column == np.round(column)).all()
    return bool(whole and ((np.diff(column) == 1).all() or (index == 0 and column.min() >= 1000)))


def _check_label(table: Table, label: int, rows: np.ndarray, kind: LabelKind) -> None:
    if not rows.any():
        raise InputError(
            f"no row has a label in column {table.key(label)} and all its features. "
            "Fill them in, or name another column with task.label."
        )
    if kind is LabelKind.NUMERIC:
        _label_numbers(table, label, rows)
    else:
        _check_two_classes(table, label, rows)


def _label_numbers(table: Table, label: int, rows: np.ndarray) -> Floats:
    cells, name = table.columns[label][rows], f"column {table.key(label)}"
    return numeric_labels(cells, table.decimal, name, table.places[rows], table.unit)


def _remark_on_default_label(
    table: Table, label: int, labels: Floats, features: list[int], remarks: Remarks
) -> None:
    """Every column of numbers passes for a numeric label, so the user must hear of the guess."""
    guess = f"The last column, {table.key(label)}, is taken as the label"
    remedy = "Name the column to predict with task.label."
    likelier = [table.key(index) for index in features if _LABEL_NAME.fullmatch(table.key(index))]
    if _looks_like_id(table, label, labels):
        remarks.warnings.append(f"{guess}, but looks like an id. {remedy}")
    elif likelier and not _LABEL_NAME.fullmatch(table.key(label)):
        remarks.warnings.append(f"{guess}, and column {likelier[0]} as a feature. {remedy}")
    else:
        remarks.notes.append(f"{guess}. To predict another, name it with task.label.")


def _check_two_classes(table: Table, label: int, rows: np.ndarray) -> None:
    codes, names = classes_of(table.columns[label][rows])
    if len(names) == 2:
        return
    others = [
        table.key(index)
        for index, column in enumerate(table.columns)
        if index != label and len(classes_of(column)[1]) == 2
    ]
    remedy = (
        f"These columns have two: {', '.join(others[:20])}. Name one, as in `label: {others[0]}`."
        if others
        else "No other column has two. Mend the labels, or reduce them to two classes."
    )
    remedy += regression_hint(names)
    found = describe(codes, names, table.places[rows], table.unit)
    raise InputError(f"the label column, {table.key(label)}, has {found}, not two. {remedy}")


def _usable_rows(
    table: Table,
    gaps: dict[int, np.ndarray],
    label: int,
    unlabelled: np.ndarray,
    options: Options,
    remarks: Remarks,
) -> np.ndarray:
    usable = np.ones(len(unlabelled), bool)
    for index, missing in ({label: unlabelled} | gaps).items():
        if not missing.any():
            continue
        found = (
            f"column {table.key(index)} lacks a value in {counted(missing.sum(), 'row')}, "
            f"first on {table.unit} {table.places[np.argmax(missing)]}"
        )
        if options.missing == "drop":
            usable &= ~missing
            remarks.notes.append(f"Rows are dropped where {found}.")
        elif index == label:
            raise InputError(f"the label {found}. Fill them in, or set `missing: drop` in task.")
        elif options.missing == "mean":
            remarks.notes.append(f"The column's mean fills in where {found}.")
        else:
            raise InputError(
                f"{found}. In task, set `missing: drop` to leave those rows out, `missing: mean` "
                f"to fill them in, or `ignore: [{table.key(index)}]`."
            )
    return usable


def _one_hot(table: Table, index: int, cells: np.ndarray, remarks: Remarks) -> sparse.csc_array:
    codes, categories = pd.factorize(cells, sort=True)
    key = table.key(index)
    if (missing := _missing(cells)).any():
        remarks.warnings.append(
            f"Text column {key} has {cells[missing][0]!r} in {counted(missing.sum(), 'row')}, "
            f"which counts as a category. To leave the column out, set `ignore: [{key}]`."
        )
    if all(re.match(r"[-+]?[\d.,]+ ?[^\d\s]+$", each) for each in cells[~missing][:100]):
        remarks.warnings.append(
            f"Text column {key} looks like numbers with a unit ({cells[~missing][0]!r}), and each "
            "value counts as a category. If they are numbers, remove the unit."
        )
    if len({each.casefold() for each in categories}) < len(categories):
        remarks.warnings.append(
            f"Text column {key} has values that differ only in letter case, which count as "
            "different categories. If they are the same, spell them one way."
        )
    return sparse.csc_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
