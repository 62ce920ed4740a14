"""Run a model for a while without a trace, so that its training goes on as it would have."""

import contextlib
from collections.abc import Iterator

from nnag.networks.replica import Replica
from nnag.optim.replay import buffers_kept
from nnag.optim.seeding import GeneratorStates


@contextlib.contextmanager
def replica_kept(replica: Replica) -> Iterator[None]:
    """Restore what a forward pass may change: buffers, layers' numbers and random generators."""
    generators = replica.generator_states()
    numbers = [
        (layer, {name: value for name, value in vars(layer).items() if _is_number(value)})
        for layer in replica.layers.modules()
    ]
    with buffers_kept(replica.layers), GeneratorStates([replica.device_data.device]):
        yield
    for layer, values in numbers:
        vars(layer).update(values)
    replica.set_generator_states(generators)


@contextlib.contextmanager
def buffers_kept_on_error(replica: Replica) -> Iterator[None]:
    """Restore the buffers if this raises, so that a batch which is run again counts once."""
    kept = [(buffer, buffer.clone()) for buffer in replica.layers.buffers()]
    try:
        yield
    except Exception:
        for buffer, value in kept:
            if buffer.shape == value.shape:
                buffer.detach().copy_(value)
        raise


def _is_number(value: object) -> bool:
    return type(value) in (int, float)
