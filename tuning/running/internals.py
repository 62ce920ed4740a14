"""All that reaches into Ray's private parts. Tests fail when those change."""

import contextlib
import importlib
import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ray import ObjectRef, ObjectRefGenerator
    from ray.remote_function import RemoteFunction

log = logging.getLogger("nnag")
_JOB_CLIENT_LOGGERS = ("ray.dashboard.modules.dashboard_sdk", "ray._private.runtime_env.packaging")
_JOB_PREAMBLE = ("job_manager.py", "Running entrypoint")


def streaming_task(
    generator: Callable[..., Iterator[object]], most_unread: int, **options: object
) -> "RemoteFunction":
    """A Ray task that waits once `most_unread` of the items that it yielded are unread."""
    import ray

    remote: Any = ray.remote  # its type hints leave the private option out
    return remote(_generator_backpressure_num_objects=most_unread, **options)(generator)


class Canceller:
    """`ray.cancel`, made safe for a task that may be ending at that moment.

    Ray's event thread handles a task's reply in two steps. A cancel between them makes Ray abort
    this process: "Tried to complete task that was not pending". So each cancel runs on that same
    thread, as a callback for an object that already exists.
    """

    def __init__(self) -> None:
        import ray

        # Made now, since `ray.put` ends the process if this node's Ray has died meanwhile.
        self._existing = ray.put(None)

    def cancel(self, task: "ObjectRef | ObjectRefGenerator") -> None:
        """Waits for the event thread, so it must not be called from one of Ray's callbacks."""
        import ray

        cancelled: Future[None] = Future()

        def on_event_thread(_: object) -> None:
            try:
                cancelled.set_result(ray.cancel(task))  # noqa: TID251
            except Exception as error:
                cancelled.set_exception(error)

        self._existing._on_ready(on_event_thread)
        cancelled.result()


def start_local(folder: str) -> None:
    """Start a quiet Ray on this machine, with no dashboard and all its files in `folder`."""
    import ray

    # Even without a dashboard Ray would start its server, and an autoscaler's monitor, and wait two
    # seconds for them. Nothing here can use either.
    node = importlib.import_module("ray._private.node").Node
    unused = dict.fromkeys(["start_api_server", "start_monitor"], lambda *_, **__: None)
    with _patched(node, **unused):
        ray.init(
            "local",
            include_dashboard=False,
            logging_level=logging.ERROR,
            log_to_driver=False,
            _temp_dir=folder,
        )


def process_marker(folder: str) -> str:
    """Text that is in the command line of every worker of a Ray that was started in `folder`."""
    return f"={folder}/session_"


def quieten_job_client() -> None:
    """Stop Ray's job client from logging each package that it uploads."""
    for name in _JOB_CLIENT_LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)


def is_job_preamble(line: str) -> bool:
    """Whether a line of a job's output is one that Ray wrote before it started the command."""
    return any(text in line for text in _JOB_PREAMBLE)


def loopback_only() -> contextlib.AbstractContextManager[None]:
    """Keep a new Ray on loopback and out of `uv run`, though it has read its variables already."""
    return _patched("ray_constants", ENABLE_RAY_CLUSTER=False, RAY_ENABLE_UV_RUN_RUNTIME_ENV=False)


def brief_errors() -> contextlib.AbstractContextManager[None]:
    """Ray prints every node's errors to standard output, with pages of that node's state.

    The driver reports lost workers itself. So each error becomes one line of the sweep's log.
    """

    def note(data: Mapping[str, Sequence[str]], ignore_prefix: bool) -> None:
        text = " ".join(data["lines"]).strip()
        first_sentence = re.split(r"(?<=\.) [A-Z]|\n", text)[0]
        log.debug(f"Ray: {first_sentence[:200]}")

    return _patched("worker", print_to_stdstream=note)


@contextlib.contextmanager
def _patched(holder: str | type, **values: object) -> Iterator[None]:
    """`holder` is a class, or the name of one of Ray's private modules."""
    target = (
        importlib.import_module(f"ray._private.{holder}") if isinstance(holder, str) else holder
    )
    before = {name: getattr(target, name, None) for name in values}
    for name, value in values.items():
        setattr(target, name, value)
    try:
        yield
    finally:
        for name, value in before.items():
            setattr(target, name, value)
