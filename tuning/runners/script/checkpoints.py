"""Copy a script's `checkpoint_dir` while it is whole, and put it back for a resume.

A checkpoint is a tar file with that folder, and a record of the scores and the output so far.
"""

import contextlib
import io
import json
import math
import os
import tarfile
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from nnag.scripts.channel import Channel
from tuning.runners.script.process import ScriptProcess
from tuning.runners.script.reading import ScoreReader

MOST_BYTES = 2**30  # the worker, the driver and the store each hold a whole checkpoint
_RECORD, _FOLDER = "record.json", "checkpoint"
_SURELY_STILL_SECONDS = 5.0
_SECONDS_IN_A_PIPE = 0.05  # a score that is read later than this after a change was printed later
_SHORTEST_PAUSE, _LONGEST_PAUSE = 0.01, 0.2  # between two looks at the folder
_SECONDS_TO_GIVE_UP = 60

_Listing = dict[str, tuple[int, int]]  # each path's size, and when it was last changed


def packed(record: Mapping[str, Any], folder: Path | None = None) -> bytes:
    """Return a checkpoint. The files keep their times, since scripts look for the latest."""
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w") as archive:
        content = json.dumps(record).encode()
        entry = tarfile.TarInfo(_RECORD)
        entry.size = len(content)
        archive.addfile(entry, io.BytesIO(content))
        if folder:
            archive.add(folder, _FOLDER, filter=lambda entry: _portable(entry, folder))
    return buffer.getvalue()


def record_in(checkpoint: bytes) -> dict[str, Any]:
    """Return the record that `packed` was given."""
    with tarfile.open(fileobj=io.BytesIO(checkpoint)) as archive:
        file = archive.extractfile(_RECORD)
        assert file
        return json.load(file)


def restore_folder(checkpoint: bytes, channel: Channel) -> None:
    """Fill a run's `checkpoint_dir` from a checkpoint."""
    assert channel.checkpoint_dir.name == _FOLDER
    with tarfile.open(fileobj=io.BytesIO(checkpoint)) as archive:
        files = [entry for entry in archive if entry.name != _RECORD]
        archive.extractall(channel.folder, files, filter="data")


def _portable(entry: tarfile.TarInfo, folder: Path) -> tarfile.TarInfo | None:
    """Make a link such as `last.ckpt` relative. Drop one that leads outside, and any socket."""
    if entry.issym():
        link = folder.resolve() / Path(entry.name).relative_to(_FOLDER)
        target = Path(os.path.realpath(link))
        entry.linkname = os.path.relpath(target, link.parent)
        return entry if target.is_relative_to(folder.resolve()) else None
    return entry if entry.isfile() or entry.isdir() or entry.islnk() else None


class FolderWatch:
    """Finds the moments at which one run's `checkpoint_dir` can be copied.

    A script that calls `nnag.report` waits within that call. Any other goes on. Its folder is whole
    if it has printed a score since the last change, or has left the folder alone for long enough.
    """

    def __init__(
        self,
        channel: Channel,
        process: ScriptProcess,
        reader: ScoreReader,
        is_due: Callable[[int], bool],
        warn: Callable[[str], None],
    ) -> None:
        self._channel = channel
        self._process = process
        self._reader = reader
        self._is_due = is_due
        self._warn = warn
        self._listing = self._copied = _listing(channel.checkpoint_dir)
        self._size = 0  # of the last copy
        self._wanted_since: float | None = None
        self._first_miss: tuple[float, int] | None = None  # its time, and the scores by then
        now = time.monotonic()
        self._next_look = self._changed = now
        self._objectives = 0
        self._scored = (now, now)  # the times of the last two scores. The start counts as one.
        self._changed_between_scores = self._changed_since_score = False

    @property
    def pause(self) -> float:
        """The most seconds that should pass until `copy` is called again."""
        before, last = self._scored
        gap = max(last - before, time.monotonic() - last)
        return min(max(gap / 8, _SHORTEST_PAUSE), _LONGEST_PAUSE)

    @property
    def script_waits(self) -> bool:
        """Whether the script is in `nnag.report`, and stays there until the next `copy`."""
        return self._channel.script_waits.exists()

    def copy(self, record: Callable[[], Mapping[str, Any]], *, script_waits: bool) -> bytes | None:
        """Return a checkpoint if one is due, and the folder is whole and has changed."""
        checkpoint = None
        if script_waits:
            self._listing = _listing(self._channel.checkpoint_dir)
            checkpoint = self._packed(record)
        elif not self._reader.calls_report and self._looks_whole() and self._wanted_since:
            checkpoint = self._packed(record)
        if not self._wanted_since and self._is_due(self._size):
            self._wanted_since = time.monotonic()
            self._channel.checkpoint_wanted.touch()
        if script_waits:
            if self._wanted_since:
                self._channel.checkpoint_wanted.touch()
            self._channel.script_waits.unlink()
        return checkpoint

    def _looks_whole(self) -> bool:
        now = time.monotonic()
        if self._reader.objectives > self._objectives:
            self._objectives, self._scored = self._reader.objectives, (self._scored[1], now)
            self._changed_between_scores = self._changed_since_score
            self._changed_since_score = False
        if now < self._next_look:
            return False
        listing = _listing(self._channel.checkpoint_dir)
        self._next_look = now + max(self.pause, 50 * (time.monotonic() - now))
        if listing != self._listing:
            self._listing, self._changed, self._changed_since_score = listing, now, True
            self._warn_if_in_vain()
            return False
        if listing == self._copied:
            return False
        if self._scored[1] > self._changed + _SECONDS_IN_A_PIPE:
            return True
        # A script that saves for each score spends most of the time between them on training.
        half_a_round = (self._scored[1] - self._scored[0]) / 2
        enough = half_a_round if self._changed_between_scores else math.inf
        return now - self._changed >= min(enough, _SURELY_STILL_SECONDS)

    def _packed(self, record: Callable[[], Mapping[str, Any]]) -> bytes | None:
        folder, listing = self._channel.checkpoint_dir, self._listing
        size = sum(size for size, _ in listing.values())
        if size > MOST_BYTES:
            self._warn(
                f"checkpoint_dir grew beyond the limit of {MOST_BYTES >> 30} GB, so an interrupted "
                "trial would lose its later checkpoints. Keep only the latest there."
            )
        if size > MOST_BYTES or listing == self._copied:
            self._wanted_since, self._copied = None, listing
            return None
        if not self._process.is_writing_in(folder):
            with contextlib.suppress(OSError):  # a file was removed or cut short meanwhile
                checkpoint = packed(record(), folder)
                if _listing(folder) == listing:
                    self._wanted_since, self._copied, self._size = None, listing, size
                    return checkpoint
        self._next_look = time.monotonic() + _LONGEST_PAUSE
        self._warn_if_in_vain()
        return None

    def _warn_if_in_vain(self) -> None:
        """Warn if the script has gone on for long, and its folder could never be copied."""
        if not self._wanted_since or self._size:
            return
        since, objectives = self._first_miss = self._first_miss or (
            time.monotonic(),
            self._reader.objectives,
        )
        has_gone_on = self._reader.objectives > objectives + 1
        if has_gone_on and time.monotonic() - since > _SECONDS_TO_GIVE_UP:
            self._warn(
                "checkpoint_dir was always being written, so an interrupted trial would start "
                "again. Keep logs out of it, and close each file after saving."
            )


def _listing(folder: Path) -> _Listing:
    listing = {}
    for parent, folders, files in os.walk(folder):
        for name in (*folders, *files):
            with contextlib.suppress(OSError):  # it was removed meanwhile
                status = Path(parent, name).lstat()
                listing[f"{parent}/{name}"] = status.st_size, status.st_ctime_ns
    return listing
