"""The connection between the ranks of one trial."""

import contextlib
import hashlib
import io
from collections.abc import Iterator
from datetime import timedelta
from typing import Any, Protocol, TypeVar

import cloudpickle
import torch
import torch.distributed as dist

from nnag.errors import InputError, RankLostError
from nnag.optim.internals import set_timeout
from nnag.sockets import listening

T = TypeVar("T")
_TO_CONNECT = timedelta(minutes=10)  # a rank may first have to load the user's data
_TO_ANSWER = timedelta(hours=1)  # a rank that dies is noticed at once, so this is for a hung one


class Peers(Protocol):
    """What a split batch needs of the other ranks. All must make the same calls in order."""

    number: int
    count: int

    def add_up(self, tensor: torch.Tensor) -> torch.Tensor:
        """Return the sum of a tensor over the ranks, without a graph. It may reuse the tensor."""

    def agree(self, value: object, layer: int = -1) -> bool:
        """Tell whether a value has the same `repr` on every rank."""


class Group(Peers):
    """Connects by gloo, and by NCCL for tensors on GPUs.

    It is not torch's default group, so the user's code still sees a single process. Otherwise a
    sampler would split the data a second time, and torchmetrics would add up equal scores.
    """

    def __init__(self, number: int, count: int, host: str, port: int, device: str) -> None:
        """Wait until all the ranks have come to the address of rank 0."""
        self.number, self.count, self._device = number, count, device
        with _as_loss_of_a_rank():
            # By itself the store would listen on every address of the machine.
            listener = listening(host, port).detach() if number == 0 else None
            self._store = dist.TCPStore(
                host, port, count, number == 0, _TO_CONNECT, master_listen_fd=listener
            )
            self._on_host: Any = dist.ProcessGroupGloo(
                dist.PrefixStore("gloo", self._store), number, count, _TO_ANSWER
            )
        self._on_gpu: Any = None
        if device.startswith("cuda"):
            options = dist.ProcessGroupNCCL.Options()
            set_timeout(options, _TO_ANSWER)
            self._on_gpu = dist.ProcessGroupNCCL(
                dist.PrefixStore("nccl", self._store), number, count, options
            )

    def add_up(self, tensor: torch.Tensor) -> torch.Tensor:
        """Return the sum of a tensor over the ranks, without a graph. It may reuse the tensor."""
        tensor = tensor.detach().contiguous()
        if tensor.is_cpu:
            with _as_loss_of_a_rank():
                self._on_host.allreduce([tensor]).wait()
        else:  # the device waits, and not the host. An error here is one of NCCL's set-up.
            self._on_gpu.allreduce([tensor]).wait()
        return tensor

    def agree(self, value: object, layer: int = -1) -> bool:
        """Tell whether a value has the same `repr` on every rank.

        It raises on all of them unless they are in the same batch norm `layer`, or all in none.
        """
        table = self.rows([layer, digest_of(value)])
        same_layer, same_value = (table == table[0]).all(0).tolist()
        if not same_layer:
            raise InputError(
                "the model picks its batch norm layers by chance or by its samples, so the ranks "
                "cannot share their statistics. Give a trial one GPU or one rank."
            )
        return same_value

    def rows(self, numbers: list[int]) -> torch.Tensor:
        """Return a table on the host, with a row of these numbers from each rank."""
        table = torch.zeros(self.count, len(numbers), dtype=torch.int64, device="cpu")
        table[self.number] = torch.tensor(numbers, device="cpu")
        return self.add_up(table)

    def exchange(self, value: T) -> list[T]:
        """Return each rank's value. Tensors that were on a GPU arrive on this rank's."""
        buffer = io.BytesIO()
        torch.save(value, buffer, pickle_module=cloudpickle)
        own = torch.frombuffer(buffer.getbuffer(), dtype=torch.uint8)
        values = []
        for sender, [size] in enumerate(self.rows([len(own)]).tolist()):
            content = own if sender == self.number else own.new_empty(size)
            with _as_loss_of_a_rank():
                self._on_host.broadcast(content, sender).wait()
            received = io.BytesIO(content.numpy().tobytes())
            values.append(torch.load(received, {"cuda:0": self._device}, weights_only=False))
        return values


def summed(tensor: torch.Tensor, peers: Peers) -> torch.Tensor:
    """Return a tensor's sum over the ranks, which all of them can differentiate together."""
    return _Sum.apply(tensor, peers)


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, own: torch.Tensor, peers: Peers) -> torch.Tensor:
        context.peers = peers
        return peers.add_up(own.clone())

    @staticmethod
    def backward(context: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor, None]:
        return summed(gradients[0], context.peers), None


def digest_of(value: object) -> int:
    """Return a number that stands for a value's `repr`, and is the same in every process."""
    return int.from_bytes(hashlib.sha256(repr(value).encode()).digest()[:7])


@contextlib.contextmanager
def _as_loss_of_a_rank() -> Iterator[None]:
    try:
        yield
    except (RuntimeError, OSError) as error:  # gloo has no type of its own for a closed connection
        raise RankLostError(str(error)) from error
