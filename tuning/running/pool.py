"""What the driver needs of its workers, wherever they are: take packs, and give back news."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Protocol

from tuning.core.trials import Trial
from tuning.runners.runner import Pack, PackAdvice, Update
from tuning.running.checkpoints import Fetch


@dataclass(eq=False)
class SubmittedPack:
    """A pack that has been handed to a pool, and how far it has come."""

    pack: Pack
    unfinished: dict[int, Trial] = field(init=False)  # by number
    started: bool = False
    pruned: bool = False  # any of its trials, which its worker may therefore still be running
    paused: set[int] = field(default_factory=set)  # those with a checkpoint from after the limit

    def __post_init__(self) -> None:
        self.unfinished = {trial.number: trial for trial in self.pack.trials}


@dataclass
class Event:
    """All that a pack has sent since it was last looked at. Of each kind, the newest counts."""

    submitted: SubmittedPack
    just_started: bool = False
    advice: PackAdvice | None = None
    updates: dict[int, Update] = field(default_factory=dict)  # by trial
    checkpoints: dict[int, Fetch] = field(default_factory=dict)  # by trial
    crash: str | None = None  # why no more will come, which matters only if trials are left open
    own_fault: bool = False  # the pack raised that error, or ran its node out of memory
    crowded_out: bool = False  # of its GPU's memory, by other processes
    turned_away: bool = False  # by a node with a GPU that cannot be used


class Capacity(Protocol):
    """How much a pool can run at once, and on what."""

    slots: int  # packs that can run at once
    gpus: float  # that each of them has, for each rank
    undecided: bool  # between CPUs and GPUs, until a node is seen
    all_gpus_unusable: str | None  # why

    @property
    def packs_to_send(self) -> int:
        """How many packs to keep submitted."""

    def refresh(self) -> None:
        """Follow workers that come and go. Raises if there is none for too long."""


class Pool(Protocol):
    """Runs one task's packs."""

    @property
    def capacity(self) -> Capacity:
        """What it has to run them on."""

    @property
    def submitted(self) -> list[SubmittedPack]:
        """The packs that run or wait, the oldest first."""

    @property
    def workers_taken(self) -> int:
        """How many workers those packs have, or wait for."""

    def submit(self, pack: Pack, checkpoints: Mapping[int, bytes]) -> None:
        """Start a pack when a worker is free. Its trials go on from these checkpoints."""

    def events(self, timeout: float) -> list[Event]:
        """Return one event for each pack that has news, and wait up to `timeout` for the first."""

    def remove(self, submitted: SubmittedPack) -> None:
        """Forget a pack that has ended."""

    def cancel(self, submitted: SubmittedPack) -> None:
        """Stop a pack, whether it runs or still waits, and forget it."""

    def prune(self, number: int) -> None:
        """Have a trial's worker stop it, and go on with the rest of its pack."""

    def rest(self) -> None:
        """Let go of the task's data, until another pack needs it."""

    def close(self) -> None:
        """Cancel all packs, and leave nothing behind."""
