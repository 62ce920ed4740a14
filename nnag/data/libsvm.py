"""The LIBSVM format: a label, then index:value pairs."""

import io
import re

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from nnag.arrays import Floats
from nnag.data.labels import (
    classes_of,
    describe,
    numeric_labels,
    regression_hint,
    remark_on_numbers,
    signs,
)
from nnag.data.numbers import MISSING, decimal_mark
from nnag.data.options import MOST_FEATURES, LabelKind, Options, Remarks
from nnag.errors import InputError, counted, shorten

_ROW = re.compile(r"\s*[^\s;:]+(\s+qid:\d+)?(\s+\d+:[^\s:;.,]*+[.,]?[^\s:;.,]*+)+\s*(#.*)?")


def looks_like_libsvm(text: str) -> bool:
    """Whether at least half of the first lines are a label followed by index:value pairs."""
    lines = [
        line for line in text[:200_000].split("\n")[:200] if len(line.split("#")[0].split()) > 1
    ]
    rows = [line for line in lines if _ROW.fullmatch(line) and line.split()[0].count(",") < 2]
    return bool(rows) and 2 * len(rows) >= len(lines)


def read_libsvm(
    text: str, options: Options, label_kind: LabelKind, remarks: Remarks
) -> tuple[sparse.csr_array, Floats]:
    """The features and the labels. A line that cannot be read is refused by its number."""
    if options.label is not None or options.ignore:
        raise InputError(
            "a LIBSVM file has its label first and no named columns. "
            "Remove task.label and task.ignore."
        )
    numbers: list[int] = []
    labels: list[str] = []
    rows: list[str] = []
    for number, line in enumerate(text.split("\n"), start=1):
        label, *pairs = line.split("#")[0].split() or [""]
        if not rows and pairs and not any(re.match(r"\d+:", pair) for pair in pairs):
            remarks.notes.append(f"Line {number} is taken as a title.")
        elif label:
            numbers.append(number)
            labels.append(label)
            # The format has no thousands separator, so a comma is a decimal one.
            rows.append(" ".join(["0", *pairs]).replace(",", ".").replace("−", "-"))
    try:
        features = _parse(rows)
    except (ValueError, OverflowError):
        raise _first_fault(numbers, rows) from None
    if features.shape[1] > MOST_FEATURES or not np.isfinite(features.data).all():
        raise _first_fault(numbers, rows)
    cells, lines = np.array(labels, dtype=object), np.array(numbers)
    if label_kind is LabelKind.BINARY:
        return features, _binary_labels(cells, lines, remarks)
    kept = _labelled_rows(cells, lines, options, remarks)
    decimal = options.decimal or _decimal_mark(text, labels)
    values = numeric_labels(cells[kept], decimal, "column 1", lines[kept], "line")
    remark_on_numbers(values, "column 1", lines[kept], "line", remarks)
    features = features[kept]
    _warn_of_bare_labels(features, lines[kept], remarks)
    return features, values


def _binary_labels(cells: np.ndarray, lines: np.ndarray, remarks: Remarks) -> Floats:
    codes, names = classes_of(cells)
    if len(names) != 2:
        found = describe(codes, names, lines, "line")
        raise InputError(
            f"the labels have {found}, and logistic regression needs exactly two."
            + regression_hint(names)
        )
    values, note = signs(codes, names)
    remarks.notes.append(f"Labels: {note}.")
    return values


def _labelled_rows(
    cells: np.ndarray, lines: np.ndarray, options: Options, remarks: Remarks
) -> np.ndarray:
    """A mask of the rows that have a label. The others are an error, unless they may be dropped."""
    missing = np.array([cell.lower() in MISSING for cell in cells], dtype=bool)
    if missing.all():
        raise InputError("no line has a label. Start each line with the number to predict.")
    if missing.any():
        found = (
            f"the label is missing in {counted(missing.sum(), 'row')}, "
            f"first on line {lines[np.argmax(missing)]}"
        )
        if options.missing != "drop":
            raise InputError(f"{found}. Fill them in, or set `missing: drop` in task.")
        remarks.notes.append(f"Rows are dropped where {found}.")
    return ~missing


def _decimal_mark(text: str, labels: list[str]) -> str:
    """The labels' decimal mark. The features must agree, since 1,2 can also list two classes."""
    if not any("," in label for label in labels):
        return "."
    values = re.findall(r"\d:(\S+)", re.sub("#.*", "", text))
    return decimal_mark(dict.fromkeys(labels + values), delimiter=" ")


def _warn_of_bare_labels(features: sparse.csr_array, lines: np.ndarray, remarks: Remarks) -> None:
    """A number alone on a line is a valid sample, but it may be a title or a count of rows."""
    bare = np.diff(features.indptr) == 0
    if bare.any():
        remarks.warnings.append(
            f"There is a label and no feature in {counted(bare.sum(), 'row')}, first on line "
            f"{lines[np.argmax(bare)]}. Each counts as a sample whose features are all 0. "
            "Delete any that is not a sample."
        )


def _parse(rows: list[str]) -> sparse.csr_array:
    return sparse.csr_array(load_svmlight_file(io.BytesIO("\n".join(rows).encode()))[0])


def _first_fault(numbers: list[int], rows: list[str]) -> InputError:
    """scikit-learn's reader is quick, but does not say where it stopped."""
    for number, row in zip(numbers, rows, strict=True):
        previous = -1
        for pair in row.split()[1:]:
            if pair.startswith("qid:"):
                continue
            place = f"line {number} has {shorten(pair)!r}"
            try:
                before, after = pair.split(":")
                index, value = int(before), float(after)
            except ValueError:
                return InputError(f"{place}, where an index:value pair of numbers belongs.")
            if not np.isfinite(value):
                return InputError(f"{place}, a missing value. Give a number, or delete the pair.")
            if index <= previous:
                return InputError(f"{place}, but indices must rise along a line. Sort them.")
            if index >= MOST_FEATURES:
                return InputError(f"{place}, past the limit of {MOST_FEATURES:,} features.")
            previous = index
    return InputError("it is not valid LIBSVM data. Each line is a label and index:value pairs.")
