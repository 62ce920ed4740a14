"""Parquet and .npz files to a table."""

import io
import zipfile

import numpy as np
import pandas as pd
from pyarrow import parquet

from nnag.data.numbers import decimal_mark
from nnag.data.options import MOST_BYTES, Options
from nnag.data.table import Table
from nnag.errors import InputError

_FEATURE_KEYS = ("x", "features", "data", "x_train", "arr_0")
_LABEL_KEYS = ("y", "labels", "label", "target", "y_train", "arr_1")


def read_parquet(data: bytes, options: Options) -> Table:
    """The columns of a Parquet file, each of which must hold single values."""
    file = parquet.ParquetFile(io.BytesIO(data))
    _check_size(file.metadata.num_rows * file.metadata.num_columns * 8)
    ignored = {str(name).casefold() for name in options.ignore}
    fields = [field for field in file.schema_arrow if field.name.casefold() not in ignored]
    for field in fields:
        if field.type.num_fields:
            label = fields[-1].name if options.label is None else str(options.label)
            if field.name.casefold() == label.casefold():
                raise InputError(
                    f"the label column {field.name} holds lists or records. "
                    "Give it one value in each row, or name another column with task.label."
                )
            raise InputError(
                f"column {field.name} holds lists or records. Give each value a column of its "
                f"own, or set `ignore: [{field.name}]`."
            )
    frame = file.read().to_pandas()
    columns = [_column(frame.iloc[:, index]) for index in range(frame.shape[1])]
    return _table(columns, [str(name).strip() for name in frame], len(frame), options)


def read_npz(data: bytes, options: Options) -> Table:
    """An array of features and one of labels, which become the last column."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "[Content_Types].xml" in archive.namelist():
            raise InputError("it is a spreadsheet. Save the sheet as CSV.")
        _check_size(sum(member.file_size for member in archive.infolist()))
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        keys = {key.casefold(): key for key in file}
        features = next((keys[key] for key in _FEATURE_KEYS if key in keys), None)
        wanted = _LABEL_KEYS if options.label is None else (str(options.label).casefold(),)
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
    return _table(columns, names, len(x), options)


def _column(values: pd.Series) -> np.ndarray:
    if values.dtype.kind in "biuf":
        return values.to_numpy(float, na_value=np.nan)
    return values.astype("string").fillna("").str.strip().to_numpy(object)


def _table(columns: list[np.ndarray], names: list[str], rows: int, options: Options) -> Table:
    if not rows:
        raise InputError("it has no rows.")
    text = {cell for column in columns if column.dtype == object for cell in column}
    decimal = options.decimal or decimal_mark(sorted(text), delimiter="")
    return Table(columns, names, np.arange(1, rows + 1), "row", decimal)


def _check_size(size: int) -> None:
    if size > 2 * MOST_BYTES:
        raise InputError(
            f"its values take over {2 * MOST_BYTES >> 30} GB. Use a sample of the rows."
        )
