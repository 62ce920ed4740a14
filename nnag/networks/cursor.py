"""A seed's place in its training data, from which it goes on after a score or a checkpoint.

A stream cannot be saved. So a resume reads the pass again up to that place, without training, and
with the random numbers that it was read with the first time.
"""

import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any, TypedDict

import torch

from nnag.errors import InputError
from nnag.methods.parameters import Setting, reshuffles
from nnag.networks.feeding.examining import sample_digest
from nnag.networks.feeding.feed import Batch
from nnag.networks.feeding.whole import TablePass, as_table_pass
from nnag.networks.replica import Replica
from nnag.optim.seeding import GeneratorStates, seed_everything

_MOST_DRAWS_KEPT = 16  # a stream's state mostly rests on its last draw, such as a shuffle
_MOST_READS_WATCHED = 100  # of a model that draws nothing. If it does later, the digest tells.


class LostPlaceError(Exception):
    """The data does not come again as it did, so a trial cannot go on exactly."""


class _Randomness(TypedDict):
    shared: dict[str, Any]  # the global generators
    own: list[object]  # those of the problem's objects


class CursorState(TypedDict):
    """A cursor's part of a checkpoint, within a pass."""

    steps: int  # whose batches have been read, the next one's included
    at_start: _Randomness  # before the first of them
    at_last: _Randomness | None  # before the last, where they stream
    draws: list[tuple[int, torch.Tensor]]  # torch's generator before some others, by their number
    digest: str  # of the last


class Cursor:
    """Reads one seed's batches, a step ahead. Use it within `replica.active()`."""

    def __init__(self, replica: Replica, setting: Setting, accumulate: int) -> None:
        self._replica = replica
        self._batch = setting["batch"]
        self._reshuffles = reshuffles(setting, on_network=True)
        self._accumulate = accumulate
        self.ahead: list[Batch] = []  # the next step's batches, or none between two passes
        self.table: TablePass | None = None  # the whole pass, if it is looked up in whole tensors
        self.steps = 0
        self._batches: Iterator[Batch] = iter(())
        self._draws: deque[tuple[int, torch.Tensor]] = deque(maxlen=_MOST_DRAWS_KEPT)
        self._at_last: _Randomness | None = None
        self._after_draw = self._after_read = b""
        self._reads_alone = 0  # in a row, with no draw between them

    def begin_epoch(self, epoch: int) -> Iterable[Batch]:
        """Seed an epoch, and return its pass over the data, which can be read more than once."""
        # So a checkpoint between two passes needs no global generator's state.
        seed_everything(self._replica.seed * 1_000_003 + epoch + 1)
        feed = self._replica.feeds["train"]
        feed.set_epoch(epoch)
        return feed.batches(self._replica.device_data, self._batch, shuffle=True)

    def open(self, one_pass: Iterable[Batch]) -> int:
        """Begin to read the pass that the steps take, and return the samples of the first."""
        self._at_start = self._randomness()
        self._start_reading(one_pass)
        if not (samples := self.advance()):
            raise InputError("`train` gave no batch to step on. Can it be read only once?")
        return samples

    def follow(self, leader: "Cursor") -> None:
        """Go to the place of another cursor, which has the same seed and the same whole tensors."""
        self._at_start, self.table = leader._at_start, leader.table
        self.go_to(leader.steps)

    def advance(self, *, may_be_saved: bool = False) -> int:
        """Read the next step's batches, and return their samples. At the pass's end that is 0."""
        self.steps += 1
        if not self.table:
            self._at_last = self._randomness() if may_be_saved else None
        if self.table or self._reads_alone > _MOST_READS_WATCHED:
            self._read()
        else:
            self._read_and_note_draws()
        return sum(batch.size for batch in self.ahead)

    def go_to(self, steps: int) -> None:
        """Skip ahead in a pass over whole tensors, until so many steps' batches have been read."""
        assert self.table
        self._batches = self.table.after((steps - 1) * self._accumulate)
        self.steps = steps - 1
        self.advance()

    def close(self) -> None:
        """Let go of the pass, and with it of a loader's processes."""
        self.ahead, self._batches = [], iter(())

    def state_dict(self) -> CursorState | None:
        """Return what `resume` needs, which between two passes is nothing."""
        if not self.ahead:
            return None
        return CursorState(
            steps=self.steps,
            at_start=self._at_start,
            at_last=self._at_last,
            draws=list(self._draws),
            digest=self._digest(),
        )

    def resume(self, epoch: int, state: CursorState, *, is_checked: bool) -> None:
        """Read an epoch's pass again, up to the saved place. It moves every random generator."""
        one_pass = self.begin_epoch(epoch)
        self._at_start = state["at_start"]
        self._set_randomness(self._at_start)
        self._start_reading(one_pass)
        if self.table:
            self.go_to(state["steps"])
            return
        draws = dict(state["draws"])
        for number in range(1, state["steps"] + 1):
            if number in draws:
                torch.set_rng_state(draws[number])
            if number == state["steps"] and state["at_last"]:
                self._set_randomness(state["at_last"])
            self.advance()
        self._at_last, self._reads_alone = state["at_last"], 0
        self._draws.clear()
        self._draws.extend(state["draws"])
        if not self.ahead or (is_checked and self._digest() != state["digest"]):
            raise LostPlaceError

    def _start_reading(self, one_pass: Iterable[Batch]) -> None:
        replica = self._replica
        if not self._reshuffles:
            drawn = replica.feeds["train"].resampled()
            one_pass = drawn.batches(replica.device_data, self._batch, shuffle=True)
        self.table = as_table_pass(one_pass, skips_single=replica.recipe.skips_single)
        self._batches = iter(self.table) if self.table else replica.trainable(one_pass)
        self.steps = 0
        self._draws.clear()
        self._after_draw, self._reads_alone = b"", 0

    def _read(self) -> None:
        self.ahead = list(itertools.islice(self._batches, self._accumulate))

    def _read_and_note_draws(self) -> None:
        """Read ahead, and note torch's generator if both the stream and the model draw from it."""
        before = torch.get_rng_state()
        self._read()
        # As bytes, which compare several times as fast as tensors.
        earlier, after = before.numpy().tobytes(), torch.get_rng_state().numpy().tobytes()
        self._reads_alone = self._reads_alone + 1 if earlier == self._after_read else 0
        self._after_read = after
        if earlier != after:
            if earlier != self._after_draw:
                self._draws.append((self.steps, before))
            self._after_draw = after

    def _digest(self) -> str:
        return "" if self.table else sample_digest([each.fetch() for each in self.ahead]).hex()

    def _randomness(self) -> _Randomness:
        return _Randomness(
            shared=GeneratorStates().state_dict(), own=self._replica.generator_states()
        )

    def _set_randomness(self, saved: _Randomness) -> None:
        GeneratorStates.from_state_dict(saved["shared"]).restore()
        self._replica.set_generator_states(saved["own"])
