"""Seed the global generators that a user's model or optimizer may draw from."""

import random

import numpy as np
import torch


def seed_everything(seed: int) -> None:
    """Those of Python, NumPy and torch."""
    random.seed(seed)
    np.random.seed(seed % 2**32)
    torch.manual_seed(seed)
