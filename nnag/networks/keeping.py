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
def undone_on_error(replica: Replica) -> Iterator[None]:
    """Restore the model's own state if this raises, so that a repeated batch counts once."""
    buffers = [(buffer, buffer.clone()) for buffer in replica.layers.buffers()]
    attributes = [(layer, dict(vars(layer))) for layer in replica.layers.modules()]
    generators = replica.generator_states()
    try:
        yield
    except Exception:
        for buffer, value in buffers:
            if buffer.shape == value.shape:
                buffer.detach().copy_(value)
        for layer, values in attributes:
            vars(layer).update(values)
            for name in vars(layer).keys() - values.keys():
                del vars(layer)[name]
        replica.set_generator_states(generators)
        raise


def _is_number(value: object) -> bool:
    return type(value) in (int, float)
