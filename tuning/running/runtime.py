"""Join a Ray cluster, or start a private one that stays on loopback and leaves nothing behind."""

import contextlib
import ipaddress
import logging
import os
import secrets
import shutil
import site
import socket
import tempfile
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

import psutil

from nnag.errors import InputError
from tuning.core.errors import SweepError, first_line, first_sentence
from tuning.running.internals import (
    UnsupportedRayError,
    brief_errors,
    loopback_only,
    process_marker,
    start_local,
)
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
def ray_runtime(
    address: str | None, keep_trying: Callable[[], bool] = lambda: True
) -> Iterator[bool]:
    """Be connected to Ray within this. Gives whether it is private, so that no node can join.

    If a private Ray does not start, `keep_trying` says whether to try once more.
    """
    import ray

    if ray.is_initialized():
        yield False
    elif address and address != "local":
        log.info("Joining the Ray cluster.")
        with brief_errors():
            _join(address)
            try:
                yield False
            finally:
                ray.shutdown()
    else:
        log.info("Starting Ray on this machine.")
        with brief_errors(), contextlib.ExitStack() as stack:
            try:
                stack.enter_context(_private_cluster())
            except SweepError as error:
                if not keep_trying():
                    raise
                # Ray gives up if its agent takes over 15 s to start, as on a busy machine it can.
                log.warning(f"{error} Trying once more.")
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
        except UnsupportedRayError:
            raise
        except Exception as error:
            ray.shutdown()
            is_busy = psutil.getloadavg()[0] > (os.cpu_count() or 1)
            hint = " This machine may be too busy." if is_busy else ""
            raise SweepError(f"Ray could not start: {first_sentence(error)}.{hint}") from error
        finally:  # a failed start leaves processes behind too
            stack.enter_context(watching(_processes_of(home), home, process_marker(home)))
        try:
            _require_loopback()
            yield
        finally:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ResourceWarning)
                ray.shutdown()


def _require_loopback() -> None:
    """Refuse a private Ray that other machines could reach."""
    import ray

    for node in ray.nodes():
        if not ipaddress.ip_address(address := node["NodeManagerAddress"]).is_loopback:
            raise UnsupportedRayError(f"it listens on {address}, and not on loopback alone")


def _processes_of(folder: str) -> list[psutil.Process]:
    """Find the processes of the Ray in `folder`, and none that the user has started."""
    found = []
    for child in psutil.Process().children():
        with contextlib.suppress(psutil.Error):
            if any(folder in word for word in child.cmdline()):
                found += [child, *child.children(recursive=True)]
    return found
