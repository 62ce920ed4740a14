"""The LIBSVM format: a label, then index:value pairs. scikit-learn parses it, block by block."""

import io
import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
from scipy import sparse

from nnag.arrays import Floats
from nnag.data.columns import missing_rows
from nnag.data.labels import Classes, check_numbers, class_column, label_numbers
from nnag.data.numbers import decimal_mark
from nnag.data.options import MOST_FEATURES, LabelKind, Options, Remarks
from nnag.data.table import Places, Text, check_shape
from nnag.errors import InputError, counted, shorten

_ROW = re.compile(r"\s*[^\s;:]+(\s+qid:\d+)?(\s+\d+:[^\s:;.,]*+[.,]?[^\s:;.,]*+)++\s*(#.*)?")
_BLOCK = 2**22  # bytes


def looks_like_libsvm(data: bytes) -> bool:
    """Whether at least half of the first lines are a label followed by index:value pairs."""
    head = data[:200_000].decode(errors="ignore")
    if len(data) > 200_000:  # without the pair that is cut in two
        head = head.rpartition(" ")[0]
    lines = [line for line in head.split("\n")[:200] if len(line.split("#")[0].split()) > 1]
    rows = [line for line in lines if _ROW.fullmatch(line) and line.split()[0].count(",") < 2]
    return bool(rows) and 2 * len(rows) >= len(lines)


def read_libsvm(
    data: bytes, options: Options, label_kind: LabelKind, remarks: Remarks
) -> tuple[sparse.csr_array, Floats]:
    """The features and the labels. A line that cannot be read is refused by its number."""
    if options.label is not None or options.ignore or options.categories:
        raise InputError(
            "a LIBSVM file has its label first and no named columns. "
            "Remove task.label, task.ignore and task.categories."
        )
    check_shape(data.count(b"\n"))
    features, cells, places = _parse(data, remarks)
    column = class_column(cells, options.positive)
    if label_kind is LabelKind.NUMERIC or options.positive or len(column.names) > 2:
        kept = _labelled_rows(missing_rows(column), places, options, remarks)
        if not kept.all():
            features, cells, places = features[kept], cells.filter(kept), places.among(kept)
            column = column[kept]
    if label_kind is LabelKind.BINARY:
        return features, _signs(Classes.of(column), places, options, remarks)
    decimal = options.decimal or _decimal_mark(data, column.names)
    values = label_numbers(cells, decimal, "column 1", places)
    check_numbers(values, "column 1", places, remarks)
    # A number alone on a line is a valid sample, but it may be a title or a count of rows.
    if (bare := np.diff(features.indptr) == 0).any():
        remarks.warnings.append(
            f"There is a label and no feature in {counted(bare.sum(), 'row')}, first on "
            f"{places.first(bare)}. Each counts as a sample whose features are all 0. "
            "Delete any that is not a sample."
        )
    return features, values


def _parse(data: bytes, remarks: Remarks) -> tuple[sparse.csr_array, Text, Places]:
    """The features, the labels' text, and the line of each sample."""
    from sklearn.datasets import load_svmlight_file  # slow to import

    room, entries = data.count(b":"), 0
    values, indices = np.empty(room), np.empty(room, np.int32)
    ends, labels, lines = [np.zeros(1, np.int32)], [], []
    for numbers, words, rows in _blocks(data, remarks):
        try:
            block = load_svmlight_file(io.BytesIO("\n".join(rows).encode()), zero_based=True)[0]
        except (ValueError, OverflowError):
            raise _first_fault(numbers, rows) from None
        if block.shape[1] > MOST_FEATURES + 1 or not np.isfinite(block.data).all():
            raise _first_fault(numbers, rows)
        some = slice(entries, entries + block.nnz)
        values[some], indices[some] = block.data, block.indices
        ends.append(entries + block.indptr[1:].astype(np.int32))
        labels.append(pa.array(words))
        lines.append(np.array(numbers, np.int32))
        entries = some.stop
    if not entries:
        raise InputError("it has no features. Each line needs a label and index:value pairs.")
    values, indices, starts = values[:entries], indices[:entries], np.concatenate(ends)
    if indices.min() > 0:  # the file counts from 1, as most do
        indices -= 1
    features = sparse.csr_array((values, indices, starts), (len(starts) - 1, indices.max() + 1))
    return features, pa.chunked_array(labels), Places(np.concatenate(lines), "line")


def _blocks(data: bytes, remarks: Remarks) -> Iterator[tuple[list[int], list[str], list[str]]]:
    """For some samples at a time: their lines' numbers, their labels, and rows to parse."""
    file, number, has_begun = io.BytesIO(data), 0, False
    while block := (file.read(_BLOCK) + file.readline()).decode():
        numbers, labels, rows = [], [], []
        for line in block.removesuffix("\n").split("\n"):
            number += 1
            label, pairs, *_ = [*line.partition("#")[0].split(maxsplit=1), "", ""]
            if pairs and not has_begun and not re.search(r"(^|\s)\d+:", pairs):
                remarks.notes.append(f"Line {number} is taken as a title.")
            elif label:
                has_begun = True
                numbers.append(number)
                labels.append(label)
                if not pairs.isascii():
                    pairs = " ".join(pairs.split()).replace("−", "-")
                # The format has no thousands separator, so a comma is a decimal one.
                rows.append("0 " + pairs.replace(",", "."))
        if rows:
            yield numbers, labels, rows


def _signs(classes: Classes, places: Places, options: Options, remarks: Remarks) -> Floats:
    if len(classes.names) != 2 and not options.positive:
        raise InputError(
            f"the labels have {classes.describe(places)}, and logistic regression needs exactly "
            f"two.{classes.remedy()}"
        )
    labels, note = classes.signs(options.positive)
    remarks.notes.append(f"Labels: {note}.")
    return labels


def _labelled_rows(
    missing: np.ndarray, places: Places, options: Options, remarks: Remarks
) -> np.ndarray:
    """A mask of the rows that have a label. The others are an error, unless they may be dropped."""
    if missing.all():
        raise InputError("no line has a label. Start each line with the value to predict.")
    if missing.any():
        found = (
            f"the label is missing in {counted(missing.sum(), 'row')}, "
            f"first on {places.first(missing)}"
        )
        if options.missing == "error":
            raise InputError(f"{found}. Fill them in, or set `missing: drop` in task.")
        remarks.notes.append(f"Rows are dropped where {found}.")
    return ~missing


def _decimal_mark(data: bytes, labels: Text) -> str:
    """The labels' decimal mark. The features must agree, since 1,2 can also list two classes."""
    if b"," not in data or not any("," in label for label in labels.to_pylist()):
        return "."
    head = re.sub("#.*", "", data[:_BLOCK].decode(errors="ignore"))
    return decimal_mark([labels, pa.array(re.findall(r"\d:(\S+)", head), pa.string())], " ")[0]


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
            if index > MOST_FEATURES:
                return InputError(f"{place}, past the limit of {MOST_FEATURES:,} features.")
            previous = index
    return InputError("it is not valid LIBSVM data. Each line is a label and index:value pairs.")
