"""Clears away a private Ray when its driver ends, however it ends.

After a SIGKILL of the driver, Ray's agents and idle workers would linger for minutes.
"""

import contextlib
import select
import shutil
import subprocess
import sys
from collections.abc import Iterable, Iterator

import psutil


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
    family = {each for each in psutil.process_iter() if each.pid in pids}
    print("ready", flush=True)
    driver_ended = False
    while not driver_ended:
        driver_ended = bool(select.select([sys.stdin], [], [], 0.5)[0])  # its pipe has closed
        family = {each for each in family if each.is_running()}
        for root in [each for each in family if each.pid in pids]:
            with contextlib.suppress(psutil.Error):
                family.update(root.children(recursive=True))
    # A worker that was born in the last moment has no parent left to be found by.
    for each in psutil.process_iter(["cmdline"]):
        if any(marker in word for word in each.info["cmdline"] or ()):
            family.add(each)
    family.discard(psutil.Process())  # the marker is in this command line too
    for each in family:
        with contextlib.suppress(psutil.Error):
            each.kill()
    shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch(sys.argv[1], sys.argv[2], [int(pid) for pid in sys.argv[3:]])
