"""Undo what evaluating a loss changes, so that the next evaluation starts from the same place."""

import random
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from nnag.optim.batches import tensors_in


@contextmanager
def buffers_kept(model: torch.nn.Module) -> Iterator[None]:
    """Running statistics end as they began. A cache that appears or grows is left so."""
    kept = {name: buffer.clone() for name, buffer in model.named_buffers()}
    try:
        yield
    finally:
        for name, buffer in model.named_buffers() if kept else ():
            if name in kept and kept[name].shape == buffer.shape:
                buffer.detach().copy_(kept[name])


@contextmanager
def batch_kept(batch: object) -> Iterator[None]:
    """The batch's tensors end as they began, even if the model changes its input in place."""
    tensors = [each.detach() for each in tensors_in(batch) if not each.is_inference()]
    kept = [(each, each._version, each.clone()) for each in tensors]
    try:
        yield
    finally:
        for tensor, version, value in kept:
            if tensor._version != version:
                tensor.copy_(value)


class Draws:
    """Rewinds the global generators of torch, Python and NumPy.

    NumPy's takes longer to rewind than the others together, and few models draw from it. So it is
    rewound only once it has been seen to move.
    """

    def __init__(self) -> None:
        self._numpy_moves = False
        self._watch_next = True

    @contextmanager
    def watched(self) -> Iterator[None]:
        """Note whether NumPy's generator moves here, or in the next use of `rewound`."""
        before = _numpy_state()
        yield
        self._numpy_moves, self._watch_next = _numpy_state() != before, True

    @contextmanager
    def rewound(self, parameters: Iterable[torch.Tensor]) -> Iterator[None]:
        """Whatever is drawn inside is drawn again afterwards."""
        python = random.getstate()
        numpy = _numpy_state() if self._numpy_moves or self._watch_next else None
        try:
            with torch.random.fork_rng({each.device for each in parameters if each.is_cuda}):
                yield
        finally:
            random.setstate(python)
            if numpy is not None:
                self._numpy_moves = self._numpy_moves or _numpy_state() != numpy
                self._watch_next = False
                np.random.set_state(numpy)


def _numpy_state() -> Any:
    """With lists for arrays, which can be compared, and which NumPy sets faster."""
    state: Any = np.random.get_state(legacy=False)
    inner = state["state"].items()
    state["state"] = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in inner}
    return state
