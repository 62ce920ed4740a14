"""How the processes of a user's loader are started."""

import multiprocessing
from collections.abc import Callable, Sequence
from multiprocessing.context import BaseContext, SpawnContext, SpawnProcess
from typing import Any

from torch.utils.data import DataLoader

from nnag.networks.isolation.freezing import Frozen

FORK = multiprocessing.get_context("fork")


def context_for(loader: DataLoader, device: str) -> BaseContext:
    """Fork, which is quickest, unless a loader on a GPU asks for another way.

    CUDA cannot be used in a forked process, so such a loader may have its reason.
    """
    asked = loader.multiprocessing_context
    if device.startswith("cuda") and asked and asked.get_start_method() != "fork":
        return _SpawnByValue()
    return FORK


class _SpawnByValue(SpawnContext):
    """Spawns processes that get the user's classes whole, since they could not import them."""

    def Process(self, target: Callable[..., None], args: Sequence[Any]) -> SpawnProcess:  # type: ignore[override]
        """Return a loader's worker. Its queues and events can only travel in the usual way."""
        channels = {
            place: each
            for place, each in enumerate(args)
            if type(each).__module__.startswith("multiprocessing.")
        }
        others = [None if place in channels else each for place, each in enumerate(args)]
        return SpawnProcess(target=_work, args=(target, Frozen(others, "the loader"), channels))


def _work(target: Callable[..., None], others: Frozen[list[Any]], channels: dict[int, Any]) -> None:
    copy = others.copy()
    with copy.active():
        target(*(channels.get(place, each) for place, each in enumerate(copy.value)))
