"""Parquet and .npz files to a table."""

import io
import zipfile

import numpy as np
import pandas as pd
from pyarrow import parquet

from nnag.data.options import MOST_BYTES
from nnag.data.table import Table
from nnag.errors import InputError

_FEATURE_KEYS = ("x", "features", "data", "x_train", "arr_0")
_LABEL_KEYS = ("y", "labels", "label", "target", "y_train", "arr_1")


def read_parquet(data: bytes) -> Table:
    file = parquet.ParquetFile(io.BytesIO(data))
    _check_size(file.metadata.num_rows * file.metadata.num_columns * 8)
    frame = file.read().to_pandas()
    columns = [_column(frame.iloc[:, index]) for index in range(frame.shape[1])]
    return Table(columns, [str(name).strip() for name in frame], _row_numbers(len(frame)), "row")


def read_npz(data: bytes, label: str | int | None) -> Table:
    """An array of features and one of labels, which become the last column."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "[Content_Types].xml" in archive.namelist():
            raise InputError("it is a spreadsheet. Save the sheet as CSV.")
        _check_size(sum(member.file_size for member in archive.infolist()))
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        keys = {key.casefold(): key for key in file}
        features = next((keys[key] for key in _FEATURE_KEYS if key in keys), None)
        wanted = _LABEL_KEYS if label is None else (str(label).casefold(),)
        labels = next((keys[key] for key in wanted if key in keys), None)
        if features is None or labels is None:
            raise InputError(
                f"it holds {', '.join(file) or 'nothing'}. "
                "Save the features as X and the labels as y: numpy.savez(file, X=…, y=…)."
            )
        x, y = file[features], file[labels]
    if x.ndim != 2 or y.size != len(x):
        raise InputError(
            f"{features} has the shape {x.shape} and {labels} {y.shape}. "
            "They must be (samples, features) and (samples,)."
        )
    columns = [_column(pd.Series(column)) for column in (*x.T, y.ravel())]
    names = [*(str(number + 1) for number in range(x.shape[1])), labels]
    return Table(columns, names, _row_numbers(len(x)), "row")


def _column(values: pd.Series) -> np.ndarray:
    if values.dtype.kind in "biuf":
        return values.to_numpy(float, na_value=np.nan)
    return values.astype("string").fillna("").str.strip().to_numpy(object)


def _row_numbers(count: int) -> np.ndarray:
    if not count:
        raise InputError("it has no rows.")
    return np.arange(1, count + 1)


def _check_size(size: int) -> None:
    if size > 2 * MOST_BYTES:
        raise InputError(
            f"its values take over {2 * MOST_BYTES >> 30} GB. Use a sample of the rows."
        )
