"""Whether one replica's code can stand for all the others', given only their weights."""

import hashlib
import io
from typing import Any

import numpy as np
import torch

from nnag.networks.isolation.generators import generator_state, is_generator
from nnag.networks.isolation.pickling import Pickler
from nnag.networks.replica import Replica
from nnag.optim.nested import leaves

_MOST_VALUES_READ = 2**16  # of one array. A larger one is mostly data, and is read here and there.


class NotStackableError(Exception):
    """The reason why these models have to be trained one by one."""


def hidden_state(replica: Replica) -> bytes:
    """Hash every value that the model and the loss can reach, beside weights and buffers.

    It differs between seeds if they have drawn anything else, and changes if a step keeps count.
    """
    digest = hashlib.sha256()
    stacked = {id(each) for each in (*replica.layers.parameters(), *replica.layers.buffers())}
    # torch keeps hooks under numbers that count up through the process, so only the hooks count.
    attributes = (each for layer in replica.layers.modules() for each in vars(layer).items())
    hooks = [each for name, each in attributes if "_hooks" in name and isinstance(each, dict)]
    numbered = set(map(id, hooks))

    class Hashing(Pickler):
        def persistent_id(self, part: object) -> int | None:
            if isinstance(part, int | float | str | np.generic):
                digest.update(repr(part).encode())
            elif is_generator(part):
                for leaf in leaves(generator_state(part)):
                    digest.update(_content(leaf) if torch.is_tensor(leaf) else repr(leaf).encode())
            elif isinstance(part, torch.Tensor | np.ndarray):
                digest.update(b"" if id(part) in stacked else _content(part))
            elif id(part) not in numbered:
                return None
            return 0

    try:
        Hashing(io.BytesIO()).dump(
            (replica.reachable(), [[*each.values()] for each in hooks if each])
        )
    except Exception as error:
        raise NotStackableError("it holds something that cannot be compared") from error
    return digest.digest()


def _content(array: Any) -> bytes:
    flat = array.reshape(-1)
    some = flat[:: len(flat) // _MOST_VALUES_READ + 1]
    if torch.is_tensor(some):
        return some.detach().cpu().contiguous().view(torch.uint8).numpy().tobytes()
    return repr(some.tolist()).encode() if some.dtype.hasobject else some.tobytes()
