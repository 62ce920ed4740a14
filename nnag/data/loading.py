"""Load the data of a convex task. A file's format comes from its content, not its name."""

import lzma
import zipfile
import zlib
from pathlib import Path

import numpy as np
import pyarrow as pa
from scipy import sparse

from nnag.arrays import Floats, Matrix
from nnag.data import matrices
from nnag.data.arff import looks_like_arff, read_arff
from nnag.data.binary import read_npz, read_parquet
from nnag.data.delimited import read_delimited
from nnag.data.formats import Format, refuse_other_formats, unpack
from nnag.data.labels import Classes
from nnag.data.libsvm import looks_like_libsvm, read_libsvm
from nnag.data.options import CENTRED, MOST_CELLS, Dataset, LabelKind, Options, Remarks
from nnag.data.samples import samples_of
from nnag.data.shipped import ShippedName, read_shipped
from nnag.data.table import Table
from nnag.data.text import as_utf8
from nnag.errors import InputError, listed

_DAMAGE = (
    *(OSError, EOFError, ValueError),
    *(zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowException),
)


def load_dataset(
    path: Path,
    options: Options,
    label_kind: LabelKind = LabelKind.BINARY,
    *,
    centre_sparse: bool = True,
) -> Dataset:
    """Read a CSV, TSV, .xlsx, ARFF, LIBSVM, Parquet or .npz file, compressed or not.

    A file that cannot be used raises an InputError that names the cause and the fix. Without
    `centre_sparse`, `standardize` only scales sparse data.
    """
    if not path.is_file():
        raise InputError(
            f"There is no data file at {path}. task.data is relative to the sweep file."
        )
    _check_positive(options, label_kind)
    remarks = Remarks()
    try:
        features, labels, origins = _samples(path, options, label_kind, remarks)
    except InputError as error:
        raise InputError("\n".join([f"{path.name}: {error}", *remarks.warnings[:20]])) from None
    pa.default_memory_pool().release_unused()
    return _prepared(features, labels, origins, options, remarks, centre_sparse)


def load_shipped(name: ShippedName, options: Options, label_kind: LabelKind) -> Dataset:
    """Load one of scikit-learn's data sets, as `positive`, `standardize` and `intercept` say."""
    samples = read_shipped(name)
    if samples.classes and label_kind is LabelKind.NUMERIC:
        raise InputError(
            f"the labels of {name} are classes. Set `kind: logistic`, or `dataset: diabetes`."
        )
    if not samples.classes and label_kind is LabelKind.BINARY:
        raise InputError(f"the labels of {name} are numbers. Set `kind: least-squares`.")
    _check_positive(options, label_kind)
    if len(samples.classes) > 2 and not options.positive:
        raise InputError(
            f"{name} has {len(samples.classes)} classes ({listed(samples.classes)}). To set some "
            "against the rest, name them with task.positive."
        )
    labels, remarks = samples.labels, Remarks()
    if samples.classes:
        labels, sides = Classes(labels, samples.classes).signs(options.positive)
        remarks.notes.append(f"Labels: {sides}.")
    return _prepared(samples.features, labels, [], options, remarks, centre_sparse=True)


def _check_positive(options: Options, label_kind: LabelKind) -> None:
    if options.positive and label_kind is LabelKind.NUMERIC:
        raise InputError("task.positive is for classes. Remove it, or set `kind: logistic`.")


def _prepared(
    features: Matrix,
    labels: Floats,
    origins: list[tuple[str, int]],
    options: Options,
    remarks: Remarks,
    centre_sparse: bool,
) -> Dataset:
    """Hash the samples, and then standardize them and add the intercept, if that is asked for."""
    digest = matrices.digest_of(features, labels)
    if options.standardize:
        features, is_sparse_and_centred = matrices.standardize(features, remarks, centre_sparse)
        digest += CENTRED if is_sparse_and_centred else ""
    else:
        matrices.warn_of_scales(features, origins, remarks)
    if options.intercept:
        stack = sparse.hstack if sparse.issparse(features) else np.hstack
        features = stack([features, np.ones((len(labels), 1))])
    return Dataset(features, labels, remarks, digest)


def _samples(
    path: Path, options: Options, label_kind: LabelKind, remarks: Remarks
) -> tuple[Matrix, Floats, list[tuple[str, int]]]:
    try:
        content = _read(path, options, label_kind, remarks)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"it cannot be read ({error}). Copy or save it again.") from None
    if isinstance(content, Table):
        return samples_of(content, options, label_kind, remarks)
    features, labels = content
    features.eliminate_zeros()
    fits_twice = features.nnz <= MOST_CELLS // 2  # both forms are in memory for a moment
    is_dense = fits_twice and matrices.is_best_dense(features.shape, features.nnz)
    return features.toarray() if is_dense else features, labels, []


def _read(
    path: Path, options: Options, label_kind: LabelKind, remarks: Remarks
) -> Table | tuple[sparse.csr_array, Floats]:
    """Read a table, or from LIBSVM the features and the labels. The bytes are freed on return."""
    found, data = unpack(path)
    if found is Format.XLSX:
        from nnag.data.workbook import read_workbook  # openpyxl is slow to import

        return read_workbook(data, options, remarks)
    if options.sheet is not None:
        raise InputError("it is no .xlsx workbook, so it has no sheets. Remove task.sheet.")
    if found is Format.PARQUET:
        return read_parquet(data, options, remarks)
    if found is Format.NPZ:
        return read_npz(data, options)
    data = as_utf8(data)
    refuse_other_formats(data)  # again, for those that are text in another encoding
    if looks_like_arff(data):
        return read_arff(data, remarks)
    if not options.delimiter and looks_like_libsvm(data):
        return read_libsvm(data, options, label_kind, remarks)
    return read_delimited(data, options, label_kind, remarks)
