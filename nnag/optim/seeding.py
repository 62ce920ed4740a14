"""Seed, save and restore the global generators that a user's model, data or optimizer may use.

Importing this does not load torch, which a convex sweep does without.
"""

import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from torch import device as Device


class GeneratorStates:
    """The global generators' states at one moment. As a context, it restores them at the end.

    It holds Python's, NumPy's and, if torch is loaded, those of the host and of the GPUs among
    `devices`. NumPy's can be left out, since it takes longer than the others together.
    """

    def __init__(self, devices: "Iterable[Device | str]" = (), *, numpy: bool = True) -> None:
        self._python = random.getstate()
        self.numpy = numpy_state() if numpy else None
        self._host = None
        self._gpus = {}
        if torch := sys.modules.get("torch"):
            self._host = torch.get_rng_state()
            gpus = (device for device in map(torch.device, devices) if device.type == "cuda")
            self._gpus = {gpu: torch.cuda.get_rng_state(gpu) for gpu in gpus}

    def __enter__(self) -> "GeneratorStates":
        return self

    def __exit__(self, *error: object) -> None:
        self.restore()

    def restore(self) -> None:
        """Put the generators back in these states."""
        random.setstate(self._python)
        if self.numpy is not None:
            np.random.set_state(self.numpy)
        if self._host is not None:
            torch = sys.modules["torch"]
            torch.set_rng_state(self._host)
            for gpu, state in self._gpus.items():
                torch.cuda.set_rng_state(state, gpu)

    def state_dict(self) -> dict[str, Any]:
        """Return the states in numbers and tensors, for a checkpoint."""
        gpus = list(self._gpus.values())
        return {"python": self._python, "numpy": self.numpy, "host": self._host, "gpus": gpus}

    @classmethod
    def from_state_dict(
        cls, saved: dict[str, Any], devices: "Iterable[Device | str]" = ()
    ) -> "GeneratorStates":
        """Read what `state_dict` gave. A GPU that it knows nothing of keeps its present state."""
        states = cls(devices, numpy=False)
        states._python, states.numpy, states._host = saved["python"], saved["numpy"], saved["host"]
        states._gpus.update(zip(list(states._gpus), saved["gpus"], strict=False))
        return states

    def same_as(self, other: "GeneratorStates") -> bool:
        """Tell whether nothing has been drawn between the two moments."""
        if self._python != other._python or self.numpy != other.numpy:
            return False
        ours = [self._host, *self._gpus.values()]
        theirs = [other._host, *other._gpus.values()]
        return all(map(np.array_equal, ours, theirs))


def numpy_state() -> Any:
    """Return NumPy's state with lists for arrays, which compare plainly and are set faster."""
    state: Any = np.random.get_state(legacy=False)
    for name, value in state["state"].items():
        if isinstance(value, np.ndarray):
            state["state"][name] = value.tolist()
    return state


def seed_everything(seed: int) -> None:
    """Seed the generators of Python, NumPy and torch, on every device."""
    import torch

    _seed_python_and_numpy(seed)
    if torch.accelerator.is_available():
        torch.manual_seed(seed)
    else:  # which spares a millisecond of notes for devices that will never start
        torch.default_generator.manual_seed(seed)


@contextmanager
def seeded_apart(seed: int) -> Iterator[None]:
    """Start the host's generators from a seed, and let them go on as before afterwards."""
    import torch

    with GeneratorStates():
        _seed_python_and_numpy(seed)
        torch.default_generator.manual_seed(seed)
        yield


@contextmanager
def random_state_kept() -> Iterator[None]:
    """Leave a caller's generators as they were, without importing torch or starting CUDA."""
    torch = sys.modules.get("torch")
    seed = torch.initial_seed() if torch else None
    gpus = torch.cuda.device_count() if torch and torch.cuda.is_initialized() else 0
    with GeneratorStates(f"cuda:{index}" for index in range(gpus)):
        try:
            yield
        finally:
            if torch:
                torch.manual_seed(seed)  # for devices that have not started, and have no state yet
            elif "torch" in sys.modules:
                sys.modules["torch"].seed()  # as unseeded as the caller would have found it


def _seed_python_and_numpy(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed % 2**32)
