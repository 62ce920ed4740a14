"""Undo what evaluating a loss changes, so that the next evaluation starts from the same place."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import torch

from nnag.optim.batches import tensors_in
from nnag.optim.internals import count_changes
from nnag.optim.seeding import GeneratorStates, numpy_state


@contextmanager
def buffers_kept(model: torch.nn.Module) -> Iterator[None]:
    """Restore running statistics at the end. A cache that appears or grows is left so."""
    kept = {name: buffer.clone() for name, buffer in model.named_buffers()}
    try:
        yield
    finally:
        for name, buffer in model.named_buffers() if kept else ():
            if name in kept and kept[name].shape == buffer.shape:
                buffer.detach().copy_(kept[name])


@contextmanager
def batch_kept(batch: object) -> Iterator[None]:
    """Restore a batch's tensors at the end, in case the model changes its input in place."""
    tensors = [tensor.detach() for tensor in tensors_in(batch) if not tensor.is_inference()]
    kept = [(tensor, count_changes(tensor), tensor.clone()) for tensor in tensors]
    try:
        yield
    finally:
        for tensor, changes, value in kept:
            if count_changes(tensor) != changes:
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
        before = numpy_state()
        yield
        self._numpy_moves = numpy_state() != before
        self._watch_next = True

    @contextmanager
    def rewound(self, parameters: Iterable[torch.Tensor]) -> Iterator[None]:
        """Rewind the generators at the end, so that whatever is drawn inside is drawn again."""
        gpus = {parameter.device for parameter in parameters if parameter.is_cuda}
        # cuDNN's LSTM and GRU draw their dropout from a state of their own, which is seeded anew
        # only once the generator has been set. So it is set before both evaluations. That is done
        # on the host, and only such a layer then waits for the device.
        for gpu in gpus:
            torch.cuda.set_rng_state(torch.cuda.get_rng_state(gpu), gpu)
        with GeneratorStates(gpus, numpy=self._numpy_moves or self._watch_next) as before:
            yield
            if self._watch_next:
                self._numpy_moves = self._numpy_moves or numpy_state() != before.numpy
                self._watch_next = False
