"""What all the places that run the driver's jobs have in common, and the driver's own threads."""

import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from typing_extensions import override

Work = Callable[[Any], Any]  # from a job to its result


class HostLostError(Exception):
    """The job's process has ended. The job may have been done, in whole or in part."""


class Done(NamedTuple):
    """How a job ended, and the CPU time that it took."""

    result: object
    error: Exception | None
    seconds: float


def attempt(work: Work, job: object) -> Done:
    """Do the job in this thread."""
    began = time.thread_time()
    try:
        return Done(work(job), None, time.thread_time() - began)
    except Exception as error:
        return Done(None, error, time.thread_time() - began)


class Host(ABC):
    """One process that does jobs, several at once if they mostly wait."""

    def __init__(self) -> None:
        self.ready = False  # it has loaded its code, and reached what the jobs need
        self.lost = False
        self.busy_seconds = 0.0  # of CPU time, over all its jobs
        self._unanswered: set[Future[Any]] = set()
        self._lock = threading.Lock()

    @property
    def jobs(self) -> int:
        """How many it has been given and has not answered."""
        return len(self._unanswered)

    def submit(self, job: object) -> Future[Any]:
        """Give it a job. The future fails with `HostLostError` if no answer can come."""
        future: Future[Any] = Future()
        with self._lock:
            self._unanswered.add(future)
        if self.lost:
            self._lose()
        else:
            self._send(job, future)
        return future

    def close(self) -> None:
        """End it at once, whatever it is doing."""
        self._lose()
        self._end()

    @abstractmethod
    def _send(self, job: object, future: Future[Any]) -> None: ...

    @abstractmethod
    def _end(self) -> None: ...

    def _answer(self, future: Future[Any], done: Done) -> None:
        with self._lock:
            if future not in self._unanswered:
                return
            self._unanswered.remove(future)
            self.busy_seconds += done.seconds
        if done.error:
            future.set_exception(done.error)
        else:
            future.set_result(done.result)

    def _lose(self) -> None:
        with self._lock:
            self.ready, self.lost = False, True
            unanswered = list(self._unanswered)
        for future in unanswered:
            self._answer(future, Done(None, HostLostError(), 0.0))


class OwnThreads(Host):
    """In the driver's process. It costs nothing to start, but shares the driver's interpreter."""

    def __init__(self, work: Work, threads: int) -> None:
        super().__init__()
        self._work, self._threads, self.ready = work, ThreadPoolExecutor(threads), True

    @override
    def _send(self, job: object, future: Future[Any]) -> None:
        self._threads.submit(lambda: self._answer(future, attempt(self._work, job)))

    @override
    def _end(self) -> None:
        self._threads.shutdown(wait=False, cancel_futures=True)
