"""The matrix of features. It may take gigabytes, so all work on it goes by blocks of rows."""

import hashlib

import numpy as np
from scipy import sparse

from nnag.arrays import Floats, Matrix, row_blocks
from nnag.data.columns import Categories, Column
from nnag.data.options import MOST_CELLS, Remarks
from nnag.errors import InputError

_DENSE_FROM = 0.25  # the share of entries from which BLAS beats a sparse product
_BADLY_SCALED = 100


def is_best_dense(shape: tuple[int, int], entries: int) -> bool:
    """Tell whether a matrix with this many entries that are not 0 is kept as a dense one."""
    size = shape[0] * shape[1]
    return entries >= _DENSE_FROM * size and size <= MOST_CELLS


def assemble(columns: list[Column]) -> Matrix:
    """Put the columns side by side, with a feature of 0 or 1 for each category."""
    is_text = np.array([isinstance(each, Categories) for each in columns])
    arrays = [each.codes if isinstance(each, Categories) else each for each in columns]
    widths = np.array([len(each.names) if isinstance(each, Categories) else 1 for each in columns])
    shape = len(arrays[0]), int(widths.sum())
    counts = np.where(is_text, shape[0], [np.count_nonzero(each) for each in arrays])
    is_dense = is_best_dense(shape, entries := int(counts.sum()))
    if is_dense:
        dense = np.zeros(shape)
    else:
        data, indices = np.empty(entries), np.empty(entries, np.int32)
        starts = np.zeros(shape[0] + 1, np.int32)

    for rows in row_blocks(shape[0], len(columns), least=8):
        a_column = np.dtype((float, arrays[0][rows].shape))
        values = np.fromiter((each[rows] for each in arrays), a_column, len(arrays)).T
        if is_dense and not is_text.any():
            dense[rows] = values
            continue
        places = np.cumsum(widths) - widths + np.where(is_text, values, 0).astype(np.int32)
        values[:, is_text] = 1
        if is_dense:
            np.put_along_axis(dense[rows], places, values, axis=1)
            continue
        is_set, first = values != 0, starts[rows.start]
        starts[1:][rows] = first + np.cumsum(is_set.sum(axis=1))
        some = slice(first, first + is_set.sum())
        data[some], indices[some] = values[is_set], places[is_set]
    return dense if is_dense else sparse.csr_array((data, indices, starts), shape=shape)


def digest_of(features: Matrix, labels: Floats) -> str:
    """Hash the labels and the three arrays of the CSR form, as floats. Workspaces store this."""
    digest = hashlib.sha256(labels.tobytes())
    if not isinstance(features, np.ndarray):
        for part in (features.indptr, features.indices, features.data):
            for some in row_blocks(len(part), 1):
                digest.update(part[some].astype(float).data)
        return digest.hexdigest()
    blocks = [features[rows] for rows in row_blocks(*features.shape)]
    counts = np.concatenate([[0], *(np.count_nonzero(block, axis=1) for block in blocks)])
    digest.update(np.cumsum(counts, dtype=float).data)
    for block in blocks:
        indices = np.broadcast_to(np.arange(block.shape[1], dtype=float), block.shape)
        digest.update(indices[block != 0].data)
    for block in blocks:
        digest.update(block[block != 0].data)
    return digest.hexdigest()


def standardize(features: Matrix, remarks: Remarks, centre_sparse: bool) -> tuple[Matrix, bool]:
    """Scale, and centre, mostly in place. Also tells whether a sparse column was centred."""
    from sklearn.preprocessing import StandardScaler

    scaler = StandardScaler(with_mean=not sparse.issparse(features), copy=False)
    for rows in row_blocks(features.shape[0], features.size // features.shape[0]):
        with np.errstate(over="ignore", invalid="ignore"):
            scaler.partial_fit(features[rows])
    if not np.isfinite(scaler.var_).all():
        raise InputError("Some features are too large to standardize. Rescale them.")
    if isinstance(features, np.ndarray):
        return scaler.transform(features), False

    # Centring fills a column, so it is for those that are nearly full and are not just 0 and 1.
    counts, others = np.zeros((2, features.shape[1]))
    for some in row_blocks(features.nnz, 1):
        np.add.at(counts, features.indices[some], 1.0)
        np.add.at(others, features.indices[some][features.data[some] != 1], 1.0)
        features.data[some] *= 1 / scaler.scale_[features.indices[some]]
    is_centred = (2 * counts >= features.shape[0]) & (others > 0)
    if not is_centred.any():
        remarks.notes.append("The features are scaled but not centred, so that they stay sparse.")
        return features, False
    if not centre_sparse:
        remarks.notes.append(
            "As when this sweep began, the features are scaled but not centred. To centre those "
            "that are mostly set, start a new sweep with --set name=NEW."
        )
        return features, False
    remarks.notes.append(
        "All features are scaled. Those that are mostly 0, or only 0 and 1, are not centred, "
        "so that the data stays sparse."
    )
    means = sparse.csr_array([np.where(is_centred, scaler.mean_ / scaler.scale_, 0)])
    return features - sparse.csr_array(np.ones((features.shape[0], 1))) @ means, True


def warn_of_scales(features: Matrix, origins: list[tuple[str, int]], remarks: Remarks) -> None:
    """Warn if the features differ widely in size.

    `origins` has each column's key and its number of features, if the file has columns.
    """
    if not isinstance(features, np.ndarray):
        sizes = np.zeros(features.shape[1])
        for some in row_blocks(features.nnz, 1):
            np.maximum.at(sizes, features.indices[some], abs(features.data[some]))
    else:
        sizes = np.maximum(features.max(axis=0), -features.min(axis=0))
    large, small = int(np.argmax(sizes)), int(np.argmin(np.where(sizes > 0, sizes, np.inf)))
    if sizes[large] / _BADLY_SCALED > sizes[small]:
        ends = np.cumsum([width for _, width in origins])
        first, second = (
            f"column {origins[ends.searchsorted(i, 'right')][0]}" if origins else f"feature {i + 1}"
            for i in (large, small)
        )
        remarks.warnings.append(
            f"The features are badly scaled: {first} reaches {sizes[large]:.3g} and {second} only "
            f"{sizes[small]:.3g}, which slows every method. Set `standardize: true` in task."
        )
