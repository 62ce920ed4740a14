"""All that reaches into MLflow's private parts. `test_retries.py` fails when they change.

MLflow takes its retries from environment variables, which hold for the whole process. So its one
function that sends a request is wrapped: nnag's calls get nnag's retries, and all others pass.
"""

import contextlib
import functools
from collections.abc import Callable, Collection, Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import requests
from mlflow.utils import rest_utils


@dataclass(frozen=True)
class Request:
    """An HTTP request of MLflow's client. MLflow knows which of them are safe to repeat."""

    send: Callable[[float], requests.Response]  # sends it once, with a timeout in seconds
    retry_statuses: Collection[int]
    repeatable: bool  # also if the server may have carried it out


Sender = Callable[[Request], requests.Response]
_sender: ContextVar[Sender | None] = ContextVar("sender", default=None)
_mlflow_send = rest_utils._get_http_response_with_retries


@contextlib.contextmanager
def sending_through(sender: Sender) -> Iterator[None]:
    """Within this, and in this thread alone, `sender` decides when to send and to try again."""
    token = _sender.set(sender)
    try:
        yield
    finally:
        _sender.reset(token)


def download_file(artifacts: Any, name: str, target: Path) -> None:
    """`download_artifacts` would use other threads, send a second request and draw a bar."""
    artifacts._download_file(name, str(target))


@functools.wraps(_mlflow_send)
def _send(*arguments: Any, **options: Any) -> requests.Response:
    if (sender := _sender.get()) is None:
        return _mlflow_send(*arguments, **options)
    method, url, _retries, _backoff, _jitter, statuses, *_ = arguments

    def send_once(timeout: float) -> requests.Response:
        if hasattr(body := options.get("data"), "seek"):
            body.seek(0)  # type: ignore[union-attr]
        return _mlflow_send(method, url, 0, 0, 0, (), False, **options | {"timeout": timeout})

    return sender(Request(send_once, statuses, options.get("retry_read_errors", True)))


rest_utils._get_http_response_with_retries = _send
