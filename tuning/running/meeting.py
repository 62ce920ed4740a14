"""Let the ranks of a trial learn where the others run, and how to reach rank 0."""

import asyncio
import os
from dataclasses import dataclass
from typing import Any, NamedTuple

import psutil
import ray

from nnag.sockets import free_port
from tuning.runners.runner import Rank
from tuning.running.prune_signals import start_actor_here


class _Member(NamedTuple):
    node: str
    host: str
    port: int
    gpus: tuple[str, ...]


class MeetingPlace:
    """Made by the driver, for all the trials of a sweep."""

    def __init__(self) -> None:
        self._actor = start_actor_here(_Place)
        self._meetings = 0

    def tickets(self, count: int) -> list["Ticket"]:
        """Return what the workers of one trial each need to meet."""
        self._meetings += 1
        return [Ticket(self._actor, self._meetings, seat, count) for seat in range(count)]

    def close(self) -> None:
        """End the actor behind it."""
        ray.kill(self._actor)


@dataclass(frozen=True)
class Ticket:
    """One worker's way into a meeting. The one in seat 0 becomes rank 0."""

    actor: Any
    meeting: int
    seat: int
    count: int

    def meet(self) -> Rank:
        """Wait for the other workers, and set this process up to connect to them."""
        host = ray.util.get_node_ip_address()
        gpus = tuple(map(str, ray.get_gpu_ids()))
        own = _Member(ray.get_runtime_context().get_node_id(), host, free_port(host), gpus)
        members: list[_Member] = ray.get(
            self.actor.join.remote(self.meeting, self.seat, self.count, own)
        )
        # A node's ranks have consecutive numbers, as under torchrun.
        nodes = [member.node for member in members]
        seats = sorted(range(self.count), key=lambda seat: nodes.index(nodes[seat]))
        here = [seat for seat in seats if nodes[seat] == own.node]
        node_gpus = tuple(gpu for seat in here for gpu in members[seat].gpus)
        if gpus:  # NCCL goes from GPU to GPU only if it sees the others
            visible = dict.fromkeys([*gpus, *node_gpus])
            os.environ["CUDA_VISIBLE_DEVICES"] = ",".join(visible)
        # gloo would go by the machine's name, which often stands for a loopback address.
        if interface := _interface_of(host):
            os.environ.setdefault("GLOO_SOCKET_IFNAME", interface)
        return Rank(
            number=seats.index(self.seat),
            count=self.count,
            local_number=here.index(self.seat),
            local_count=len(here),
            host=members[0].host,
            port=members[0].port,
            node_gpus=node_gpus,
        )


class _Place:
    def __init__(self) -> None:
        self._meetings: dict[int, tuple[dict[int, _Member], asyncio.Event]] = {}

    async def join(self, meeting: int, seat: int, count: int, member: _Member) -> list[_Member]:
        members, is_complete = self._meetings.setdefault(meeting, ({}, asyncio.Event()))
        members[seat] = member
        if len(members) == count:
            del self._meetings[meeting]
            is_complete.set()
        await is_complete.wait()
        return [members[each] for each in range(count)]


def _interface_of(host: str) -> str | None:
    wanted = "127.0.0.1" if host.startswith("127.") else host
    for name, addresses in psutil.net_if_addrs().items():
        if any(each.address == wanted for each in addresses):
            return name
    return None
