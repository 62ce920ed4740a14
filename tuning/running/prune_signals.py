"""Tell the workers which trials of their packs are no longer wanted.

A Ray task cannot be sent anything once it runs. So the driver leaves word with a small actor, and a
worker asks there at each mark. Word that gets lost only wastes work.
"""

from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy

_ANSWER_SECONDS = 1.0


class PruneSignals:
    """Made by the driver, and sent along with each pack of several trials."""

    def __init__(self) -> None:
        self._board = start_actor_here(_Board)

    def withdraw(self, number: int) -> None:
        """On the driver. It does not wait."""
        self._board.add.remote(number)

    def withdrawn(self, numbers: list[int]) -> set[int]:
        """On a worker: those of these trials that it may stop."""
        try:
            return ray.get(self._board.among.remote(numbers), timeout=_ANSWER_SECONDS)
        except ray.exceptions.RayError:
            return set()

    def close(self) -> None:
        """On the driver."""
        ray.kill(self._board)


def start_actor_here(kind: type) -> Any:
    """Start an actor that takes no resources, on the driver's node so that it lives as long."""
    here = NodeAffinitySchedulingStrategy(ray.get_runtime_context().get_node_id(), soft=True)
    actor: Any = ray.remote(num_cpus=0)(kind)
    return actor.options(scheduling_strategy=here).remote()


class _Board:
    def __init__(self) -> None:
        self._numbers: set[int] = set()

    def add(self, number: int) -> None:
        self._numbers.add(number)

    def among(self, numbers: list[int]) -> set[int]:
        return self._numbers.intersection(numbers)
