"""Keep the workers of a trial's ranks in step, from one run of the script to the next.

They meet at the trial's own port, and rank 0 chooses a new one for each run. Otherwise a rank that
began its next seed early would join the last seed's process group. The link also tells a rank whose
script has failed from one whose worker is lost, since the other scripts fail alike in both cases.
"""

import contextlib
import json
import math
import socket
import time
from typing import Any, NamedTuple, Self

from nnag.sockets import free_port, listening
from tuning.runners.runner import Rank
from tuning.runners.script.process import LostError, ScriptError

_SECONDS_TO_MEET = 600
_SECONDS_TO_GREET = 5
_SECONDS_TO_CLEAR_UP = 10
SECONDS_FOR_OTHER_FAILURES = 2  # the first failure that is noticed need not be the cause
_PAUSE = 0.1  # Ray's cancel interrupts no wait, but only the Python between two


class Order(NamedTuple):
    """What rank 0 has every rank run."""

    seed: int
    resumes: bool  # from the checkpoint's folder
    port: int = 0  # at which the scripts meet


class _Line:
    """Messages in JSON between two workers."""

    def __init__(self, connection: socket.socket) -> None:
        self._connection = connection
        self._unread = b""

    def send(self, **message: Any) -> None:
        self._connection.settimeout(_SECONDS_TO_GREET)
        try:
            self._connection.sendall(json.dumps(message).encode() + b"\n")
        except OSError:
            raise LostError from None

    def receive(self, timeout: float) -> dict[str, Any] | None:
        """Return the next message, if it comes in time. Raise LostError if none can come."""
        if b"\n" not in self._unread:
            self._connection.settimeout(timeout)
            try:
                part = self._connection.recv(2**16)
            except (TimeoutError, BlockingIOError):
                return None
            except OSError:
                part = b""
            if not part:
                raise LostError
            self._unread += part
        if b"\n" not in self._unread:
            return None
        message, _, self._unread = self._unread.partition(b"\n")
        return json.loads(message)

    def wait_for_message(self) -> dict[str, Any]:
        while not (message := self.receive(_PAUSE)):
            pass
        return message

    def hang_up(self) -> None:
        """Let the other side know that nothing more will come."""
        with contextlib.suppress(OSError):
            self._connection.shutdown(socket.SHUT_WR)

    def close(self) -> None:
        self._connection.close()


class Leader:
    """Rank 0's side, within a `with` block. A trial of one rank has no others, and no socket."""

    def __init__(self, rank: Rank) -> None:
        self._rank = rank
        self._lines: dict[int, _Line] = {}
        self._endings: dict[int, str | None] = {}  # of this run, by rank: its failure, or None

    def __enter__(self) -> Self:
        if self._rank.count > 1:
            try:
                self._meet()
            except BaseException:
                self.__exit__()
                raise
        return self

    def __exit__(self, *_: object) -> None:
        """Let the others clear up first, since the driver ends them once it has rank 0's result."""
        deadline = time.monotonic() + _SECONDS_TO_CLEAR_UP
        for line in self._lines.values():
            line.hang_up()
        for line in self._lines.values():
            with contextlib.closing(line), contextlib.suppress(LostError):
                while time.monotonic() < deadline:
                    line.receive(_PAUSE)

    def start(self, seed: int, *, resumes: bool) -> Order:
        """Have the others start the script."""
        order = Order(seed, resumes)
        if self._lines:
            order = order._replace(port=free_port(self._rank.host))
        self._endings = {}
        for line in self._lines.values():
            line.send(order=order)
        return order

    def exchange(self, own: Any) -> list[Any]:
        """Return what each rank has given to this call, in their order."""
        lines = [self._lines[number] for number in sorted(self._lines)]
        every = [own, *(line.wait_for_message()["own"] for line in lines)]
        for line in lines:
            line.send(every=every)
        return every

    def failures(self, timeout: float = 0) -> dict[int, str]:
        """Return why others' scripts have failed, the earliest first. A lost rank raises."""
        for number, line in self._lines.items():
            if message := line.receive(timeout / len(self._lines)):
                self._endings[number] = message["failure"]
        return {number: failure for number, failure in self._endings.items() if failure}

    def wait_for_the_others(self, *, have_failed: bool) -> dict[int, str]:
        """Return `failures` once all have ended, or soon after any rank has failed."""
        failures, deadline = self.failures(), math.inf
        while len(self._endings) < len(self._lines) and time.monotonic() < deadline:
            if have_failed or failures:
                deadline = min(deadline, time.monotonic() + SECONDS_FOR_OTHER_FAILURES)
            failures = self.failures(_PAUSE)
        return failures

    def announce_failure(self, error: str) -> None:
        """Tell the others why the trial has failed, so that all report the same."""
        for line in self._lines.values():
            with contextlib.suppress(LostError):
                line.send(error=error)

    def _meet(self) -> None:
        deadline = time.monotonic() + _SECONDS_TO_MEET
        with listening(self._rank.host, self._rank.port) as server:
            server.settimeout(_PAUSE)
            while len(self._lines) < self._rank.count - 1:
                if time.monotonic() > deadline:
                    raise _cannot_meet(self._rank)
                with contextlib.suppress(TimeoutError):
                    self._greet(_Line(server.accept()[0]))

    def _greet(self, line: _Line) -> None:
        """Keep a connection if it is from a rank, and not from a probe of the network."""
        with contextlib.suppress(LostError, LookupError, TypeError, ValueError):
            number = (line.receive(_SECONDS_TO_GREET) or {})["rank"]
            if number in range(1, self._rank.count) and number not in self._lines:
                self._lines[number] = line
                return
        line.close()


class Follower:
    """Another rank's side, within a `with` block. Once rank 0 has gone, it raises LostError."""

    def __init__(self, rank: Rank) -> None:
        self._rank = rank

    def __enter__(self) -> Self:
        deadline = time.monotonic() + _SECONDS_TO_MEET
        while time.monotonic() < deadline:
            try:
                address = self._rank.host, self._rank.port
                self._line = _Line(socket.create_connection(address, _SECONDS_TO_GREET))
            except OSError:  # rank 0 is not there yet
                time.sleep(_PAUSE / 5)
                continue
            self._line.send(rank=self._rank.number)
            return self
        raise _cannot_meet(self._rank)

    def __exit__(self, *_: object) -> None:
        self._line.close()

    def next_order(self) -> Order:
        """Wait until there is something to run. If the trial has failed, raise ScriptError."""
        while not (order := self._receive(_PAUSE)):
            pass
        return order

    def exchange(self, own: Any) -> list[Any]:
        """Return what each rank has given to this call, in their order."""
        self._line.send(own=own)
        return self._line.wait_for_message()["every"]

    def raise_if_over(self) -> None:
        """Raise as `next_order` does, without waiting."""
        self._receive(0)

    def report_end(self, failure: str | None) -> None:
        """Tell rank 0 that this rank's script has ended, and why if it has failed."""
        self._line.send(failure=failure)

    def _receive(self, timeout: float) -> Order | None:
        message = self._line.receive(timeout)
        if message and "error" in message:
            raise ScriptError(message["error"])
        return Order(*message["order"]) if message else None


def _cannot_meet(rank: Rank) -> ScriptError:
    return ScriptError(
        f"The trial's ranks did not meet at {rank.host}:{rank.port} within {_SECONDS_TO_MEET} s. "
        "See that the nodes can reach each other on any port."
    )
