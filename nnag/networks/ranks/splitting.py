"""Take a batch's loss on several ranks, each with a part of its samples."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import torch

from nnag.networks.feeding.feed import Batch
from nnag.networks.keeping import undone_on_error
from nnag.networks.ranks.cutting import Cutter, UncuttableError, share_of
from nnag.networks.ranks.group import Peers, digest_of
from nnag.networks.ranks.losses import Part, Way
from nnag.networks.ranks.norms import Norms, over_all_ranks
from nnag.networks.replica import Replica
from nnag.optim.seeding import GeneratorStates, seed_everything


@dataclass(frozen=True)
class Splitting:
    """How one problem's batches are split. `choosing.py` finds it by trying."""

    cutter: Cutter
    way: Way
    least: int = 1  # samples on a rank, since a model may squeeze a single one's axis away
    shares_scoring: bool = True  # the ranks take the validation batches in turn
    is_checked: bool = True  # against the whole batch, which a model's own draws can prevent

    def loss(self, replica: Replica, batch: Batch, peers: Peers) -> torch.Tensor:
        """Return this rank's loss, or raise UncuttableError as every other rank does."""
        if batch.size < self.least * peers.count:
            raise UncuttableError
        whole = batch.fetch()
        samples = share_of(batch.size, peers.number, peers.count)
        own = Batch(len(samples), partial(self.cutter.cut, whole, batch.size, samples))
        return self.way.loss(replica, Part(own, samples, whole, batch.size), peers)


class Splitter:
    """Stands in for one replica's `loss_of`. The gradients still have to be averaged."""

    def __init__(self, replica: Replica, splitting: Splitting, peers: Peers) -> None:
        self._replica, self._splitting, self._peers = replica, splitting, peers
        self.norms = Norms(replica.layers)
        self._step = self._batches = 0  # within that step
        self._latest: Batch | None = None

    @contextlib.contextmanager
    def in_step(self, step: int) -> Iterator[None]:
        """Take losses and their gradients within this, after so many steps."""
        if step != self._step:
            self._step, self._batches = step, 0
        try:
            yield
        finally:  # only now, since a backward pass may run a checkpointed layer again
            self.norms.normalise = self._latest = None

    def loss_of(self, batch: Batch) -> torch.Tensor:
        """Return a loss whose mean over the ranks is the batch's."""
        if batch is not self._latest:  # SVRG's two gradients of a batch get the same draws
            self._latest = batch
            self._batches += 1
        replica = self._replica
        self.norms.normalise = partial(over_all_ranks, self._peers)
        # Each rank needs dropout masks of its own, but all must go on with the same shuffles.
        generators = GeneratorStates([replica.device_data.device])
        with contextlib.suppress(UncuttableError), undone_on_error(replica), generators:
            seed_everything(
                digest_of((replica.seed, self._peers.number, self._step, self._batches))
            )
            return self._splitting.loss(replica, batch, self._peers)
        self.norms.normalise = None
        return replica.loss_of(batch)  # on every rank, which is slower but just as right
