"""Any two label values to −1 and +1."""

import numpy as np
import pandas as pd

from nnag.arrays import Floats


def classes_of(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Each cell's class number, and the classes' names in order. 1, +1 and 1.0 are one class."""
    codes, values = pd.factorize(cells, use_na_sentinel=False)
    words = np.array([str(value).replace("−", "-") for value in values], dtype=object)
    try:
        keys = np.array([float(word.replace(",", ".")) for word in words])
    except ValueError:
        keys = np.array([word.casefold() for word in words]) if len(words) > 2 else words
    _, first, merged = np.unique(keys, return_index=True, return_inverse=True)
    return merged[codes], [word.removesuffix(".0") for word in words[first]]


def signs(codes: np.ndarray, names: list[str]) -> tuple[Floats, str]:
    """The labels of a two-valued column, and a note that says which is which."""
    negative, positive = np.bincount(codes)
    note = f"{names[0]!r} is negative ({negative:,} rows) and {names[1]!r} positive ({positive:,})"
    return 2.0 * codes - 1, note


def describe(codes: np.ndarray, names: list[str], places: np.ndarray, unit: str) -> str:
    """For a column without two values. A few values are listed, with the rarest one's place."""
    if len(names) == 1:
        return f"only the value {names[0]!r}"
    if len(names) > 5:
        return f"{len(names):,} different values"
    rarest = np.bincount(codes).argmin()
    place = places[np.argmax(codes == rarest)]
    return f"{len(names)} values ({', '.join(names)}; {names[rarest]!r} is on {unit} {place})"
