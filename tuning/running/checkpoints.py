"""Store the checkpoints of running trials, on a thread of its own.

A large one takes seconds to write, and the driver must go on feeding workers meanwhile. Only each
trial's newest waits its turn, so a slow store gets fewer checkpoints and never falls behind.
"""

import math
import threading
import time
from collections.abc import Callable
from typing import Self

from tuning.core.trials import Stage
from tuning.running.control import Control
from tuning.storage.store import Store

Key = tuple[int, Stage]
Fetch = Callable[[], bytes | None]  # brings a checkpoint from its worker; None if it is lost
_CANCEL_SECONDS = 10
_BYTES_BETWEEN_RECLAIMS = 2**25


class CheckpointWriter:
    """Writes checkpoints in the background within a `with` block, whose end waits for them."""

    def __init__(self, store: Store, name: str, owner: str, control: Control) -> None:
        self._store, self._name, self._owner, self._control = store, name, owner, control
        self._waiting: dict[Key, Fetch] = {}  # the longest waiting first
        self._current: Key | None = None  # being fetched or written, and still wanted
        self._in_store: Key | None = None  # from its first part's write to its last
        self._closed = False
        self._unreclaimed = 0  # bytes written since the store last reclaimed room
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._work, name="checkpoints", daemon=True)

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, error_type: type | None, *_: object) -> None:
        if error_type is None:
            self._wait_until(lambda: not (self._waiting or self._current))
        with self._changed:
            self._closed, self._current = True, None
            self._changed.notify_all()
        self._thread.join(_CANCEL_SECONDS)

    def offer(self, key: Key, fetch: Fetch) -> None:
        """Queue a trial's checkpoint, in place of an earlier one that is still waiting."""
        with self._changed:
            self._waiting[key] = fetch
            self._changed.notify_all()

    def finish(self, key: Key) -> None:
        """Store the trial's newest before any other's, and wait for it."""
        with self._changed:
            if key in self._waiting:
                self._waiting = {key: self._waiting[key]} | self._waiting  # moves it to the front
        self._wait_until(lambda: key not in self._waiting and key != self._current)

    def forget(self, key: Key) -> None:
        """After this nothing more is written for the trial, so its files can be deleted."""
        with self._changed:
            self._waiting.pop(key, None)
            if self._current == key:
                self._current = None
            self._changed.wait_for(lambda: self._in_store != key)

    def _wait_until(self, done: Callable[[], bool]) -> None:
        """After a cancel, wait only a moment."""
        deadline = math.inf
        with self._changed:
            while not done() and self._thread.is_alive() and time.monotonic() < deadline:
                self._changed.wait(0.1)
                if self._control.cancelling:
                    deadline = min(deadline, time.monotonic() + _CANCEL_SECONDS)

    def _work(self) -> None:
        try:
            while self._write_next():
                if self._unreclaimed > _BYTES_BETWEEN_RECLAIMS:
                    self._store.database.reclaim()
                    self._unreclaimed = 0
        except Exception as error:
            self._control.fail(error)

    def _write_next(self) -> bool:
        with self._changed:
            self._changed.wait_for(lambda: self._waiting or self._closed)
            if self._closed:
                return False
            key = self._current = next(iter(self._waiting))
            fetch = self._waiting.pop(key)
        try:
            if content := fetch():
                self._unreclaimed += len(content)
                self._write(key, content)
        finally:
            with self._changed:
                self._current = self._in_store = None
                self._changed.notify_all()
        return True

    def _write(self, key: Key, content: bytes) -> None:
        for write_part in self._store.checkpoint_writes(self._name, self._owner, key, content):
            with self._changed:
                if self._current != key:
                    return
                self._in_store = key
            write_part()
