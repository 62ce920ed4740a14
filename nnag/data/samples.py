"""A table to samples: which column is the label, which are features, and which rows are used."""

import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pyarrow as pa

from nnag.arrays import Floats, Matrix
from nnag.data import doubts, numbers, units
from nnag.data.columns import (
    Categories,
    Column,
    category_column,
    feature_column,
    is_blank,
    missing_rows,
    trimmed,
)
from nnag.data.labels import Classes, check_numbers, class_column, label_numbers
from nnag.data.matrices import assemble
from nnag.data.options import MOST_FEATURES, LabelKind, Options, Remarks
from nnag.data.table import Cells, Table
from nnag.errors import InputError, counted, listed

_LABEL_NAME = re.compile(r"y|labels?|targets?|class|response|outcome", re.IGNORECASE)
_SAMPLED = 100
_TAKEN = np.empty(0)  # in the place of a column that has been read
# Long columns are parsed side by side. More threads would hold more copies in memory.
_THREADS, _LONG = 2, 10_000


def samples_of(
    table: Table, options: Options, kind: LabelKind, remarks: Remarks
) -> tuple[Matrix, Floats, list[tuple[str, int]]]:
    """Features, labels, and each column's key with its number of features.

    It empties the table's columns as it reads them, so that a large file fits in memory.
    """
    declared = {table.find("categories", each) for each in options.categories}
    table = replace(table, categories=table.categories | declared)
    label, features = _choose_columns(table, options, kind, remarks)
    numeric = [index for index in features if index not in table.categories]
    if kind is LabelKind.NUMERIC:
        numeric.append(label)
    numeric = [index for index in numeric if _holds_numbers(table, index, remarks)]
    decimal = _decimal_mark(table, numeric, options, remarks)

    # A wrong label column is the first thing to mend, so it is refused before any other fault.
    label_column = _label_column(table, label, decimal, options, kind)
    with ThreadPoolExecutor(_THREADS) as threads:
        each = threads.map if len(table.places.numbers) > _LONG else map
        taken = each(lambda index: _take_feature(table, index, decimal), features)
        columns = dict(zip(features, taken, strict=True))
    for index, column in columns.items():
        remarks.warnings.extend(doubts.about_feature(table, index, column))
        if isinstance(column, Categories) and column.missing_names.any():
            remarks.notes.append(
                f"Column {table.key(index)} lacks a value in "
                f"{counted(missing_rows(column).sum(), 'row')}. That counts as a category too."
            )
    rows = _usable_rows(table, {label: label_column} | columns, label, options, remarks)
    if not rows.all():
        table, label_column = replace(table, places=table.places.among(rows)), label_column[rows]
        for index, column in columns.items():  # in place, so that each old column is freed
            columns[index] = column[rows]
    if options.missing == "mean":
        for index, column in columns.items():
            columns[index] = _filled_in(column)

    labels = _labels(table, label, label_column, options, remarks)
    if leaks := [table.key(index) for index in doubts.giving_label_away(columns, labels, kind)]:
        remarks.warnings.append(
            f"Column {listed(leaks)} determines the label. If it is the label in another form, or "
            f"is known only afterwards, leave it out, as in `ignore: [{leaks[0]}]`."
        )
    origins = _origins(table, columns, remarks)
    return assemble(list(columns.values())), labels, origins


def _choose_columns(
    table: Table, options: Options, kind: LabelKind, remarks: Remarks
) -> tuple[int, list[int]]:
    """The label's index, and those of the features."""
    unused = {table.find("ignore", each) for each in options.ignore}
    for index, cells in enumerate(table.columns):
        if index not in unused and not table.name(index) and is_blank(cells):
            remarks.notes.append(f"Column {index + 1} has no name and no values, and is skipped.")
            unused.add(index)
    kept = [index for index in range(len(table.columns)) if index not in unused]
    label = None if options.label is None else table.find("label", options.label)
    if label is None and len(kept) > 1:
        label = _default_label(table, kept, options, kind, remarks)
    features = [index for index in kept if index != label]
    if label is None or not features:
        raise InputError("no feature is left beside the label. Add some, or shorten task.ignore.")
    return label, features


def _default_label(
    table: Table, kept: list[int], options: Options, kind: LabelKind, remarks: Remarks
) -> int:
    """The last column, unless that cannot be the label and another is named like one."""
    last = kept[-1]
    guess = f"The last column, {table.key(last)}, is taken as the label"

    def fits(index: int) -> bool:
        return kind is LabelKind.NUMERIC or _has_classes(table.columns[index], options.positive)

    named = [index for index in kept if _LABEL_NAME.fullmatch(table.name(index) or "")]
    named = [] if last in named else named
    fitting = [index for index in named if fits(index)]
    if named and not fits(last):
        # A y may be a coordinate. Any other is the one to report, even if it cannot be used.
        if found := fitting or [index for index in named if table.key(index).lower() != "y"]:
            remarks.notes.append(f"Column {table.key(found[0])} is the label, going by its name.")
            return found[0]
    elif fitting:
        remarks.warnings.append(
            f"{guess}, and column {table.key(fitting[0])} as a feature. "
            "Name the column to predict with task.label."
        )
    elif kind is LabelKind.NUMERIC:
        remarks.notes.append(f"{guess}. To predict another, name it with task.label.")
    return last


def _has_classes(cells: Cells, positive: Sequence[str | float] = ()) -> bool:
    """Whether a column has these positive classes or, if none is named, exactly two classes."""
    for some in (cells[:_SAMPLED], cells):
        column = class_column(some, positive)
        classes = Classes.of(column[~missing_rows(column)])
        if len(classes.names) > 2 and not positive:
            return False
    return all(map(classes.has, positive)) if positive else len(classes.names) == 2


def _holds_numbers(table: Table, index: int, remarks: Remarks) -> bool:
    """Whether a column of text starts mostly with numbers, once it is rid of a common unit."""
    cells = table.columns[index]
    if isinstance(cells, np.ndarray):
        return False
    head = [cell.strip() for cell in cells[:_SAMPLED].to_pylist()]
    if numbers.is_number(head[0]) and numbers.is_number(head[-1]):
        return True
    if sum(map(numbers.is_word, head)) <= sum(map(numbers.is_number, head)):
        return True
    if found := units.without_unit(trimmed(cells)):
        table.columns[index], example = found
        remarks.warnings.append(
            f"Column {table.key(index)} has numbers with a unit or a wrapping ({example!r}), and "
            f"is read as the bare numbers. For categories, set `categories: [{table.key(index)}]`."
        )
    return bool(found)


def _decimal_mark(table: Table, numeric: list[int], options: Options, remarks: Remarks) -> str:
    """Only the columns that are read as numbers have a say in it."""
    decimal, is_certain = options.decimal or table.decimal, True
    if not decimal:
        columns = (table.columns[index] for index in numeric)
        decimal, is_certain = numbers.decimal_mark(columns, table.delimiter)
    if table.delimiter:
        remarks.notes.append(
            f"Read with the delimiter {table.delimiter!r}, the decimal mark {decimal!r} and "
            f"{'a' if table.names else 'no'} header."
        )
    for index in numeric if decimal == "." and not is_certain else ():
        if cells := doubts.may_have_thousands(table.columns[index]):
            remarks.warnings.append(
                f"Column {table.key(index)} has both {cells[0]!r} and {cells[1]!r}, whose point "
                "is read as a decimal point. If it marks thousands, set task.decimal to ','. "
                "Otherwise set it to '.'."
            )
    return decimal


def _label_column(
    table: Table, label: int, decimal: str, options: Options, kind: LabelKind
) -> Column:
    cells, name = table.columns[label], f"column {table.key(label)}"
    if kind is LabelKind.NUMERIC:
        return label_numbers(cells, decimal, name, table.places)
    column = class_column(cells, options.positive)
    present = ~missing_rows(column)
    if present.any() and not options.positive:
        labelled = replace(table, places=table.places.among(present))
        _check_two_classes(labelled, label, Classes.of(column[present]))
    return column


def _take_feature(table: Table, index: int, decimal: str) -> Column:
    cells, table.columns[index] = table.columns[index], _TAKEN
    if index in table.categories:
        return category_column(cells)
    return feature_column(cells, decimal, table.key(index), table.places)


def _usable_rows(
    table: Table, columns: dict[int, Column], label: int, options: Options, remarks: Remarks
) -> np.ndarray:
    gaps = {
        index: missing
        for index, column in columns.items()
        # In a feature of categories, a missing value is one of them.
        if (index == label or not isinstance(column, Categories))
        and (missing := missing_rows(column)).any()
    }
    usable, causes = np.ones(len(table.places.numbers), bool), []
    for index, missing in gaps.items():
        found = (
            f"column {table.key(index)} lacks a value in {counted(missing.sum(), 'row')}, "
            f"first on {table.places.first(missing)}"
        )
        if options.missing == "mean" and index != label:
            remarks.notes.append(f"The column's mean fills in where {found}.")
        elif options.missing != "error" or missing.all():
            usable &= ~missing
            causes.append(found)
        elif index == label:
            raise InputError(f"the label {found}. Fill them in, or set `missing: drop` in task.")
        else:
            raise InputError(
                f"{found}. In task, set `missing: drop` to leave those rows out, `missing: mean` "
                f"to fill them in, or `ignore: [{table.key(index)}]`."
            )
    if not usable.any():
        raise InputError(
            f"no row has a label in column {table.key(label)} and all its features. "
            "Fill them in, or name another column with task.label."
        )
    if causes:
        remarks.notes.append(
            f"Rows are dropped, {(~usable).sum():,} of {len(usable):,}: {'; '.join(causes[:20])}."
        )
    return usable


def _filled_in(column: Column) -> Column:
    if isinstance(column, Categories):
        return column
    missing = np.isnan(column)
    if missing.all():
        raise InputError("a column has values only in rows without a label. Add it to task.ignore.")
    return np.where(missing, np.nanmean(column), column) if missing.any() else column


def _labels(table: Table, label: int, column: Column, options: Options, remarks: Remarks) -> Floats:
    name = f"column {table.key(label)}"
    if not isinstance(column, Categories):
        check_numbers(column, name, table.places, remarks)
        if options.label is None and doubts.looks_like_id(table, label, column):
            remarks.warnings.append(
                f"The last column, {table.key(label)}, is taken as the label, but looks like an "
                "id. Name the column to predict with task.label."
            )
        return column
    classes = Classes.of(column)
    if len(classes.names) == 1:
        _check_two_classes(table, label, classes)
    labels, note = classes.signs(options.positive)
    remarks.notes.append(f"Labels: {name}, where {note}.")
    return labels


def _check_two_classes(table: Table, label: int, classes: Classes) -> None:
    if len(classes.names) == 2:
        return
    others = [
        table.key(index)
        for index, cells in enumerate(table.columns)
        if index != label and _has_classes(cells)
    ]
    remedy = (
        f"These columns have two: {listed(others)}. Name one, as in `label: {others[0]}`."
        if others
        else "Mend the labels, or name another column with task.label."
    )
    raise InputError(
        f"the label column, {table.key(label)}, has {classes.describe(table.places)}, not two. "
        f"{remedy}{classes.remedy()}"
    )


def _origins(table: Table, columns: dict[int, Column], remarks: Remarks) -> list[tuple[str, int]]:
    pa.default_memory_pool().release_unused()  # the text's, before the matrix needs its own
    widths = {i: len(each.names) for i, each in columns.items() if isinstance(each, Categories)}
    if widths:
        encoded = listed((f"{table.key(i)} ({width:,})" for i, width in widths.items()), most=30)
        remarks.notes.append(f"Text columns, one-hot encoded (values): {encoded}.")
    origins = [(table.key(index), widths.get(index, 1)) for index in columns]
    if sum(width for _, width in origins) > MOST_FEATURES:
        raise InputError(f"it has over {MOST_FEATURES:,} features. Ignore some text columns.")
    return origins
