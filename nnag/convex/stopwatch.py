"""Time a trial's steps, without the compiling that their first call sets off."""

import contextlib
import threading
import time
from collections.abc import Callable, Iterator

from numba.core import event
from typing_extensions import override


class _Compiling(threading.local, event.Listener):
    """Adds up how long this thread has spent in Numba's compiler, or in loading its cache."""

    seconds = 0.0
    _depth = 0  # one function's compiling may set off another's
    _began = 0.0

    @override
    def on_start(self, _: event.Event) -> None:
        if not self._depth:
            self._began = time.perf_counter()
        self._depth += 1

    @override
    def on_end(self, _: event.Event) -> None:
        self._depth -= 1
        if not self._depth:
            self.seconds += time.perf_counter() - self._began


_COMPILING = _Compiling()
event.register("numba:compiler_lock", _COMPILING)


class Stopwatch:
    """Adds up the seconds that are spent in its `with` blocks."""

    def __init__(self, wait: Callable[[], None] = lambda: None) -> None:
        """`wait` returns once a device has done all the work that it was given."""
        self.seconds = 0.0
        self._wait = wait
        self._began = 0.0

    def __enter__(self) -> None:
        self._began = self._now()

    def __exit__(self, *_: object) -> None:
        self.seconds += self._now() - self._began

    def so_far(self) -> float:
        """Return the seconds up to now, from within a block that is being timed."""
        return self.seconds + self._now() - self._began

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """Leave out a part of a block that is being timed."""
        began = self._now()
        yield
        self._began += self._now() - began

    def _now(self) -> float:
        self._wait()
        return time.perf_counter() - _COMPILING.seconds
