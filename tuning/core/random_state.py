"""Leave a caller's global random generators as they were."""

import contextlib
import random
import sys
from collections.abc import Iterator

import numpy as np


@contextlib.contextmanager
def random_state_kept() -> Iterator[None]:
    """Those of Python, NumPy and torch. Planning a sweep seeds them, for the user's code."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    try:
        with _torch_state_kept():
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


@contextlib.contextmanager
def _torch_state_kept() -> Iterator[None]:
    """Without importing torch or starting CUDA, which a convex sweep does not need."""
    torch = sys.modules.get("torch")
    if torch is None:
        try:
            yield
        finally:
            if torch := sys.modules.get("torch"):
                torch.seed()  # as unseeded as the caller would have found it
        return
    seed = torch.initial_seed()
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else []
    with torch.random.fork_rng(gpus):
        try:
            yield
        finally:
            torch.manual_seed(seed)  # for devices that have not started, and so have no state yet
