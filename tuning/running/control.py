"""Requests to stop, from signals and from `nnag stop`."""

import math
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


class Control:
    def __init__(self, until: float = math.inf) -> None:
        self.until = until  # the Unix time at which to pause, as at `limits.time`
        self.draining = False  # start nothing new, and let running trials finish
        self.cancelling = False
        self.signalled = False
        self.error: BaseException | None = None  # from a background thread

    def request(self, *, now: bool) -> None:
        self.draining = True
        self.cancelling |= now

    def fail(self, error: BaseException) -> None:
        self.error = self.error or error
        self.request(now=True)

    def listen(self) -> None:
        """Take over Ctrl-C and termination. Ray takes them back when it starts and when it ends."""
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                signal.signal(number, self._on_signal)

    @contextmanager
    def listening(self) -> Iterator[None]:
        before = [signal.getsignal(number) for number in _SIGNALS]
        self.listen()
        try:
            yield
        finally:
            if threading.current_thread() is threading.main_thread():
                for number, handler in zip(_SIGNALS, before, strict=True):
                    signal.signal(number, handler or signal.SIG_DFL)

    def _on_signal(self, number: int, frame: FrameType | None) -> None:
        if self.cancelling and self.signalled and number == signal.SIGINT:
            os._exit(130)  # a third Ctrl-C: the store is sound at any moment, and Ray ends with us
        self.request(now=self.draining or number != signal.SIGINT)
        self.signalled = True


_SIGNALS = (signal.SIGINT, signal.SIGTERM)
