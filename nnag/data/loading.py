"""Load a data file for a convex task. The format comes from its content, not its name."""

import bz2
import gzip
import hashlib
import lzma
import zipfile
import zlib
from collections.abc import Callable
from io import BufferedIOBase
from pathlib import Path

import numpy as np
from scipy import sparse

from nnag.arrays import Floats, Matrix
from nnag.data.binary import read_npz, read_parquet
from nnag.data.delimited import read_delimited
from nnag.data.libsvm import looks_like_libsvm, read_libsvm
from nnag.data.options import MOST_BYTES, MOST_FEATURES, Dataset, LabelKind, Options, Remarks
from nnag.data.table import encode
from nnag.data.text import decode
from nnag.errors import InputError

_OPENERS: dict[bytes, Callable[..., BufferedIOBase]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_DAMAGE = (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_DENSE_FROM = 0.25  # the share of entries from which BLAS beats a sparse product
_BADLY_SCALED = 100


def load_dataset(path: Path, options: Options, label_kind: LabelKind = LabelKind.BINARY) -> Dataset:
    """Read features and labels from a CSV, TSV, LIBSVM, Parquet or .npz file, compressed or not.

    A file that cannot be used raises an InputError that names the cause and the fix.
    """
    if not path.is_file():
        raise InputError(
            f"There is no data file at {path}. task.data is relative to the sweep file."
        )
    remarks = Remarks()
    try:
        features, labels, origins = _read(path, options, label_kind, remarks)
    except InputError as error:
        raise InputError("\n".join([f"{path.name}: {error}", *remarks.warnings])) from None
    features.eliminate_zeros()
    digest = hashlib.sha256(labels.tobytes())
    for part in (features.indptr, features.indices, features.data):
        digest.update(part.astype(float).tobytes())

    if features.nnz >= _DENSE_FROM * np.prod(features.shape, dtype=float):
        features = features.toarray()
    if options.standardize:
        features = _standardized(features, remarks)
    else:
        _warn_of_scales(features, origins, remarks)
    if options.intercept:
        stack = sparse.hstack if sparse.issparse(features) else np.hstack
        features = stack([features, np.ones((len(labels), 1))])
    return Dataset(features, labels, remarks, digest.hexdigest())


def _read(
    path: Path, options: Options, label_kind: LabelKind, remarks: Remarks
) -> tuple[sparse.csr_array, Floats, list[str] | None]:
    try:
        data = _unpacked(path)
        table = None
        if data.startswith(b"PAR1"):
            table = read_parquet(data, options)
        elif data.startswith(b"PK\x03\x04"):
            table = read_npz(data, options)
    except InputError:
        raise
    except _DAMAGE as error:
        raise InputError(f"it cannot be read ({error}). Copy or save it again.") from None
    if table is None:
        text = decode(data)
        if not options.delimiter and looks_like_libsvm(text):
            return *read_libsvm(text, options, label_kind, remarks), None
        table = read_delimited(text, options, label_kind, remarks)
    features, labels, origins = encode(table, options, label_kind, remarks)
    if features.shape[1] > MOST_FEATURES:
        raise InputError(f"it has over {MOST_FEATURES:,} features. Ignore some text columns.")
    return features, labels, origins


def _unpacked(path: Path) -> bytes:
    with path.open("rb") as file:
        head = file.read(8)
    opener = next((each for magic, each in _OPENERS.items() if head.startswith(magic)), open)
    if path.stat().st_size <= MOST_BYTES:
        with opener(path, "rb") as file:
            data = file.read(MOST_BYTES + 1)
        if len(data) <= MOST_BYTES:
            return data
    raise InputError(f"it is over the limit of {MOST_BYTES >> 30} GB. Use a sample of the rows.")


def _standardized(features: Matrix, remarks: Remarks) -> Matrix:
    from sklearn.preprocessing import StandardScaler

    if not sparse.issparse(features):
        return StandardScaler().fit_transform(features)
    remarks.notes.append("The features are scaled but not centred, so that they stay sparse.")
    return sparse.csr_array(StandardScaler(with_mean=False).fit_transform(features))


def _warn_of_scales(features: Matrix, origins: list[str] | None, remarks: Remarks) -> None:
    sizes = abs(features).max(axis=0)
    sizes = sizes.toarray() if sparse.issparse(sizes) else sizes
    large, small = int(np.argmax(sizes)), int(np.argmin(np.where(sizes > 0, sizes, np.inf)))
    if sizes[large] > _BADLY_SCALED * sizes[small]:
        first, second = (
            f"column {origins[index]}" if origins else f"feature {index + 1}"
            for index in (large, small)
        )
        remarks.warnings.append(
            f"The features are badly scaled: {first} reaches {sizes[large]:.3g} and {second} only "
            f"{sizes[small]:.3g}, which slows every method. Set `standardize: true` in task."
        )
