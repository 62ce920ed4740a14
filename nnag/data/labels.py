"""Labels of both kinds: classes to −1 and +1, or numbers as they are."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from nnag.arrays import Floats
from nnag.data import numbers
from nnag.data.columns import Categories, cell_at, numbers_in
from nnag.data.options import Remarks
from nnag.data.table import Cells, Places
from nnag.errors import InputError, listed, shorten

_MOST_LISTED = 5  # different values that a message spells out
_MOST_CLASSES = 100_000  # beyond which no effort goes into telling spellings apart
# Pairs whose sorted order would, in some spelling, make the wrong one positive.
_YES = {"+", "yes", "y", "true", "t", "pos", "positive", "ja"}
_NO = {"-", "–", "—", "no", "n", "false", "f", "neg", "negative", "nein"}


@dataclass(frozen=True)
class Classes:
    """Each row's class number, and the classes' names in order. 1, +1 and 1.0 are one class."""

    codes: np.ndarray
    names: list[str]

    @classmethod
    def of(cls, column: Categories) -> "Classes":
        """Among more than two words, letter case makes no difference."""
        words = [word.replace("−", "-") for word in column.names.to_pylist()]
        values = [_number(word) for word in words[:_MOST_CLASSES]]
        if len(words) > _MOST_CLASSES:
            return cls(column.codes, words)
        if None not in values:
            keys = np.array(values)
            words = [
                f"{key:.0f}" if key.is_integer() and abs(key) < 1e15 else word
                for key, word in zip(keys, words, strict=True)
            ]
        else:
            keys = np.array([w.casefold() for w in words] if len(words) > 2 else words, object)
        _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
        return cls(merged.astype(column.codes.dtype)[column.codes], [words[i] for i in first])

    def describe(self, places: Places) -> str:
        """For other than two classes. A few are listed, with the rarest one's place."""
        if len(self.names) == 1:
            return f"only the value {self.names[0]!r}"
        if len(self.names) > _MOST_LISTED:
            return f"{len(self.names):,} different values"
        rarest = np.bincount(self.codes).argmin()
        return (
            f"{len(self.names)} values ({listed(self.names)}; "
            f"{shorten(self.names[rarest])!r} is on {places.first(self.codes == rarest)})"
        )

    def remedy(self) -> str:
        """For other than two classes: the other ways to use this column."""
        if len(self.names) == 1:
            return ""
        sentence = " To set some classes against the rest, name them with task.positive."
        some = self.names[:1000]
        if len(some) > _MOST_LISTED and 2 * sum(map(numbers.is_number, some)) > len(some):
            sentence += " To predict these numbers, set `kind: least-squares` in task."
        return sentence

    def signs(self, positive: Sequence[str | float]) -> tuple[Floats, str]:
        """The labels, and words that say which is which. Without `positive`, of two classes."""
        is_positive = np.zeros(len(self.names), bool)
        for wanted in positive:
            if not (found := self._find(wanted)):
                raise InputError(
                    f"task.positive names {shorten(str(wanted))!r}, but no row has that label. "
                    f"Choose from: {listed(self.names)}."
                )
            is_positive[found] = True
        if not positive:
            first, second = (name.casefold() for name in self.names)
            is_positive[0 if first in _YES and second in _NO else 1] = True
        if is_positive.all():
            raise InputError("task.positive names every class. Leave at least one as the negative.")
        rows = is_positive[self.codes]
        no, yes = (
            [repr(self.names[index]) for index in np.flatnonzero(side)]
            for side in (~is_positive, is_positive)
        )
        note = (
            f"{listed(no)} {'is' if len(no) == 1 else 'are'} negative ({(~rows).sum():,} rows) "
            f"and {listed(yes)} positive ({rows.sum():,})"
        )
        return np.where(rows, 1.0, -1.0), note

    def has(self, wanted: str | float) -> bool:
        """Whether a value of task.positive names one of the classes."""
        return bool(self._find(wanted))

    def _find(self, wanted: str | float) -> list[int]:
        word = str(wanted).strip().replace("−", "-")
        # Parquet and .npz files give true and false as 1 and 0.
        number = {"true": 1.0, "false": 0.0}.get(word.casefold(), _number(word))
        same = [
            index
            for index, name in enumerate(self.names)
            if name == word or (number is not None and _number(name) == number)
        ]
        return same or [
            i for i, name in enumerate(self.names) if name.casefold() == word.casefold()
        ]


def class_column(cells: Cells, positive: Sequence[str | float]) -> Categories:
    """The cells of a label. Where classes are named, `none` is one of them, as beside `mild`."""
    named = {str(each).strip().lower() for each in positive}
    return replace(Categories.of(cells), values=frozenset(named and named | {"none", "nil"}))


def _number(word: str) -> float | None:
    try:
        return float(word.replace(",", "."))
    except ValueError:
        return None


def label_numbers(cells: Cells, decimal: str, column: str, places: Places) -> Floats:
    """The numbers in label cells, with NaN where one is missing. Anything else is refused."""
    values, strays = numbers_in(cells, decimal)
    if not strays.any():
        return values + 0.0  # turns −0 into 0, so that both give the same digest
    found = f"{places.first(strays)} has {cell_at(cells, strays)!r}"
    in_a_table = "in a table, name a column of numbers with task.label."
    if np.isfinite(values).any():
        fault = (
            f"must hold finite numbers, but {found} ({strays.sum():,} such in all). "
            "Write a plain number there, or delete that row."
        )
    elif len(Classes.of(Categories.of(cells)[strays]).names) == 2:
        fault = f"holds two classes, not numbers: {found}. Set `kind: logistic` in task or, "
        fault += in_a_table
    else:
        fault = f"holds no plain numbers: {found}. Write each label as a number without a unit or, "
        fault += in_a_table
    raise InputError(f"the label {column} {fault}")


def check_numbers(values: Floats, column: str, places: Places, remarks: Remarks) -> None:
    """Note the range of numeric labels, and warn of what is probably no regression data."""
    least, most = values.min(), values.max()
    if least == most:
        raise InputError(
            f"the label {column} has only the value {least:.10g}, so there is nothing to "
            "predict. Mend the labels or, in a table, name another column with task.label."
        )
    remarks.notes.append(f"Labels: {column}, with numbers from {least:.10g} to {most:.10g}.")
    if ((values == least) | (values == most)).all():
        remarks.warnings.append(
            f"The label {column} has only two values. If they are classes, "
            "`kind: logistic` may be what you mean."
        )
    elif len(values) > 3 and _ends_in_total(values):
        remarks.warnings.append(
            f"The label on {places.of(-1)} is the sum of all the others. "
            "If that is a row of totals, delete it: it now counts as a sample."
        )


def _ends_in_total(values: Floats) -> bool:
    with np.errstate(over="ignore", invalid="ignore"):
        return bool(np.isclose(values[-1], values[:-1].sum(), rtol=1e-4, atol=0))
