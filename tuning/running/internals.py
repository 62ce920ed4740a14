"""All that reaches into Ray's private parts. Tests fail when those change."""

import contextlib
import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from typing import TYPE_CHECKING, Any
from unittest import mock

from nnag.errors import InputError

if TYPE_CHECKING:
    from ray import ObjectRef, ObjectRefGenerator
    from ray.remote_function import RemoteFunction

log = logging.getLogger("nnag")
_JOB_CLIENT_LOGGERS = ("ray.dashboard.modules.dashboard_sdk", "ray._private.runtime_env.packaging")
_JOB_PREAMBLE = ("job_manager.py", "Running entrypoint")


class UnsupportedRayError(InputError):
    """The installed Ray lacks a private part that nnag relies on."""

    def __init__(self, problem: object) -> None:
        import ray

        super().__init__(
            f"nnag cannot use Ray {ray.__version__}: {problem}. Install nnag again with pip, "
            "which brings the Ray that it is tested with."
        )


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

        if not hasattr(ray.ObjectRef, "_on_ready"):  # told now, and not at the first stop
            raise UnsupportedRayError("its objects have no `_on_ready`")
        # Made now, since `ray.put` ends the process if this node's Ray has died meanwhile.
        self._existing = ray.put(None)

    def cancel(self, task: "ObjectRef | ObjectRefGenerator", *, force: bool = False) -> None:
        """Cancel a task. It waits for the event thread, so no callback of Ray's may call it."""
        import ray

        cancelled: Future[None] = Future()

        def on_event_thread(_: object) -> None:
            try:
                cancelled.set_result(ray.cancel(task, force=force))  # noqa: TID251
            except Exception as error:
                cancelled.set_exception(error)

        self._existing._on_ready(on_event_thread)
        cancelled.result()


def start_local(folder: str) -> None:
    """Start a quiet Ray on this machine, with no dashboard and all its files in `folder`."""
    import ray

    # Even without a dashboard Ray would start its server, and an autoscaler's monitor, and wait two
    # seconds for them. Nothing here can use either.
    unused = dict.fromkeys(["start_api_server", "start_monitor"], lambda *_, **__: None)
    with _patched("node.Node", **unused):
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
    """Turn each error of a node into one line of the sweep's log.

    Ray would print them to standard output, with pages of that node's state.
    """

    def note(data: Mapping[str, Sequence[str]], ignore_prefix: bool) -> None:
        text = " ".join(data["lines"]).strip()
        first_sentence = re.split(r"(?<=\.) [A-Z]|\n", text)[0]
        log.debug(f"Ray: {first_sentence[:200]}")

    return _patched("worker", print_to_stdstream=note)


@contextlib.contextmanager
def _patched(path: str, **values: object) -> Iterator[None]:
    """Replace attributes of a module or class under `ray._private`. Raises if one is gone."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(mock.patch.multiple(f"ray._private.{path}", **values))  # type: ignore[call-overload]
        except (AttributeError, ImportError) as error:
            raise UnsupportedRayError(error) from error
        yield
