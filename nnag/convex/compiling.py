"""Compile a function that inlines code from other files, and cache it safely."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from numba import njit

from nnag.convex.loss import Loss

T = TypeVar("T")
_FOLDER = Path(__file__).parent


def compiled(
    function: Callable[..., T], loss: type[Loss] | None = None, *choices: int, cache: bool
) -> Callable[..., T]:
    """A function that has been written for this loss and these choices. It compiles on first use.

    Numba names compiled code after the function, and sees no edit outside the function's file. A
    name of its own keeps it from getting another loss's code, or its own from before an edit.
    """
    files, names = sorted(_FOLDER.glob("*.py")), [function.__name__]
    if loss:
        files.append(Path(inspect.getfile(loss.derivative)))
        names.append(loss.__name__)
    version = hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:8]
    function.__qualname__ = "_".join([*names, *map(str, choices), version])
    return njit(cache=cache, nogil=True, error_model="numpy")(function)
