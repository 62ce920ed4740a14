"""A script's process under its keeper, and the pipes from it."""

import contextlib
import os
import select
import signal
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import psutil

from nnag.errors import shorten
from nnag.scripts.channel import Channel

_KEEPER = Path(__file__).with_name("keeper.py")
_READ_BYTES = 2**20  # no pipe holds more, so one read empties it
_SECONDS_TO_CLEAR_UP = 30


class ScriptError(Exception):
    """The script has failed its trial. The message is a sentence with the cause."""


class LostError(Exception):
    """A keeper or a rank was killed. That is no fault of the trial, which should be run again."""


class Launch(NamedTuple):
    """How to start a script."""

    command: Sequence[str]
    folder: Path
    environment: Mapping[str, str]


class ScriptProcess:
    """Runs a script within a `with` block. After it, no process of the script is left."""

    def __init__(self, launch: Launch, channel: Channel, neighbours: Sequence[int]) -> None:
        """`neighbours` are the process ids of the workers of the node's other ranks."""
        self._neighbours = neighbours
        self._launch = launch
        self._channel = channel
        self._pipes = contextlib.ExitStack()
        self._status = b""
        self.has_ended = False

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as pipes:

            def held(descriptor: int) -> int:
                pipes.callback(os.close, descriptor)
                return descriptor

            os.mkfifo(self._channel.output)
            # This process holds their writing ends too, so that neither is ever at its end.
            self._output = held(os.open(self._channel.output, os.O_RDONLY | os.O_NONBLOCK))
            output = held(os.open(self._channel.output, os.O_WRONLY))
            self._errors, errors = map(held, os.pipe())
            self._status_pipe, status = os.pipe()
            held(self._status_pipe)
            try:
                self._keeper = self._start_keeper(output, errors, status)
            finally:
                os.close(status)
            self._pipes = pipes.pop_all()
        self._poll = select.poll()
        for descriptor in (self._output, self._errors, self._status_pipe):
            os.set_blocking(descriptor, False)
            self._poll.register(descriptor, select.POLLIN)
        return self

    def __exit__(self, *_: object) -> None:
        assert self._keeper.stdin
        self._keeper.stdin.close()
        self._pipes.close()  # now, or a script that writes as it ends would wait for a reader
        with contextlib.suppress(subprocess.TimeoutExpired):
            self._keeper.wait(_SECONDS_TO_CLEAR_UP)

    def read(self, timeout: float) -> tuple[bytes, bytes]:
        """Wait for the script to write or end, and return its new output and error output."""
        self._poll.poll(1000 * timeout)
        # The status comes first, so that all that was written before the end is read with it.
        with contextlib.suppress(BlockingIOError):
            while part := os.read(self._status_pipe, _READ_BYTES):
                self._status += part
            self.has_ended = True
        return _available(self._output), _available(self._errors)

    def raise_if_failed(self) -> None:
        """Raise unless the script has ended with the exit code 0."""
        kind, _, detail = self._status.decode().partition(" ")
        if not kind:
            raise LostError
        if kind == "error":
            program = shorten(self._launch.command[0], 200)
            raise ScriptError(f"The program {program} could not be started: {detail}.")
        if (code := int(detail)) > 0:
            raise ScriptError(f"The script ended with the exit code {code}.")
        if code < 0:
            cause = f"The script was ended by signal {-code} ({signal.strsignal(-code)})."
            if -code == signal.SIGKILL:
                cause += " Its node may have run out of memory. If so, raise resources.cpus."
            raise ScriptError(cause)

    def is_writing_in(self, folder: Path) -> bool:
        """Tell whether the script has a file open there to write. A log that only grows may be."""
        folder, processes = folder.resolve(), []
        for ancestor in (self._keeper.pid, *self._neighbours):
            with contextlib.suppress(psutil.Error):
                processes += psutil.Process(ancestor).children(recursive=True)
        for process in processes:
            with contextlib.suppress(psutil.Error):
                for file in process.open_files():
                    writes = getattr(file, "mode", "w") not in ("r", "a", "a+")  # Linux alone says
                    if writes and Path(file.path).is_relative_to(folder):
                        return True
        return False

    def _start_keeper(self, output: int, errors: int, status: int) -> "subprocess.Popen[bytes]":
        command, folder, environment = self._launch
        keeper = [sys.executable, "-I", "-S", str(_KEEPER), str(self._channel.folder), str(status)]
        return subprocess.Popen(
            [*keeper, *command],
            cwd=folder,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=errors,
            pass_fds=[status],
            start_new_session=True,
        )


def _available(pipe: int) -> bytes:
    try:
        return os.read(pipe, _READ_BYTES)
    except BlockingIOError:
        return b""
