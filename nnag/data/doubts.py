"""Warnings about columns that can be read, but that probably do not mean what they are read as."""

import math
import re
from collections.abc import Iterator

import numpy as np
from pyarrow import compute

from nnag.arrays import Floats
from nnag.data import units
from nnag.data.columns import Categories, Column, trimmed
from nnag.data.options import LabelKind
from nnag.data.table import Table, Text
from nnag.errors import counted, shorten

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uuid|guid)|id[\W_].*)|.*[a-z\d](Id|ID)|(id|ID)[A-Z][a-z].*"
)
_MAYBE_ID_NAME = re.compile(r"(?i).{4,}id|.*(idx|index|key|no\.?|nr\.?|number|#)|unnamed.*|")
_CODES_FOR_MISSING = (-99, -999, -9999, -99999)
_SAMPLED = 200  # rows, which rule out most doubts at little cost


def about_feature(table: Table, index: int, column: Column) -> Iterator[str]:
    """What a column's name and values suggest, whatever the label is."""
    key = table.key(index)
    leave_out = f"Add it to task.ignore, as in `ignore: [{key}]`."
    is_unnamed = re.fullmatch(r"(Unnamed: \d+)?", table.name(index) or "") and table.names
    if index == 0 and is_unnamed and not isinstance(column, Categories) and _is_whole(column):
        yield (
            f"Column {key} has no name, and looks like the index that pandas and R write. "
            f"Such an id is no feature. {leave_out}"
        )
    elif looks_like_id(table, index, column):
        yield f"Column {key} looks like an id, which is no feature. {leave_out}"
    elif isinstance(column, Categories) and _are_mostly_rare(column):
        yield (
            f"Column {key} has {len(column.names):,} different values, mostly in only a few rows "
            "each, as dates and free text have. Each becomes a feature, with which the model can "
            f"learn those rows by heart. {leave_out}"
        )
    if isinstance(column, Categories):
        yield from _about_categories(key, column, is_declared=index in table.categories)
    elif (code := np.fmin.reduce(column)) in _CODES_FOR_MISSING and _stands_apart(column, code):
        yield (
            f"Column {key} has {code:.0f} in {counted((column == code).sum(), 'row')}, far from "
            "its other values. If that stands for a missing value, leave those cells empty."
        )


def looks_like_id(table: Table, index: int, column: Column) -> bool:
    """By its name, or by values that number the rows."""
    name = table.name(index)
    is_named = name is not None and _ID_NAME.fullmatch(name)
    may_be_named = name is not None and _MAYBE_ID_NAME.fullmatch(name)
    if isinstance(column, Categories):
        distinct = len(column.names) / len(column.codes)
        if is_named or may_be_named:
            return distinct > 0.5
        return len(column.codes) >= 20 and distinct >= 0.9
    if not _is_whole(column) or np.fmax.reduce(abs(column[:_SAMPLED])) > 1e30:
        return False
    if is_named:  # also one that repeats, such as a patient's: its size means nothing
        return _distinct(column) * len(column) > 2.5  # has_id is a flag
    if _distinct(column[:_SAMPLED]) <= 0.5 or _distinct(column) < 0.9:
        return False
    least, most = column.min(), column.max()
    counts_rows = most - least + 1 == len(column)
    is_long = least >= 1e6 and most < 1.5 * least
    numbers_rows = counts_rows or is_long or (index == 0 and name is None and least >= 1000)
    return bool(may_be_named or (len(column) >= 20 and numbers_rows))


def may_have_thousands(cells: Text) -> tuple[str, str] | None:
    """Two cells like 958 and 2.724, if each cell of the column is like one of them."""
    cells = trimmed(cells)
    if not any(re.fullmatch(r"-?\d{1,3}(\.\d{3})?", cell) for cell in cells[:_SAMPLED].to_pylist()):
        return None
    short, dotted, long = (
        cells.filter(compute.match_substring_regex(cells, pattern))
        for pattern in (r"^-?\d{1,3}$", r"^-?\d{1,3}\.\d{3}$", r"^-?\d{4}")
    )
    return (short[0].as_py(), dotted[0].as_py()) if short and dotted and not long else None


def giving_label_away(columns: dict[int, Column], labels: Floats, kind: LabelKind) -> list[int]:
    """The columns from which the label follows, more exactly than chance would explain."""
    if len(labels) < 12:
        return []
    sample = slice(None, None, math.ceil(len(labels) / _SAMPLED))
    is_binary, positives = kind is LabelKind.BINARY, int((labels > 0).sum())
    # Of all the ways to deal out the classes, a column with g values determines at most 2^g.
    ways = math.lgamma(len(labels) + 1) - math.lgamma(positives + 1)
    ways -= math.lgamma(len(labels) - positives + 1)
    most_values = (ways - math.log(1000 * len(columns))) / math.log(2)

    def follows(values: np.ndarray, labels: Floats, is_text: bool) -> bool:
        if not is_binary:
            return _is_linear(values, labels)
        one, other = values[labels > 0], values[labels < 0]
        if not (len(one) and len(other)):
            return True
        if not is_text and (one.max() < other.min() or other.max() < one.min()):
            return most_values >= 1
        ones, others = set(np.unique(one)[:_SAMPLED]), set(np.unique(other)[:_SAMPLED])
        few = min(most_values, len(values) / 4, _SAMPLED - 1)
        return len(ones) + len(others) <= few and ones.isdisjoint(others)

    found = []
    for index, column in columns.items():
        is_text = isinstance(column, Categories)
        values = column.codes if isinstance(column, Categories) else column
        if follows(values[sample], labels[sample], is_text) and follows(values, labels, is_text):
            found.append(index)
    return found


def _is_linear(values: np.ndarray, labels: Floats) -> bool:
    with np.errstate(all="ignore"):
        return bool(abs(np.corrcoef(values, labels)[0, 1]) > 0.99999)


def _about_categories(key: str, column: Categories, is_declared: bool) -> Iterator[str]:
    names = column.names.filter(~column.missing_names)[:_SAMPLED].to_pylist()
    if not is_declared and units.look_like_quantities(names):
        yield (
            f"Text column {key} looks like numbers with a unit ({shorten(names[0])!r}), but each "
            "value counts as a category. If they are numbers, write them without a unit. "
            f"If they are categories, set `categories: [{key}]`."
        )
    if len(compute.utf8_lower(column.names).unique()) < len(column.names):
        yield (
            f"Text column {key} has values that differ only in letter case, which count as "
            "different categories. If they are the same, spell them one way."
        )


def _are_mostly_rare(column: Categories) -> bool:
    return len(column.names) >= max(20, len(column.codes) / 4)


def _stands_apart(column: Floats, code: float) -> bool:
    return not ((column > code) & (column < code / 2)).any()


def _is_whole(column: Floats) -> bool:
    return not any((values % 1 > 0).any() for values in (column[:_SAMPLED], column))


def _distinct(values: Floats) -> float:
    return (np.count_nonzero(np.diff(np.sort(values))) + 1) / len(values)
