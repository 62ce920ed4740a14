"""Check that two ranks can add up a tensor, within a node and between two nodes."""

import contextlib
from typing import NamedTuple

import ray

from tuning.core.errors import first_line
from tuning.doctor.findings import Finding, Status
from tuning.doctor.machines import Kind, Node
from tuning.running.internals import Canceller
from tuning.running.job_folder import leave_job_folder
from tuning.running.meeting import MeetingPlace, Ticket

_FIX = (
    "Until that is mended, give a trial one rank. The nodes must reach each other on any port. For "
    "NCCL, also see that /dev/shm is large, and start Ray with NCCL_DEBUG=INFO to learn more."
)


class Pair(NamedTuple):
    """Where two ranks run."""

    nodes: tuple[Node, Node]
    on_gpus: bool


def pairs_to_try(kinds: list[Kind]) -> list[Pair]:
    """Choose a node with two GPUs and two nodes with one, or else two nodes without any."""
    nodes = [node for kind in kinds if kind.has_real_gpus for node in kind.nodes]
    pairs = [Pair((node, node), True) for node in nodes if node.resources["GPU"] > 1][:1]
    on_gpus = bool(nodes)
    if not on_gpus:
        nodes = [node for kind in kinds for node in kind.nodes if "CPU" in node.resources]
    return [*pairs, Pair((nodes[0], nodes[1]), on_gpus)] if len(nodes) > 1 else pairs


def check_ranks(place: str, pair: Pair, seconds: float) -> Finding:
    """Connect two ranks as a trial would, and have them add up a tensor."""
    first, second = pair.nodes
    where = f"on {first.address}" + ("" if first is second else f" and {second.address}")
    what = f"Two ranks {where}, through {'NCCL' if pair.on_gpus else 'gloo'},"
    task = ray.remote(
        num_cpus=0,
        num_gpus=int(pair.on_gpus),
        max_calls=1,
        max_retries=0,
        runtime_env={"env_vars": {"NNAG_DOCTOR": "1"}},  # so that it gets a fresh process
    )(_add_up)
    with contextlib.closing(MeetingPlace()) as meeting_place:
        ranks = [
            task.options(label_selector={"ray.io/node-id": node.id}).remote(ticket, pair.on_gpus)
            for node, ticket in zip(pair.nodes, meeting_place.tickets(2), strict=True)
        ]
        try:
            status, detail = Status.OK, "add up a tensor rightly."
            if not all(ray.get(ranks, timeout=seconds)):
                status, detail = Status.FAILED, f"get a sum wrong. {_FIX}"
        except ray.exceptions.GetTimeoutError:
            status = Status.UNCHECKED
            detail = f"have not answered in {seconds:g} s. If no trial holds their GPUs: {_FIX}"
        except ray.exceptions.RayError as error:
            cause = first_line(getattr(error, "cause", None) or error).rstrip(".")
            status, detail = Status.FAILED, f"cannot connect ({cause}). {_FIX}"
        finally:
            for rank in ranks:
                Canceller().cancel(rank, force=True)  # one may wait in NCCL for ever
    return Finding(place, "ranks", status, f"{what} {detail}")


def _add_up(ticket: Ticket, on_gpu: bool) -> bool:
    leave_job_folder()
    rank, device = ticket.meet(), "cuda:0" if on_gpu else "cpu"

    import torch

    from nnag.networks.ranks.group import Group

    group = Group(rank.number, rank.count, rank.host, rank.port, device)
    total = group.add_up(torch.full((2**20,), rank.number + 1.0, device=device))
    is_right = bool((total == 3).all())
    return group.agree(is_right) and is_right  # so neither ends while the other still listens
