"""Names for the array types that the library passes around, and a way through large ones."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
# In quotes, so that importing this module does not load SciPy.
Matrix: TypeAlias = "Floats | sparse.csr_array"

_VALUES_IN_A_BLOCK = 2**20


def row_blocks(rows: int, width: int, least: int = 1) -> list[slice]:
    """Runs of rows small enough that a temporary copy of one costs little memory."""
    size = max(_VALUES_IN_A_BLOCK // max(width, 1), least)
    return [slice(start, start + size) for start in range(0, rows, size)]
