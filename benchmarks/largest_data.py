"""Data at each stated limit, for `limits`. Files repeat a block of random rows, to save time."""

import io
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

from nnag.data.options import MOST_BYTES, MOST_CELLS, MOST_COLUMNS, MOST_FEATURES, MOST_ROWS
from nnag.data.workbook import MOST_WORKBOOK_BYTES
from tuning.sweepfile.kinds import MOST_SYNTHETIC_VALUES


def _sweep(task: str) -> str:
    return f"task: {{{task}}}\nbudget: {{passes: 5}}\nmethods: [sgd]\n"


def _synthetic(features: int, _: Path, kind: str = "logistic") -> str:
    samples = MOST_SYNTHETIC_VALUES // features
    return _sweep(f"kind: {kind}, samples: {samples}, features: {features}")


def _repeated(lines: list[str], folder: Path, most_rows: int = MOST_ROWS, keys: str = "") -> str:
    block = "".join(f"{line}\n" for line in lines).encode()
    with (folder / "data").open("wb") as file:
        for _ in range(min(MOST_BYTES // len(block), most_rows // len(lines))):
            file.write(block)
    return _sweep(f"kind: logistic, data: data{keys}")


def _csv(values: list[str], features: int, folder: Path, keys: str = "") -> str:
    rng, most_rows = np.random.default_rng(0), min(MOST_ROWS, MOST_CELLS // (features + 1))
    rows = range(min(most_rows, 5000))
    lines = [",".join([*rng.choice(values, features).tolist(), str(row % 2)]) for row in rows]
    return _repeated(lines, folder, most_rows, f", header: false{keys}")


def _libsvm(entries: int, features: int, folder: Path) -> str:
    rng = np.random.default_rng(0)
    rows = [np.sort(rng.choice(features, entries, replace=False)) + 1 for _ in range(5000)]
    rows[0][-1] = features
    pairs = [" ".join(f"{index}:{rng.integers(1, 10)}" for index in row) for row in rows]
    return _repeated([f"{number % 2} {row}" for number, row in enumerate(pairs)], folder)


def _binary(suffix: str, columns: int, folder: Path) -> str:
    import pandas as pd

    values = np.random.default_rng(0).integers(
        2, size=(MOST_CELLS // columns, columns), dtype=np.int8
    )
    if suffix == "npz":
        np.savez(folder / "data.npz", X=values[:, 1:], y=values[:, 0])
    else:
        pd.DataFrame(values).add_prefix("f").to_parquet(folder / "data.parquet")
    return _sweep(f"kind: logistic, data: data.{suffix}")


def _workbook(folder: Path) -> str:
    """openpyxl writes an empty one, and its sheet is then filled directly, which is far quicker."""
    import openpyxl

    openpyxl.Workbook().save(empty := io.BytesIO())
    values = np.random.default_rng(0).integers(2, size=(1000, 50))
    rows = ("".join(f'<c t="n"><v>{value}</v></c>' for value in row) for row in values)
    block = "".join(f"<row>{row}</row>" for row in rows).encode()
    sheet = b"<sheetData>" + block * (MOST_WORKBOOK_BYTES // len(block) - 1)
    with zipfile.ZipFile(empty) as source, zipfile.ZipFile(folder / "data", "w") as target:
        for name in source.namelist():
            target.writestr(name, source.read(name).replace(b"<sheetData>", sheet))
    return _sweep("kind: logistic, data: data, header: false")


_DIGITS = list("123456789")
_DECIMALS = [f"{value:.6f}" for value in np.random.default_rng(0).standard_normal(1000)]
CASES: dict[str, Callable[[Path], str]] = {
    "synthetic data of 100,000,000 × 1": partial(_synthetic, 1),
    "synthetic data of 10,000,000 × 10": partial(_synthetic, 10),
    "synthetic data of 10,000 × 10,000": partial(_synthetic, 10_000),
    "synthetic data of 2 × 50,000,000": partial(_synthetic, 50_000_000),
    "least squares of 100,000,000 × 1": partial(_synthetic, 1, kind="least-squares"),
    "least squares of 10,000 × 10,000": partial(_synthetic, 10_000, kind="least-squares"),
    "a CSV of 1 GB": partial(_csv, _DECIMALS, 50),
    "a CSV of the most cells, standardized": partial(
        _csv, _DIGITS, 63, keys=", standardize: true, intercept: true"
    ),
    "a CSV of the most cells, all text": partial(_csv, list("abcde"), 15),
    "a CSV of the most rows": partial(_csv, _DIGITS, 4),
    "a CSV of the most columns": partial(_csv, _DIGITS, MOST_COLUMNS - 1),
    "LIBSVM of 1 GB and the most features": partial(_libsvm, 70, MOST_FEATURES),
    "LIBSVM of 1 GB and the most entries": partial(_libsvm, 9, 9),
    "Parquet of the most cells": partial(_binary, "parquet", 64),
    ".npz of the most cells": partial(_binary, "npz", 64),
    ".npz of the most features": partial(_binary, "npz", MOST_FEATURES + 1),
    "a workbook of 256 MB": _workbook,
}
