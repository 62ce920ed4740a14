"""A process beside the driver that does its jobs, and ends with it however that ends.

`multiprocessing` would run the user's script again in it, and leave it behind after a kill.
"""

import contextlib
import gc
import itertools
import multiprocessing
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from typing_extensions import override

from tuning.running.offloading.hosts import Done, Host, Work, attempt

# It must find the same nnag as the driver, but none of the user's modules.
_COMMAND = (
    "import sys; root = sys.argv[1]; sys.path[:0] = [] if root in sys.path else [root]; "
    f"from {__name__} import serve; serve(int(sys.argv[2]))"
)
_ROOT = Path(__file__).parents[3]


class SideProcess(Host):
    """It has the driver's environment, and so its credentials and its view of the disk."""

    def __init__(self, prepare: Callable[[], Work], threads: int) -> None:
        super().__init__()
        self._pipe, theirs = multiprocessing.Pipe()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-c", _COMMAND, str(_ROOT), str(theirs.fileno())],
                pass_fds=[theirs.fileno()],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                process_group=0,  # Ctrl-C is for the driver, which still needs this afterwards
            )
        self._futures: dict[int, Future[Any]] = {}
        self._numbers = itertools.count()
        self._outbox: queue.SimpleQueue[object] = queue.SimpleQueue()
        self._outbox.put((prepare, threads))
        self._threads = [
            threading.Thread(target=each, daemon=True) for each in (self._write, self._read)
        ]
        for thread in self._threads:
            thread.start()

    @override
    def _send(self, job: object, future: Future[Any]) -> None:
        number = next(self._numbers)
        self._futures[number] = future
        self._outbox.put((number, job))  # a full pipe must not hold the driver up

    @override
    def _end(self) -> None:
        self._process.kill()
        self._process.wait()
        self._outbox.put(None)
        for thread in self._threads:
            thread.join(1)
        self._pipe.close()

    def _write(self) -> None:
        try:
            for message in iter(self._outbox.get, None):
                self._pipe.send(message)
        except Exception:
            self._lose()

    def _read(self) -> None:
        try:
            self.ready = self._pipe.recv()
            while True:
                number, done = self._pipe.recv()
                self._answer(self._futures.pop(number), done)
        except Exception:
            self._lose()


def serve(descriptor: int) -> None:
    """The process itself. It does jobs until the driver's end of the pipe closes."""
    for number in (signal.SIGINT, signal.SIGTERM):  # Slurm sends them to a job's every process
        signal.signal(number, signal.SIG_IGN)
    pipe, sending = Connection(descriptor), threading.Lock()

    def do(number: int, job: object) -> None:
        done = sendable(attempt(work, job))
        with sending:
            pipe.send((number, done))

    try:
        prepare, threads = pipe.recv()
        work, pool = prepare(), ThreadPoolExecutor(threads)
        gc.freeze()  # or each full collection would go through all that was imported
        pipe.send(True)
        while True:
            pool.submit(do, *pipe.recv())
    finally:
        os._exit(0)  # without waiting for jobs, which another driver may be doing by now


def sendable(done: Done) -> Done:
    """With an error that can be unpickled, and that says where it was raised."""
    if done.error is None:
        return done
    where = "".join(traceback.format_exception(done.error))
    with contextlib.suppress(Exception):
        done.error.add_note(where)
        return done._replace(error=pickle.loads(pickle.dumps(done.error)))
    return done._replace(error=RuntimeError(where))
