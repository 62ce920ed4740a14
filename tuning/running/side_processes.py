"""Take work off the driver's loop: to a thread, or to a fixed number of processes beside it.

`ProcessPoolExecutor` would run the user's script again in each process, leave the processes behind
after a kill, and give each only one job at a time.
"""

import contextlib
import gc
import logging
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
from concurrent.futures import CancelledError, Future
from functools import partial
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any, Generic, TypeVar

from tuning.core.imports import RARE_COLLECTIONS, loading_to_keep
from tuning.core.parser_race import patch_ast_parse

log = logging.getLogger("nnag")
Job = TypeVar("Job")
Answer = TypeVar("Answer")
# It must find the same nnag as the driver, but none of the user's modules.
_COMMAND = (
    "import sys; root = sys.argv[1]; sys.path[:0] = [] if root in sys.path else [root]; "
    f"from {__name__} import serve; serve([int(number) for number in sys.argv[2:]])"
)
_ROOT = Path(__file__).parents[2]


class ProcessLostError(Exception):
    """The job's process has ended. The job may have been done, in whole or in part."""


def usable_cores() -> int:
    """Count this machine's cores, of which a batch system gives a job only some."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def in_background(work: Callable[[], Answer]) -> Future[Answer]:
    """Do the work on a thread of its own, which is not waited for when the program ends."""
    future: Future[Answer] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


class SideProcesses(Generic[Job, Answer]):
    """Does jobs in processes that have the driver's environment, and that end with the driver.

    The driver itself does the share of a process that is not ready yet, cannot start or is lost.
    """

    def __init__(
        self,
        work: Callable[[Job], Answer],
        prepare: Callable[[], Callable[[Job], Answer]],
        processes: int,
        threads: int = 1,
    ) -> None:
        """`prepare` runs once in each process, and returns what stands for `work` there."""
        self.at_once = max(processes, 1) * threads
        self._work = work
        self._prepare = prepare
        self._to_start = processes
        self._threads = threads
        self._room = threading.Semaphore(self.at_once)
        self._room_in_the_driver = threading.Semaphore(threads)
        self._processes: list[subprocess.Popen[bytes]] = []
        self._idle: queue.SimpleQueue[Connection] = queue.SimpleQueue()  # a pipe for each thread
        self._closed = False
        self._lock = threading.Lock()

    def start(self) -> list[Future[None]]:
        """Start the processes, if that is still to do. Each future ends when its own is ready."""
        starting = []
        with self._lock, contextlib.suppress(OSError):  # the machine has no room for more
            while self._to_start and not self._closed:
                self._to_start -= 1
                starting.append(self._start_one())
        return starting

    def add_the_driver(self) -> None:
        """Make room for one more job, which the driver does while the processes are all busy."""
        self.at_once += 1
        self._room.release()

    def close(self) -> None:
        """End the processes at once, and with them the jobs that they have not answered."""
        with self._lock:
            self._closed = True
        for process in self._processes:
            with process:
                process.kill()

    def run(self, job: Job) -> Answer:
        """Wait for room, do the job, and return its answer. Any thread may call this.

        Raises the job's own error, `ProcessLostError`, or after `close` `CancelledError`.
        """
        with self._room:
            if pipe := self._idle_pipe():
                return self._ask(pipe, job)
            with self._room_in_the_driver:
                if self._closed:
                    raise CancelledError
                return self._work(job)

    def _start_one(self) -> Future[None]:
        pipes = [multiprocessing.Pipe() for _ in range(self._threads)]
        descriptors = [theirs.fileno() for _, theirs in pipes]
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", _COMMAND, str(_ROOT), *map(str, descriptors)],
            pass_fds=descriptors,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            process_group=0,  # Ctrl-C is for the driver, which still needs this afterwards
        )
        self._processes.append(process)
        for _, theirs in pipes:
            theirs.close()
        return in_background(partial(self._use_when_ready, [ours for ours, _ in pipes]))

    def _use_when_ready(self, pipes: list[Connection]) -> None:
        pipes[0].send(self._prepare)
        pipes[0].recv()
        for pipe in pipes:
            self._idle.put(pipe)

    def _idle_pipe(self) -> Connection | None:
        with contextlib.suppress(queue.Empty):
            while True:
                pipe = self._idle.get_nowait()
                if not pipe.poll():  # an idle pipe has nothing to read, unless its process ended
                    return pipe
        return None

    def _ask(self, pipe: Connection, job: Job) -> Answer:
        try:
            pipe.send(job)
            answer, error = pipe.recv()
        except (EOFError, OSError):
            log.debug("A process beside the driver has ended. The driver does its work.")
            raise ProcessLostError from None
        self._idle.put(pipe)
        if error:
            raise error
        return answer


def serve(descriptors: list[int]) -> None:
    """Be one of the processes: answer each pipe on a thread, until the driver has gone."""
    for number in (signal.SIGINT, signal.SIGTERM):  # Slurm sends them to a job's every process
        signal.signal(number, signal.SIG_IGN)
    patch_ast_parse()
    pipes = [Connection(descriptor) for descriptor in descriptors]
    try:
        gc.set_threshold(RARE_COLLECTIONS)  # its jobs' garbage is small, and holds no GPU memory
        with loading_to_keep():
            prepare = pipes[0].recv()
            work = prepare()
        pipes[0].send("ready")
        for pipe in pipes:
            in_background(partial(_answer_jobs, pipe, work))
        sys.stdin.read()  # which ends when the driver does, however that ends
    finally:
        os._exit(0)  # without waiting for jobs, which another driver may be doing by now


def _answer_jobs(pipe: Connection, work: Callable[[Any], object]) -> None:
    with pipe:
        while True:
            job = pipe.recv()
            try:
                pipe.send((work(job), None))
            except Exception as error:
                pipe.send((None, _sendable(error)))


def _sendable(error: Exception) -> Exception:
    """Return an error that can be unpickled, and that says where it was raised."""
    where = "".join(traceback.format_exception(error))
    with contextlib.suppress(Exception):
        error.add_note(where)
        return pickle.loads(pickle.dumps(error))
    return RuntimeError(where)
