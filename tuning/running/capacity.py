"""What a trial asks of Ray, and how many trials the cluster's nodes can run at once."""

import logging
import math
import re
import time
from collections.abc import Callable
from typing import Any, Self

import ray
from ray.util.placement_group import PlacementGroup, placement_group

from nnag.errors import InputError, listed
from tuning.core.errors import SweepError
from tuning.planning.plan import Plan
from tuning.running.gpu_memory import GPU_TYPE
from tuning.running.gpus import UnusableGpu
from tuning.running.internals import Canceller
from tuning.sweepfile.schema import ResourcesSpec

log = logging.getLogger("nnag")
Resources = dict[str, float]
_WAIT_FOR_WORKERS = 600.0
_RECOUNT_SECONDS = 1.0
_BUSY_ATTEMPTS = 6
# Ray counts an M1, say, as a GPU. NVIDIA's M4, M40 and M60 are too old for any torch that we take.
_APPLE_CHIP = re.compile(r"M\d")
# Ray does not tell which nodes an autoscaler can start. One that has no GPUs to offer starts
# nothing until it is asked for a CPU. One that has counts the GPU node's CPUs, and starts no more.
_ASK_FOR_A_GPU_ALONE = 30.0


class ClusterCapacity:
    """Follows the cluster's nodes, and chooses between CPUs and GPUs for `gpus: auto`."""

    def __init__(
        self,
        resources: ResourcesSpec,
        *,
        private: bool,
        needs_cuda: bool = True,
        why_cpus: str | None = None,
        about: Callable[[str], str] = str,
    ) -> None:
        """`private` is a cluster that no node can join. With `why_cpus`, `auto` takes those.

        `about` makes a sentence name its task.
        """
        self._resources, self._about = resources, about
        self.gpus = resources.gpus_per_rank
        self.slots = 0  # how many packs can run at once
        self.undecided = resources.gpus == "auto"  # between CPUs and GPUs, until a node is seen
        self.all_gpus_unusable: str | None = None  # why
        self._unusable: set[str] = set()  # nodes
        self._needs_cuda = needs_cuda
        self._gpu_types: set[str] = set()  # that the cluster has
        self._reported: set[UnusableGpu] = set()
        self._busy_in_a_row = 0
        self._requests: dict[float, ray.ObjectRef] = {}  # to an autoscaler, by their GPUs
        self._canceller = Canceller()
        self._counted, self._empty_since = -math.inf, math.inf
        if self.undecided and why_cpus:
            self._choose(0.0, f"CPUs, since {why_cpus}")
        nodes = self._recount()
        self._first_slots = self.slots
        hopeless = private or (resources.wait is None and any("CPU" in node for node in nodes))
        if not self.slots and hopeless:
            raise InputError(self._no_node_fits(nodes))

    @classmethod
    def of(cls, plan: Plan, *, private: bool) -> Self:
        """Follow the cluster for a plan's trials."""
        resources = plan.spec.resources
        why_cpus = plan.why_cpus_are_quicker() if resources.gpus == "auto" else None
        needs_cuda = plan.runner.uses_gpu_itself
        return cls(
            resources, private=private, needs_cuda=needs_cuda, why_cpus=why_cpus, about=plan.about
        )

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

    def amounts(self) -> dict[str, float]:
        """Return Ray's options for the resources of one worker."""
        return {"num_cpus": self._resources.cpus, "num_gpus": self.gpus}

    def task_options(self) -> dict[str, object]:
        """Return Ray's options for a pack: its resources, and the nodes that it may run on."""
        labels = self._labels()
        return {**self.amounts(), **({"label_selector": labels} if labels else {})}

    def placement_group(self, ranks: int) -> PlacementGroup:
        """Ask Ray to set aside the resources of so many ranks, on as few nodes as it can."""
        bundle = {"CPU": self._resources.cpus} | ({"GPU": self.gpus} if self.gpus else {})
        selectors: Any = [labels] * ranks if (labels := self._labels()) else None
        return placement_group([bundle] * ranks, "PACK", bundle_label_selector=selectors)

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

    def _labels(self) -> dict[str, str]:
        labels = {GPU_TYPE: self._resources.gpu_type} if self._resources.gpu_type else {}
        if self._unusable:
            labels["ray.io/node-id"] = f"!in({','.join(self._unusable)})"
        return labels

    def _recount(self) -> list[Resources]:
        alive = [each for each in ray.nodes() if each["Alive"]]
        self._gpu_types = {node["Labels"].get(GPU_TYPE, "") for node in alive} - {""}
        nodes = [self._offer_of(node) for node in alive if node["NodeID"] not in self._unusable]
        ranks = self._resources.rank_count
        gpus = sum(node.get("GPU", 0) for node in nodes)
        if self.undecided and gpus >= ranks:
            self._choose(1.0, f"a GPU for each {'rank' if ranks > 1 else 'trial'}")
        elif self.undecided and any("CPU" in node for node in nodes):
            why = f"there is no GPU for each of {ranks} ranks" if gpus else "no node has a GPU"
            self._choose(0.0, f"CPUs, since {why}")
        self.slots = sum(map(self._slots_on, nodes)) // ranks
        self._counted = time.monotonic()
        return nodes

    def _offer_of(self, node: dict[str, Any]) -> Resources:
        """Return a node's resources, without GPUs that this sweep cannot use."""
        kind = node["Labels"].get(GPU_TYPE, "")
        is_unwanted = self._resources.gpu_type not in (None, kind)
        is_unfit = is_unwanted or (self._needs_cuda and _APPLE_CHIP.match(kind))
        return {name: n for name, n in node["Resources"].items() if name != "GPU" or not is_unfit}

    def _slots_on(self, node: Resources) -> int:
        """Count the workers that a node can run at once."""
        by_cpus = int(node.get("CPU", 0) / self._resources.cpus + 1e-9)
        if not self.gpus:
            return by_cpus
        if self.gpus > 1:
            return min(by_cpus, int(node.get("GPU", 0) // self.gpus))
        return min(by_cpus, int(node.get("GPU", 0) * int(1 / self.gpus + 1e-9)))

    def _choose(self, gpus: float, choice: str) -> None:
        """Once, so that a sweep's trials all run on one kind of device."""
        self.gpus, self.undecided = gpus, False
        self.close()
        log.info(self._about(f"`gpus: auto` chose {choice}."))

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
        asked = f"{self._resources.cpus:g} CPUs and {self.gpus:g} GPUs"
        lack = (
            f"No node has the {asked} that a trial asks for: the most on one is {cpus:g} CPUs and "
            f"{gpus:g} GPUs."
        )
        if (ranks := self._resources.rank_count) > 1:
            room = sum(map(self._slots_on, nodes))
            lack = f"A trial has {ranks} ranks of {asked} each, and the nodes have room for {room}."
        if self._resources.gpu_type:
            found = listed(sorted(self._gpu_types)) or "none"
            lack += f" Only {self._resources.gpu_type} counts, and the types there are: {found}."
        return self._about(
            f"{lack} Lower `resources`, add a node, or set resources.wait on a cluster that "
            "scales up."
        )


def _await_node() -> None:
    pass
