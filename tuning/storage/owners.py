"""Who holds a sweep's lease, and whether that driver is still alive."""

import json
import socket
import time
import uuid
from pathlib import Path

import psutil

LEASE_SECONDS = 15.0


def new_owner() -> str:
    """A name for this process as the holder of a lease, different at each call."""
    process = psutil.Process()
    return json.dumps([_process_table(), process.pid, process.create_time(), uuid.uuid4().hex])


def describe(owner: str) -> str:
    """The owner's process and machine, in words for a message."""
    table, pid, *_ = json.loads(owner)
    return f"process {pid} on {table.split()[0]}"


def has_ended(owner: str | None) -> bool:
    """Whether the owner's process is known to be over, which only its own machine can tell."""
    if owner is None:
        return True
    table, pid, created, _ = json.loads(owner)
    if table != _process_table():
        return False
    try:
        process = psutil.Process(pid)
        return abs(process.create_time() - created) > 2 or process.status() == psutil.STATUS_ZOMBIE
    except psutil.Error:
        return True


def is_gone(owner: str | None, heartbeat: float) -> bool:
    """Whether the owner has ended, or has been silent for longer than a lease lasts."""
    return has_ended(owner) or time.time() - heartbeat > LEASE_SECONDS


def _process_table() -> str:
    """Containers can share a host name and not their process ids."""
    namespace = Path("/proc/self/ns/pid")
    return f"{socket.gethostname()} {namespace.readlink() if namespace.is_symlink() else ''}"
