"""Requests to stop, from signals and from `nnag stop`."""

import math
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager
from types import FrameType
from typing import TypeVar

from tuning.running.side_processes import in_background

T = TypeVar("T")
_CANCEL_SECONDS = 15
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class AbandonedError(Exception):
    """Raised where a cancelled sweep no longer waits for MLflow, and in the work that it left."""


class Control:
    """Tells the driver's threads whether to stop, how soon, and after what error."""

    def __init__(self) -> None:
        self.until = math.inf  # the Unix time at which to pause
        self.draining = False  # start nothing new, and let running trials finish
        self.cancelling = False
        self.signalled = False
        self._abandoned = False  # some work that the sweep no longer waits for
        self.error: BaseException | None = None  # from a background thread

    def request(self, *, now: bool) -> None:
        """Ask the sweep to start nothing new and, with `now`, to cancel its running trials."""
        self.draining = True
        if now:
            self.cancelling = True

    def fail(self, error: BaseException) -> None:
        """Cancel the sweep from a background thread. The first error is kept for the driver."""
        self.error = self.error or error
        self.request(now=True)

    def unless_cancelled(self, work: Callable[[], T]) -> T:
        """Do work that may wait long for MLflow's server, and give it up soon after a cancel."""
        future = in_background(work)
        deadline = math.inf
        while not wait([future], timeout=0.1).done:
            if self.cancelling:
                deadline = min(deadline, time.monotonic() + _CANCEL_SECONDS)
            if time.monotonic() > deadline:
                error = self.error or AbandonedError()
                self._abandoned = True
                raise error
        return future.result()

    def raise_if_abandoned(self) -> None:
        """End work that was given up. Its thread may wake after the sweep has been run again."""
        if self._abandoned:
            raise AbandonedError

    def listen(self) -> None:
        """Take over Ctrl-C and termination. Ray takes them back when it starts and when it ends."""
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                signal.signal(number, self._on_signal)

    @contextmanager
    def listening(self) -> Iterator[None]:
        """Take over the signals within this, and then give them back to their earlier handlers."""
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
        first_ctrl_c = number == signal.SIGINT and not self.draining
        self.request(now=not first_ctrl_c)
        self.signalled = True
