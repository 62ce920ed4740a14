"""What a trial asks of Ray, and how many trials the cluster's nodes can run at once."""

import logging
import math
import time

import ray

from nnag.errors import InputError
from tuning.core.errors import SweepError
from tuning.planning.plan import Plan
from tuning.running.gpus import UnusableGpu
from tuning.running.internals import Canceller

log = logging.getLogger("nnag")
Resources = dict[str, float]
_WAIT_FOR_WORKERS = 600.0
_RECOUNT_SECONDS = 1.0
_BUSY_ATTEMPTS = 6
# Ray does not tell which nodes an autoscaler can start. One that has no GPUs to offer starts
# nothing until it is asked for a CPU. One that has counts the GPU node's CPUs, and starts no more.
_ASK_FOR_A_GPU_ALONE = 30.0


class ClusterCapacity:
    """Follows the cluster's nodes, and chooses between CPUs and GPUs for `gpus: auto`."""

    def __init__(self, plan: Plan, *, private: bool) -> None:
        """`private` is a cluster that no node can join."""
        self._resources = resources = plan.spec.resources
        self.gpus = 1.0 if resources.gpus == "auto" else resources.gpus
        self.slots = 0  # how many packs can run at once
        self.undecided = resources.gpus == "auto"  # between CPUs and GPUs, until a node is seen
        self.all_gpus_unusable: str | None = None  # why
        self._unusable: set[str] = set()  # nodes
        self._reported: set[UnusableGpu] = set()
        self._busy_in_a_row = 0
        self._requests: dict[float, ray.ObjectRef] = {}  # to an autoscaler, by their GPUs
        self._canceller = Canceller()
        self._counted, self._empty_since = -math.inf, math.inf
        if self.undecided and (reason := plan.why_cpus_are_quicker()):
            self._choose(0.0, f"CPUs, since {reason}")
        nodes = self._recount()
        self._first_slots = self.slots
        hopeless = private or (resources.wait is None and any("CPU" in node for node in nodes))
        if not self.slots and hopeless:
            raise InputError(self._no_node_fits(nodes))

    def refresh(self) -> None:
        """Follow nodes that come and go. Raises if none can run a trial for too long."""
        if time.monotonic() - self._counted > _RECOUNT_SECONDS:
            nodes = self._recount()
            if self.slots:
                self._empty_since = math.inf
            else:
                self._wait_for_a_node(nodes)

    @property
    def packs_to_send(self) -> int:
        """How many packs to keep submitted.

        A few more than can run hide the driver's latency, and show an autoscaler the demand.
        """
        if self.undecided:
            return 0
        # On a cluster that has grown, ask for as much again, so that it grows in few rounds.
        spare = self.slots if self.slots > self._first_slots else self.slots // 4
        return self.slots + spare + 1

    def task_options(self) -> dict[str, object]:
        """Ray's options for a pack: its resources, and the nodes to keep away from."""
        options: dict[str, object] = {"num_cpus": self._resources.cpus, "num_gpus": self.gpus}
        if self._unusable:
            options["label_selector"] = {"ray.io/node-id": f"!in({','.join(self._unusable)})"}
        return options

    def take_fault(self, fault: UnusableGpu, *, others_run: bool) -> None:
        """Do without a broken node. Try a busy GPU again, unless nothing can run at all."""
        if fault.busy:
            self._busy_in_a_row = 0 if others_run else self._busy_in_a_row + 1
            stuck = self._busy_in_a_row >= _BUSY_ATTEMPTS
            outlook = "The trial will be tried again."
        else:
            self._unusable.add(fault.node_id)
            self._recount()
            stuck = not self.slots
            outlook = "The sweep goes on without that node."
        if stuck:
            self.all_gpus_unusable = fault.message
        elif fault not in self._reported:
            self._reported.add(fault)
            log.warning(f"{fault.message} {outlook}")

    def close(self) -> None:
        """Withdraw any requests for nodes, so that an autoscaler starts no more."""
        while self._requests:
            self._canceller.cancel(self._requests.popitem()[1])

    def _recount(self) -> list[Resources]:
        nodes = [
            node["Resources"]
            for node in ray.nodes()
            if node["Alive"] and node["NodeID"] not in self._unusable
        ]
        if self.undecided and any("GPU" in node for node in nodes):
            self._choose(1.0, "a GPU for each trial")
        elif self.undecided and any("CPU" in node for node in nodes):
            self._choose(0.0, "CPUs, since no node has a GPU")
        self.slots = sum(map(self._slots_on, nodes))
        self._counted = time.monotonic()
        return nodes

    def _slots_on(self, node: Resources) -> int:
        by_cpus = int(node.get("CPU", 0) / self._resources.cpus + 1e-9)
        if not self.gpus:
            return by_cpus
        return min(by_cpus, int(node.get("GPU", 0) * int(1 / self.gpus + 1e-9)))

    def _choose(self, gpus: float, choice: str) -> None:
        """Once, so that a sweep's trials all run on one kind of device."""
        self.gpus, self.undecided = gpus, False
        self.close()
        log.info(f"`gpus: auto` chose {choice}.")

    def _wait_for_a_node(self, nodes: list[Resources]) -> None:
        patience = _WAIT_FOR_WORKERS if self._resources.wait is None else self._resources.wait
        if self._empty_since == math.inf:
            self._empty_since = time.monotonic()
            wanted = "one with a GPU" if self.gpus else "one"
            log.warning(
                f"No node can run a trial now; waiting up to {patience:.0f} s for {wanted}."
            )
        elif time.monotonic() - self._empty_since > patience:
            raise SweepError(self._no_node_fits(nodes))
        if self.undecided:
            self._request_a_node(gpus=1.0)
            if time.monotonic() - self._empty_since > min(_ASK_FOR_A_GPU_ALONE, patience / 4):
                self._request_a_node(gpus=0.0)

    def _request_a_node(self, gpus: float) -> None:
        """By a task that does nothing. `request_resources` would outlive a killed driver."""
        if gpus not in self._requests:
            cpus = self._resources.cpus if gpus else 0.01  # which fits beside the request for a GPU
            task = ray.remote(num_cpus=cpus, num_gpus=gpus)(_await_node)
            self._requests[gpus] = task.remote()

    def _no_node_fits(self, nodes: list[Resources]) -> str:
        cpus, gpus = (
            max((node.get(kind, 0) for node in nodes), default=0) for kind in ("CPU", "GPU")
        )
        return (
            f"No node has the {self._resources.cpus:g} CPUs and {self.gpus:g} GPUs that a trial "
            f"asks for: the most on one is {cpus:g} CPUs and {gpus:g} GPUs. Lower `resources`, "
            "add a node, or set resources.wait on a cluster that scales up."
        )


def _await_node() -> None:
    pass
