"""Random generators that the user's objects own, and their states as a checkpoint holds them."""

import random
from typing import Any

import numpy as np
import torch

from nnag.optim.nested import map_leaves, map_tensors


def is_generator(value: object) -> bool:
    """Tell whether a value is a generator of Python, NumPy or torch whose state can be saved."""
    kinds = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
    return isinstance(value, kinds) and not isinstance(value, random.SystemRandom)


def generator_state(generator: Any) -> object:
    """Return a generator's state in numbers, text and tensors alone."""
    if isinstance(generator, torch.Generator):
        return generator.get_state()
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        state: object = generator.get_state(legacy=False)
    else:
        state = generator.bit_generator.state
    return map_leaves(lambda x: torch.tensor(x) if isinstance(x, np.ndarray) else x, state)


def set_generator_state(generator: Any, state: Any) -> None:
    """Give a generator a state that `generator_state` has returned."""
    if isinstance(generator, torch.Generator):
        generator.set_state(state)
    elif isinstance(generator, random.Random):
        generator.setstate(state)
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(map_tensors(torch.Tensor.numpy, state))
    else:
        generator.bit_generator.state = map_tensors(torch.Tensor.numpy, state)
