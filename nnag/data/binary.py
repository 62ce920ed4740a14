"""Read Parquet and .npz files into a table."""

import io
import zipfile
from collections.abc import Sized
from typing import IO

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.lib import format as npy
from pyarrow import parquet

from nnag.data.options import MOST_CELLS, Options, Remarks
from nnag.data.table import Cells, Places, Table, check_columns, check_shape
from nnag.errors import InputError, listed

_FEATURE_KEYS = ("x", "features", "data", "x_train", "arr_0")
_LABEL_KEYS = ("y", "labels", "label", "target", "y_train", "arr_1")


def read_parquet(data: bytes, options: Options, remarks: Remarks) -> Table:
    """Read the columns of a Parquet file, each of which must hold single values."""
    file = parquet.ParquetFile(pa.py_buffer(data))
    rows, schema = file.metadata.num_rows, file.schema_arrow
    check_shape(rows, len(schema))
    check_columns(len(schema))
    # pandas stores its index as columns, or else as a range that may have a name.
    metadata = schema.pandas_metadata or {"index_columns": [], "columns": []}
    stored = metadata["index_columns"]
    index = [each if isinstance(each, str) else each["name"] for each in stored]
    if named := [str(name) for name in index if name and not str(name).startswith("__index_")]:
        remarks.warnings.append(
            f"{listed(named)} is the index of the pandas frame, and is left out. "
            "To use it, save the frame after reset_index()."
        )
    columns = [
        column
        for column, name in zip(file.read().columns, schema.names, strict=True)
        if name not in stored
    ]
    fields = [field for field in schema if field.name not in stored]
    table = _table([np.empty(0)] * len(fields), [field.name.strip() for field in fields], rows)
    unread = {table.find("ignore", each) for each in options.ignore}
    wanted = [number for number in range(len(fields)) if number not in unread]
    label = wanted[-1:] if options.label is None else [table.find("label", options.label)]
    types = {each["name"]: str(each["numpy_type"]) for each in metadata["columns"]}
    for number in sorted({*wanted, *label}):
        name = fields[number].name
        if not fields[number].type.num_fields:
            table.columns[number] = _cells(columns[number], types.get(name, ""))
            columns[number] = None  # to free its memory
        elif number in label:
            raise InputError(
                f"the label column {name} holds lists or records. "
                "Give it one value in each row, or name another column with task.label."
            )
        else:
            raise InputError(
                f"column {name} holds lists or records. Give each value a column of its own, "
                f"or set `ignore: [{name}]`."
            )
    return table


def read_npz(data: bytes, options: Options) -> Table:
    """Read an array of features and one of labels, which become the last column."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > 8 * MOST_CELLS:
            raise InputError(
                f"its values take over {MOST_CELLS >> 27} GB. Use a sample of the rows."
            )
        stored = [name.removesuffix(".npy") for name in archive.namelist()]
        keys = {key.casefold(): key for key in stored}
        features = next((keys[key] for key in _FEATURE_KEYS if key in keys), None)
        wanted = _LABEL_KEYS if options.label is None else (str(options.label).casefold(),)
        labels = next((keys[key] for key in wanted if key in keys), None)
        if "indptr" in keys:
            raise InputError(
                "it is a SciPy sparse matrix. Save it with its labels as LIBSVM: "
                "sklearn.datasets.dump_svmlight_file(X, y, file)."
            )
        if features is None or labels is None:
            raise InputError(
                f"it holds {listed(stored)}. "
                "Save the features as X and the labels as y: numpy.savez(file, X=…, y=…)."
            )
        x = _array(archive, features, "float")
        y = _array(archive, labels, "str")
    if x.ndim != 2 or y.size != len(x):
        raise InputError(
            f"{features} has the shape {x.shape} and {labels} {y.shape}. "
            "They must be (samples, features) and (samples,)."
        )
    check_shape(*x.shape)
    if x.dtype.kind in "biuf" and x.dtype != float:
        x = x.astype(float, order="F")  # at once, since a million small arrays waste memory
    columns = [
        column.astype(float, copy=False) if column.dtype.kind in "biuf" else _text(column)
        for column in (*x.T, y.ravel())
    ]
    return _table(columns, [*(str(number + 1) for number in range(x.shape[1])), labels], len(x))


def _array(archive: zipfile.ZipFile, key: str, usual_type: str) -> np.ndarray:
    if _declared_type(archive, key).hasobject:
        raise InputError(
            f"{key} holds Python objects, and reading those could run code. Save it as strings "
            f"or numbers: {key}.astype({usual_type})."
        )
    with _member(archive, key) as member:
        return npy.read_array(member, allow_pickle=False)


def _declared_type(archive: zipfile.ZipFile, key: str) -> np.dtype:
    """Read an array's type from its header alone."""
    with _member(archive, key) as member:
        major, _ = npy.read_magic(member)
        # Version 3 differs from 2 only in the encoding of a record's field names.
        read_header = npy.read_array_header_1_0 if major == 1 else npy.read_array_header_2_0
        return read_header(member)[2]


def _member(archive: zipfile.ZipFile, key: str) -> IO[bytes]:
    return archive.open(key if key in archive.namelist() else f"{key}.npy")


def _cells(column: pa.ChunkedArray, pandas_type: str) -> Cells:
    kind = column.type
    if pa.types.is_string(kind) or pa.types.is_large_string(kind):
        return column.cast(pa.string()).fill_null("")
    if pandas_type.startswith("period"):  # stored as whole numbers
        ordinals = [np.iinfo(np.int64).min if each is None else each for each in column.to_pylist()]
        return _text(pd.arrays.PeriodArray(np.array(ordinals), dtype=pandas_type))
    # True, false and null are three categories, unless pandas says otherwise.
    is_flag = pa.types.is_boolean(kind) and (pandas_type == "boolean" or not column.null_count)
    if pa.types.is_integer(kind) or pa.types.is_floating(kind) or is_flag:
        return np.asarray(column.cast(pa.float64(), safe=False))
    return _text(column.to_pandas())


def _text(values: Sized) -> Cells:
    """Turn dates and all else into text, as pandas prints them."""
    return pa.array(pd.Series(values).astype("string").fillna("").tolist(), pa.string())


def _table(columns: list[Cells], names: list[str], rows: int) -> Table:
    if not rows:
        raise InputError("it has no rows.")
    return Table(columns, names, Places(np.arange(1, rows + 1, dtype=np.int32), "row"))
