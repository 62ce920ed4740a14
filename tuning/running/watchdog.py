"""Clears away a private Ray when its driver ends, however it ends.

After a SIGKILL of the driver, Ray's agents and idle workers would linger for minutes.
"""

import contextlib
import select
import shutil
import subprocess
import sys
from collections import defaultdict
from collections.abc import Iterable, Iterator

import psutil

_SCAN_SECONDS = 1.0


@contextlib.contextmanager
def watching(processes: Iterable[psutil.Process], folder: str, marker: str) -> Iterator[None]:
    """When this ends, or this process does, so do those processes and all that they started.

    Every other process with `marker` in its command line ends too, and `folder` is deleted.
    """
    pids = [str(each.pid) for each in processes]
    command = [sys.executable, "-P", __file__, folder, marker, *pids]
    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stdout=pipe, start_new_session=True) as watchdog:
        assert watchdog.stdout
        watchdog.stdout.readline()
        yield


def _watch(folder: str, marker: str, pids: list[int]) -> None:
    family = {process for process in psutil.process_iter() if process.pid in pids}
    print("ready", flush=True)
    driver_ended = False
    while not driver_ended:
        driver_ended = bool(select.select([sys.stdin], [], [], _SCAN_SECONDS)[0])  # pipe closed
        family = _with_descendants({process for process in family if process.is_running()})
    # A worker that was born in the last moment has no parent left to be found by.
    for each in psutil.process_iter(["cmdline"]):
        if any(marker in word for word in each.info["cmdline"] or ()):
            family.add(each)
    family.discard(psutil.Process())  # the marker is in this command line too
    for each in family:
        with contextlib.suppress(psutil.Error):
            each.kill()
    shutil.rmtree(folder, ignore_errors=True)


def _with_descendants(family: set[psutil.Process]) -> set[psutil.Process]:
    """Add all that these processes have started, from one scan of the machine's processes."""
    children = defaultdict(list)
    for process in psutil.process_iter(["ppid"]):
        children[process.info["ppid"]].append(process)
    found = list(family)
    for parent in found:  # which grows meanwhile
        found += children.pop(parent.pid, [])
    return set(found)


if __name__ == "__main__":
    _watch(sys.argv[1], sys.argv[2], [int(pid) for pid in sys.argv[3:]])
