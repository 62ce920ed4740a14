"""Make slow proposals beside the driver's loop, which meanwhile goes on feeding workers."""

import contextlib
import threading
from typing import Self

from tuning.running.side_processes import ProcessLostError, SideProcesses, usable_cores
from tuning.search import fitting

_CORES_FOR_A_PROCESS = 4
_MOST_PROCESSES = 4  # each loads torch


class Fitters:
    """Fits the Gaussian processes of a sweep's searches, several at once if need be."""

    def __init__(self) -> None:
        processes = min(usable_cores() // _CORES_FOR_A_PROCESS, _MOST_PROCESSES)
        self._processes = SideProcesses(fitting.fit, fitting.prepare, processes)
        self._fitting: set[int] = set()  # the threads that wait for a fit

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._processes.close()

    def fit(self, request: fitting.FitRequest) -> fitting.FitResult:
        """Wait for a fit, so call it on a search's own thread."""
        if self._fitting:  # the driver's own process is enough until two fits meet
            self._processes.start()
        self._fitting.add(threading.get_ident())
        try:
            while True:
                with contextlib.suppress(ProcessLostError):
                    return self._processes.run(request)
        finally:
            self._fitting.remove(threading.get_ident())
