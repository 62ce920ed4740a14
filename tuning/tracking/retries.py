"""Wait for an MLflow server that is busy, and give up quickly on one that is away."""

import contextlib
import math
import os
import random
import time
from collections.abc import Callable

import requests
from urllib3 import Retry
from urllib3.exceptions import InvalidHeader, ProtocolError

from tuning.tracking.internals import Request

ATTEMPTS = 8
_FIRST_PAUSE, _LONGEST_PAUSE = 0.1, 8.0
_LONGEST_WAIT = 120.0  # for a Retry-After, within one call
_TIMEOUT = 30.0
_jitter = random.Random()  # not the global generator, which the user may have seeded


class BusyError(Exception):
    """The server has asked for a longer pause than a call waits for."""

    def __init__(self, seconds: float) -> None:
        super().__init__(f"it is busy, and asks for a pause of {math.ceil(seconds):,} s")


def backoff(failures: int) -> float:
    """The seconds to wait after so many failures in a row."""
    longest = min(_FIRST_PAUSE * 2 ** min(failures, 20), _LONGEST_PAUSE)
    return _jitter.uniform(longest / 2, longest)


class Retrier:
    """Sends the requests for one server. A Retry-After holds back those of every thread."""

    def __init__(self) -> None:
        self.keep_waiting: Callable[[], bool] = lambda: True
        self._not_before = 0.0

    def __call__(self, request: Request) -> requests.Response:
        """Send a request, and again after a pause while the server is busy or cuts it off."""
        timeout = float(os.environ.get("MLFLOW_HTTP_REQUEST_TIMEOUT", _TIMEOUT))
        failures = 0
        while True:
            self._wait_as_asked()
            last = failures + 1 == ATTEMPTS or not self.keep_waiting()
            try:
                response = request.send(timeout)
            except requests.ConnectionError as error:
                if last or not (request.repeatable and _was_cut_off(error)):
                    raise
            else:
                self._note_retry_after(response)
                if last or response.status_code not in request.retry_statuses:
                    return response
                response.close()
            failures += 1
            time.sleep(backoff(failures))

    def _wait_as_asked(self) -> None:
        while (left := self._not_before - time.monotonic()) > 0:
            if left > _LONGEST_WAIT or not self.keep_waiting():
                raise BusyError(left)
            time.sleep(min(left, 0.1))

    def _note_retry_after(self, response: requests.Response) -> None:
        if not response.ok and (header := response.headers.get("Retry-After")):
            with contextlib.suppress(InvalidHeader):
                asked = time.monotonic() + Retry().parse_retry_after(header)
                self._not_before = max(self._not_before, asked)


def _was_cut_off(error: requests.ConnectionError) -> bool:
    """Whether a server was there. Proxies drop idle connections, and uploads that they refuse."""
    cause = error.args[0] if error.args else None
    return isinstance(getattr(cause, "reason", cause), ProtocolError)
