"""How many runs to have on their way to an MLflow server at once.

Too few leave a distant server idle. Too many are worse: a request there holds one database
connection while it waits for a second, so 15 at once in one of its processes stall it for 30 s.
As in TCP Vegas, the limit rises until writes take longer than the quickest did, since that
extra time is spent in the server's queue.
"""

import contextlib
import math
import threading
import time
from collections.abc import Hashable, Iterator

MOST_AT_ONCE = 32  # a trial takes four requests in turn, so at 50 ms this serves 160 a second
_LEAST_AT_ONCE = 2.0
_QUEUED = 3  # that the server should have waiting, so that it is never idle
_STALL_SECONDS = 10.0
_WIDEST_SPACING = 0.1  # seconds; the quickest write so far may have waited out an outage


class Congestion:
    """Shared by the threads of one writer."""

    def __init__(self) -> None:
        self.limit, self._ceiling = _LEAST_AT_ONCE, float(MOST_AT_ONCE)
        self._open, self._next_start = 0, 0.0
        self._quickest: dict[Hashable, float] = {}
        self._changed = threading.Condition()

    @contextlib.contextmanager
    def turn(self, kind: Hashable) -> Iterator[None]:
        """Wait for room. Writes of one `kind` cost a server about the same."""
        with self._changed:
            self._changed.wait_for(lambda: self._open + 1 <= self.limit)
            self._open += 1
            # Spaced evenly, or all that a wide window holds would reach the server together.
            start = max(time.monotonic(), self._next_start)
            spacing = min(self._quickest.values(), default=0.0) / self.limit
            self._next_start = start + min(spacing, _WIDEST_SPACING)
        seconds = math.inf  # if it fails
        try:
            time.sleep(max(start - time.monotonic(), 0))
            yield
            seconds = time.monotonic() - start
        finally:
            with self._changed:
                self.note(kind, seconds, self._open)
                self._open -= 1
                self._changed.notify_all()

    def note(self, kind: Hashable, seconds: float, at_once: int) -> None:
        """Adjust the limit after a write, one of so many at once."""
        if seconds == math.inf:
            self.limit = _LEAST_AT_ONCE
            return
        quickest = self._quickest[kind] = min(self._quickest.get(kind, seconds), seconds)
        if seconds > quickest + _STALL_SECONDS and self.limit > 4 * _LEAST_AT_ONCE:
            self._ceiling, self.limit = self.limit / 2, _LEAST_AT_ONCE
        elif at_once * (seconds - quickest) > _QUEUED * seconds:
            self.limit = max(self.limit - 0.5, _LEAST_AT_ONCE)
        elif at_once + 1 > self.limit:  # a limit that is not used has not been tried
            self.limit = min(self.limit + 0.5, self._ceiling)
