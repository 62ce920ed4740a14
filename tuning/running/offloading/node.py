"""A Ray actor on another node of the cluster, which does the driver's jobs."""

from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Any

import ray
from ray.util.scheduling_strategies import NodeAffinitySchedulingStrategy
from typing_extensions import override

from tuning.running.job_folder import leave_job_folder
from tuning.running.offloading.hosts import Done, Host, Work, attempt
from tuning.running.offloading.process import sendable


def other_nodes() -> list[str]:
    """The living nodes beside the driver's own."""
    own = ray.get_runtime_context().get_node_id()
    return [node["NodeID"] for node in ray.nodes() if node["Alive"] and node["NodeID"] != own]


class NodeActor(Host):
    """It has that node's environment and none of the driver's, so `prepare` may well fail."""

    def __init__(self, prepare: Callable[[], Work], threads: int, node: str) -> None:
        super().__init__()
        self.node = node
        # It reserves no CPU: on a cluster that is full of trials, it would never get one.
        actor: Any = ray.remote(num_cpus=0)(_Actor)
        there = NodeAffinitySchedulingStrategy(node, soft=False)
        self._actor = actor.options(scheduling_strategy=there, max_concurrency=threads).remote()
        self._actor.prepare.remote(prepare).future().add_done_callback(self._on_prepared)

    @override
    def _send(self, job: object, future: Future[Any]) -> None:
        self._actor.do.remote(job).future().add_done_callback(partial(self._on_done, future))

    @override
    def _end(self) -> None:
        ray.kill(self._actor)

    def _on_prepared(self, answer: Future[bool]) -> None:
        if answer.exception() or not answer.result():
            self._lose()
        else:
            self.ready = not self.lost

    def _on_done(self, future: Future[Any], answer: Future[Done]) -> None:
        if answer.exception():
            self._lose()
        else:
            self._answer(future, answer.result())


class _Actor:
    def prepare(self, prepare: Callable[[], Work]) -> bool:
        leave_job_folder()
        try:
            self._work = prepare()
        except Exception:
            return False
        return True

    def do(self, job: object) -> Done:
        return sendable(attempt(self._work, job))
