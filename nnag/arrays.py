"""Names for the array types that the library passes around."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
# In quotes, so that importing this module does not load SciPy.
Matrix: TypeAlias = "Floats | sparse.csr_array"
