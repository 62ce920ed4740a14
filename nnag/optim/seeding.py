"""Seed the global generators that a user's model, data or optimizer may draw from."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch


def seed_everything(seed: int) -> None:
    """Those of Python, NumPy and torch."""
    _seed_python_and_numpy(seed)
    torch.manual_seed(seed)


@contextmanager
def seeded_apart(seed: int) -> Iterator[None]:
    """Within this the host's generators start from a seed. Afterwards they go on as before."""
    python, numpy, host = random.getstate(), np.random.get_state(), torch.get_rng_state()
    _seed_python_and_numpy(seed)
    torch.default_generator.manual_seed(seed)
    try:
        yield
    finally:
        random.setstate(python)
        np.random.set_state(numpy)
        torch.set_rng_state(host)


def _seed_python_and_numpy(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)
