"""The LIBSVM format: a label, then index:value pairs."""

import io
import re
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from nnag.arrays import Floats
from nnag.data.labels import classes_of, describe, signs
from nnag.data.options import MOST_FEATURES, Options, Remarks
from nnag.errors import InputError, shorten

_ROW = re.compile(r"\s*[^\s;:]+(\s+qid:\d+)?(\s+\d+:[^\s:;.,]*+[.,]?[^\s:;.,]*+)+\s*(#.*)?")


def looks_like_libsvm(text: str) -> bool:
    lines = [
        line for line in text[:200_000].split("\n")[:200] if len(line.split("#")[0].split()) > 1
    ]
    rows = [line for line in lines if _ROW.fullmatch(line) and line.split()[0].count(",") < 2]
    return bool(rows) and 2 * len(rows) >= len(lines)


def read_libsvm(text: str, options: Options, remarks: Remarks) -> tuple[Any, Floats]:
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
    codes, names = classes_of(np.array(labels, dtype=object))
    if len(names) != 2:
        found = describe(codes, names, np.array(numbers), "line")
        raise InputError(f"the labels have {found}, and logistic regression needs exactly two.")
    values, note = signs(codes, names)
    remarks.notes.append(f"Labels: {note}.")
    return features, values


def _parse(rows: list[str]) -> Any:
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
