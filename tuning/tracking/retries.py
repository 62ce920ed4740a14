"""Wait briefly for an MLflow server that is busy, and not at all for one that is away.

MLflow's client repeats a failed request itself, if that is safe. It takes its limits only from the
process's environment, and by default tries for four minutes.
"""

import contextlib
import math
import os
import random
import time
from collections.abc import Iterator
from urllib.parse import urlparse

import requests
from urllib3 import Retry
from urllib3.exceptions import InvalidHeader, NewConnectionError

from tuning.core.errors import MlflowAwayError, MlflowError, redacted

_CLIENT_SETTINGS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "4",  # after pauses of about 0, 2, 4 and 8 s
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
# In the API, since a proxy may limit that and let `/health` through. Any answer will do.
_PROBE = "/api/2.0/mlflow/experiments/get?experiment_id=0"
# All that tells MLflow's own 403 from that of a proxy, which the client's login may pass.
_HOST_REFUSED = 403, b"Invalid Host header - possible DNS rebinding attack detected"
_SLOWEST_BUCKET = 2**19  # bytes a second
_FIRST_PAUSE = 0.1
_LONGEST_PAUSE = 8.0
_LONGEST_WAIT = 120.0  # for a Retry-After
_jitter = random.Random()  # not the global generator, which the user may have seeded


def configure_client() -> None:
    """Give MLflow's client nnag's settings, except those that the user has set."""
    for name, value in _CLIENT_SETTINGS.items():
        os.environ.setdefault(name, value)


@contextlib.contextmanager
def restoring_client() -> Iterator[None]:
    """Undo `configure_client` at the end, since a sweep may run in the user's own process."""
    unset = _CLIENT_SETTINGS.keys() - os.environ.keys()
    try:
        yield
    finally:
        for name in unset:
            os.environ.pop(name, None)


def backoff(failures: int) -> float:
    """Return the seconds to wait after so many failures in a row."""
    longest = min(_FIRST_PAUSE * 2 ** min(failures, 20), _LONGEST_PAUSE)
    return _jitter.uniform(longest / 2, longest)


def request_timeout(upload_bytes: int = 0) -> float:
    """Return the seconds to wait for an answer.

    To an upload, the server answers only when it has passed the whole file on to its bucket.
    """
    name = "MLFLOW_HTTP_REQUEST_TIMEOUT"
    return float(os.environ.get(name, _CLIENT_SETTINGS[name])) + upload_bytes / _SLOWEST_BUCKET


def host_advice(server: str) -> str:
    """Say how to make an MLflow server accept the name in its address."""
    address = urlparse(server)
    usual_port = ":443" if address.scheme == "https" else ":80"  # which a client leaves out
    host = address.netloc.rpartition("@")[2].lower().removesuffix(usual_port)
    return (
        f"start it with `--allowed-hosts {host}`, or add that to its MLFLOW_SERVER_ALLOWED_HOSTS. "
        "Either replaces the default, so list every name that its clients use, with commas."
    )


def require_server(server: str) -> None:
    """Raise at once if the server is away, refuses its host name, or asks for a long pause.

    The client would retry the first in vain, and sleep through the last without a word. A short
    pause is waited out.
    """
    try:
        response = requests.get(server.rstrip("/") + _PROBE, timeout=request_timeout())
    except requests.RequestException as error:
        reason = getattr(error.args[0], "reason", None) if error.args else None
        if isinstance(error, requests.Timeout) or isinstance(reason, NewConnectionError):
            raise MlflowAwayError(redacted(server)) from error
        return  # the client may do better, since only it has the user's certificates
    if (response.status_code, response.content) == _HOST_REFUSED:
        raise MlflowError(
            f"MLflow at {redacted(server)} does not accept that host name: {host_advice(server)}",
            outage=False,
        )
    pause = _pause_asked_for(response)
    if pause > _LONGEST_WAIT:
        raise MlflowError(
            f"MLflow at {redacted(server)} cannot be used: it is busy, and asks for a pause of "
            f"{math.ceil(pause):,} s.",
            outage=True,
        )
    time.sleep(pause)


def _pause_asked_for(response: requests.Response) -> float:
    if not response.ok and (header := response.headers.get("Retry-After")):
        with contextlib.suppress(InvalidHeader):
            return Retry().parse_retry_after(header)
    return 0.0
