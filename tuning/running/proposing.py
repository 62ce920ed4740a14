"""Make slow proposals beside the driver's loop, which meanwhile goes on feeding workers."""

import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from typing import Self, TypeVar

from tuning.running.offloading.executor import ElasticExecutor, Service, usable_cores
from tuning.running.offloading.hosts import HostLostError
from tuning.search import fitting

T = TypeVar("T")


class Fitters:
    """Where the Gaussian processes of a sweep's searches are fitted, several at once if need be."""

    def __init__(self) -> None:
        prepare, processes = fitting.prepare, usable_cores() // 4
        self.hosts = ElasticExecutor(Service("proposals", fitting.fit, prepare, prepare, processes))
        self._closed = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closed = True
        self.hosts.close()

    def fit(self, request: fitting.FitRequest) -> fitting.FitResult:
        """Waits for the answer, so it is for a search's own thread."""
        while not self._closed:
            try:
                return self.hosts.submit(request).result()
            except HostLostError:
                continue
        raise CancelledError


def in_background(work: Callable[[], T]) -> Future[T]:
    """On a thread of its own, which is not waited for when the program ends."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future
