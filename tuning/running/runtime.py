"""Join a Ray cluster, or start a private one that stays on loopback and leaves nothing behind."""

import contextlib
import logging
import os
import secrets
import shutil
import site
import socket
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path

import psutil

from nnag.errors import InputError
from tuning.core.errors import SweepError, first_line
from tuning.running.internals import brief_errors, loopback_only, process_marker, start_local
from tuning.running.watchdog import watching

log = logging.getLogger("nnag")
_LONGEST_TEMP_PATH = 25  # Ray's socket paths add 80 characters, and the system allows about 105
_TOKEN = secrets.token_hex(32)  # Ray keeps the first token that a process uses


@contextlib.contextmanager
def environment(changes: Mapping[str, str]) -> Iterator[None]:
    """Set environment variables within this, and then put back what was there."""
    before = {name: os.environ.get(name) for name in changes}
    os.environ.update(changes)
    try:
        yield
    finally:
        for name, value in before.items():
            if value is None:
                os.environ.pop(name, None)
            else:
                os.environ[name] = value


@contextlib.contextmanager
def ray_runtime(address: str | None) -> Iterator[bool]:
    """Be connected to Ray within this. Gives whether it is private, so that no node can join."""
    import ray

    if ray.is_initialized():
        yield False
    elif address and address != "local":
        with brief_errors():
            _join(address)
            try:
                yield False
            finally:
                ray.shutdown()
    else:
        with brief_errors(), contextlib.ExitStack() as stack:
            try:
                stack.enter_context(_private_cluster())
            except SweepError:
                # Ray gives up if its agent takes over 15 s to start, as on a busy machine it can.
                log.warning("Ray did not start; trying once more.")
                stack.enter_context(_private_cluster())
            yield True


def _join(address: str) -> None:
    import ray

    host, _, port = address.removeprefix("ray://").rpartition(":")
    try:
        if port.isdigit():  # Ray itself retries a wrong address for minutes
            socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            ray.init(address, logging_level=logging.ERROR, log_to_driver=False)
    except Exception as error:
        raise InputError(
            f"Cannot join the Ray cluster at {address} ({first_line(error)}). Check --address or "
            "RAY_ADDRESS, and RAY_AUTH_TOKEN."
        ) from None


@contextlib.contextmanager
def _private_cluster() -> Iterator[None]:
    import ray

    others = set(psutil.Process().children(recursive=True))
    is_short = len(f"{tempfile.gettempdir()}/nnag-12345678") <= _LONGEST_TEMP_PATH
    parent = None if is_short else "/tmp"
    with contextlib.ExitStack() as stack:
        home = tempfile.mkdtemp(prefix="nnag-", dir=parent)
        stack.callback(shutil.rmtree, home, ignore_errors=True)
        # Without this file in its home folder, Ray asks cloud metadata addresses where it is.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        isolated = {
            "HOME": home,
            "NNAG_USER_HOME": str(Path.home()),
            "PYTHONUSERBASE": site.getuserbase(),
            "RAY_USAGE_STATS_ENABLED": "0",
            "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # on any system: use the loopback address
            "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
            "RAY_AUTH_MODE": "token",  # other users of the machine can reach loopback too
            "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or _TOKEN,
        }
        stack.enter_context(loopback_only())
        try:
            with environment(isolated), warnings.catch_warnings():
                warnings.simplefilter("ignore")
                start_local(home)
        except Exception as error:
            ray.shutdown()
            raise SweepError(
                f"Ray could not start ({first_line(error).rstrip('.')}). If this machine is very "
                "busy, run the same command again when it is less so."
            ) from error
        finally:  # a failed start leaves processes behind too
            started = set(psutil.Process().children(recursive=True)) - others
            stack.enter_context(watching(started, home, process_marker(home)))
        try:
            yield
        finally:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ResourceWarning)
                ray.shutdown()
