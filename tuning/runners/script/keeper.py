"""Runs a script, and ends every process that it has started, however the script or its worker ends.

    python -I -S keeper.py FOLDER STATUS_FD PROGRAM ARGUMENT...

The worker holds this program's standard input, so that closes even if the worker is killed. On
Linux the keeper adopts each orphan below it, so no process can slip away into a new session. There
are two keepers, one the child of the other, since Ray kills a worker's own children without warning
when it retires that worker. Whichever is left does the work.

It starts once for each seed, so it imports little, and nothing of nnag's.
"""

import ctypes
import os
import select
import signal
import sys
import time

_PR_SET_CHILD_SUBREAPER = 36
# For what is left when the script ends, such as a `tee` that still holds its last lines.
_SECONDS_TO_FINISH = 0.5
_SECONDS_AFTER_SIGTERM = 1.0


def main() -> None:
    """Write `exit CODE` or `error TEXT` to STATUS_FD, unless the script was cut short."""
    folder, status, command = sys.argv[1], int(sys.argv[2]), sys.argv[3:]
    os.set_inheritable(status, False)
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)  # a worker that ignores it would pass that on
    _adopt_orphans()
    if inner := os.fork():
        os.waitpid(inner, 0)
        _end_descendants(None)
        return
    _adopt_orphans()
    woken = _pipe_woken_by_children()
    try:
        script = os.posix_spawnp(
            command[0],
            command,
            os.environ,
            file_actions=[(os.POSIX_SPAWN_OPEN, 0, os.devnull, os.O_RDONLY, 0)],
            setsid=True,
            setsigmask=(),
            setsigdef=(signal.SIGINT, signal.SIGTERM, signal.SIGPIPE, signal.SIGXFSZ),
        )
    except (OSError, ValueError) as error:
        os.write(status, f"error {getattr(error, 'strerror', error)}".encode())
        return
    code = _wait_for(script, woken)
    if code is not None:
        _wait_for_children(_SECONDS_TO_FINISH)
    _end_descendants(script)
    if code is not None:
        os.write(status, f"exit {code}".encode())
        return
    import shutil

    shutil.rmtree(folder, ignore_errors=True)  # which a killed worker cannot do


def _adopt_orphans() -> None:
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, *map(ctypes.c_ulong, (1, 0, 0, 0)))


def _pipe_woken_by_children() -> int:
    """Return a pipe that gets a byte whenever a child ends."""
    woken, waking = os.pipe()
    os.set_blocking(waking, False)
    signal.signal(signal.SIGCHLD, lambda *_: None)
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])
    signal.set_wakeup_fd(waking, warn_on_full_buffer=False)
    return woken


def _wait_for(script: int, woken: int) -> int | None:
    """Return the script's exit code, or None as soon as the worker has let go."""
    while True:
        ended, status = os.waitpid(-1, os.WNOHANG)
        if ended == script:
            return os.waitstatus_to_exitcode(status)
        if not ended:
            if 0 in select.select([0, woken], [], [])[0]:
                return None
            os.read(woken, 4096)


def _wait_for_children(seconds: float) -> bool:
    """Reap the children as they end. Return whether all have, within so many seconds."""
    deadline = time.monotonic() + seconds
    while True:
        try:
            if not os.waitpid(-1, os.WNOHANG)[0]:
                if time.monotonic() > deadline:
                    return False
                time.sleep(0.002)
        except ChildProcessError:
            return True


def _end_descendants(group: int | None) -> None:
    """Ask them to end, and then kill them until none is left. Elsewhere only `group` is found."""
    if sys.platform == "linux" and _wait_for_children(0):
        return
    sent, patience = signal.SIGTERM, _SECONDS_AFTER_SIGTERM
    while True:
        targets = _descendants() if sys.platform == "linux" else [-group] if group else []
        reached = [target for target in targets if _send(target, sent)]
        if _wait_for_children(patience) or not reached:  # another user's cannot be ended
            return
        sent, patience = signal.SIGKILL, 0.02


def _send(target: int, sent: int) -> bool:
    try:
        os.kill(target, sent)
    except PermissionError:
        return False
    except ProcessLookupError:  # it has just ended, but may have left a child
        pass
    return True


def _descendants() -> list[int]:
    children: dict[int, list[int]] = {}
    for name in filter(str.isdigit, os.listdir("/proc")):  # noqa: PTH208
        try:
            with open(f"/proc/{name}/stat", "rb") as file:  # noqa: PTH123
                parent = int(file.read().rpartition(b")")[2].split()[1])
        except (OSError, IndexError):  # it has ended meanwhile
            continue
        children.setdefault(parent, []).append(int(name))
    found = [os.getpid()]
    for process in found:  # which grows meanwhile
        found += children.pop(process, [])
    return found[1:]


if __name__ == "__main__":
    main()
