"""Keep the workspace's MLflow database in SQLite's write-ahead mode while a large sweep is logged.

MLflow commits five times for each run. With a write-ahead log a commit appends to one file, where
it would otherwise make, flush and delete a journal. Such a log needs memory that all readers share
and a folder that they may write to. So it serves only on a local disk, and only during the sweep.
"""

import contextlib
import sqlite3
from collections.abc import Iterator
from pathlib import Path

import psutil
from mlflow import MlflowClient

from tuning.tracking.internals import close_connections

_LOCAL_FILE_SYSTEMS = {"apfs", "btrfs", "ext3", "ext4", "f2fs", "overlay", "tmpfs", "xfs", "zfs"}


@contextlib.contextmanager
def writing_ahead(database: Path, client: MlflowClient, *, wanted: bool) -> Iterator[None]:
    """Use the log within this if it is `wanted`. Leave it at the end, also after a killed sweep.

    If another process has the database open then, the mode stays until the next sweep ends.
    """
    if wanted and _is_on_a_local_disk(database):
        _pragma(database, "journal_mode = WAL")
    try:
        yield
    finally:
        if _pragma(database, "journal_mode") == "wal":
            close_connections(client)  # even an idle one would hold the mode
            _pragma(database, "wal_checkpoint")
            _pragma(database, "journal_mode = DELETE")


def _pragma(database: Path, pragma: str) -> object:
    """Run a pragma unless the database is busy or full. Either mode works, so that is no fault."""
    with (
        contextlib.suppress(sqlite3.OperationalError),
        contextlib.closing(sqlite3.connect(database, timeout=0.5)) as connection,
    ):
        return connection.execute(f"PRAGMA {pragma}").fetchone()[0]
    return None


def _is_on_a_local_disk(file: Path) -> bool:
    file = file.resolve()
    kinds = {Path(disk.mountpoint): disk.fstype for disk in psutil.disk_partitions(all=True)}
    kind = next((kinds[folder] for folder in file.parents if folder in kinds), None)
    return kind in _LOCAL_FILE_SYSTEMS
