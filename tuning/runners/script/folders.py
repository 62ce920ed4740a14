"""Give each run a working folder of its own, and keep what the script writes there.

The folder has a copy of the script's files, and links to whatever else this node has around them.
"""

import contextlib
import filecmp
import itertools
import os
import shutil
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from nnag.errors import listed
from tuning.usercode.bundle import holds
from tuning.usercode.script_files import ScriptFiles, is_submitted

MOST_FILES_CHECKED = 10_000  # behind one link, after each run
LEAST_BYTES_OF_A_DOWNLOAD = 2**20
_CACHE = "__pycache__"


class WorkingFolder:
    """Is filled for a `with` block. After that, only what the script has written is left."""

    def __init__(self, files: ScriptFiles, root: Path) -> None:
        """`root` takes the place of the files' own."""
        self._files = files
        self._root = root
        self._links: list[Path] = []  # but for those to `task.shared` and `task.data`
        self._began = 0
        self._shows_use = False
        self.path = root / files.folder

    def __enter__(self) -> Self:
        files, root = self._files, self._root
        self._set_earlier_attempt_aside()
        files.write(root)
        self._handle = os.open(root, os.O_RDONLY)
        if files.data and files.data_as_named:
            self._link(files.data_as_named, files.data)
        if (files.root / files.folder).is_dir() and not is_submitted():
            for path in files.shared:
                with contextlib.suppress(FileExistsError):
                    (files.root / path).mkdir(parents=True)
                self._link(path, files.root / path)
            for path in self._others():
                if _is_empty_folder(files.root / path):  # so it can only be meant for output
                    (root / path).mkdir(exist_ok=True)
                elif self._link(path, files.root / path):
                    self._links.append(path)
        self._watch_links()
        return self

    def __exit__(self, *_: object) -> None:
        with contextlib.suppress(OSError):
            # A retry on another worker may have taken the name already.
            if os.path.samestat(os.fstat(self._handle), self._root.stat()):
                self._clear_up()
        os.close(self._handle)

    def doubts(self, other_run: Path | None) -> Iterator[str]:
        """Yield warnings on what the script has written. `other_run` is another run's root."""
        changed, unchecked = [], []
        for link in filter(self._may_have_been_used, self._links):
            original = self._files.root / link
            times = list(itertools.islice(_times_of_change(original), MOST_FILES_CHECKED + 1))
            if max(times, default=0) > self._began:
                changed.append(self._shown(link))
            elif len(times) > MOST_FILES_CHECKED:
                unchecked.append(self._shown(link))
        if changed:
            yield (
                f"{listed(changed, 5)} changed during a run, and all runs share it, so they may "
                "have read each other's files. If it is the script's output, list it under "
                "task.ignore and start a new sweep. If runs may share it, use task.shared."
            )
        if unchecked:
            yield (
                f"All runs share {listed(unchecked, 5)}, which has too many files to check that "
                "none writes there. If the script only reads it, list it under task.shared. If it "
                "is the script's output, list it under task.ignore."
            )
        if other_run and (file := next(self._also_written_by(other_run), None)):
            yield (
                f"Several runs wrote the same {self._shown(file)}, and each copy is kept. If it is "
                "a download or a cache, list its folder under task.shared."
            )

    def _set_earlier_attempt_aside(self) -> None:
        """A run begins alike on every node, so it must not find what an interrupted one left."""
        self._clear_up()  # which a killed worker has not done
        if self._root.exists():
            names = (Path(f"{self._root}.attempt-{number}") for number in itertools.count(1))
            self._root.rename(next(name for name in names if not name.exists()))

    def _others(self) -> Iterator[Path]:
        """Yield what else lies in the folders of which the run has a copy."""
        files = self._files
        left_out = {*files.ignored, *files.contents}
        for folder in files.folders - left_out:
            with contextlib.suppress(OSError):  # this node lacks it, or may not list it
                for original in sorted((files.root / folder).iterdir()):
                    if original.name == _CACHE or folder / original.name in left_out:
                        continue
                    # A named folder was copied whole, so such a file is newer than the sweep.
                    is_new = folder in files.named_folders and original.is_file()
                    if original.name.startswith(".") or not is_new:
                        yield folder / original.name

    def _link(self, path: Path, target: Path) -> bool:
        """Make a link, unless something is in its place."""
        try:
            (self._root / path).symlink_to(target)
        except FileExistsError:
            return False
        return True

    def _watch_links(self) -> None:
        """Reset each link's time of access, which most file systems set when it is followed.

        So a log that nnag's own output goes to is not taken for the script's.
        """
        for link in self._links:
            with contextlib.suppress(OSError):
                os.utime(self._root / link, (0, 0), follow_symlinks=False)
        probe = self._root / ".nnag-probe"
        with contextlib.suppress(OSError):
            probe.symlink_to(".")
            os.utime(probe, (0, 0), follow_symlinks=False)
            probe.stat()
            self._shows_use = probe.lstat().st_atime > 0
        probe.unlink(missing_ok=True)
        self._began = self._root.stat().st_ctime_ns  # by the file system's own clock

    def _may_have_been_used(self, link: Path) -> bool:
        try:
            return not self._shows_use or (self._root / link).lstat().st_atime > 0
        except OSError:  # the script has removed it, perhaps after using it
            return True

    def _also_written_by(self, other_run: Path) -> Iterator[Path]:
        """Yield the large files that this run has written, and another has too."""
        copies = self._files.contents
        for parent, _, names in os.walk(self._root):
            for file in (Path(parent, name) for name in sorted(names)):
                path = file.relative_to(self._root)
                with contextlib.suppress(OSError):
                    is_large = file.lstat().st_size >= LEAST_BYTES_OF_A_DOWNLOAD
                    is_written = is_large and path not in copies
                    if is_written and filecmp.cmp(file, other_run / path, shallow=False):
                        yield path

    def _clear_up(self) -> None:
        """Remove the links, the copies that are as they were, and the folders that this empties."""
        copies = self._files.contents
        for parent, folders, files in os.walk(self._root, topdown=False):
            for entry in (Path(parent, name) for name in (*folders, *files)):
                path = entry.relative_to(self._root)
                with contextlib.suppress(OSError):
                    if entry.is_symlink():
                        if entry.readlink() in (self._files.root / path, self._files.data):
                            entry.unlink()
                    elif entry.name == _CACHE:
                        shutil.rmtree(entry)
                    elif path in copies and holds(entry, copies[path]):
                        entry.unlink()
            with contextlib.suppress(OSError):  # it is not empty
                Path(parent).rmdir()

    def _shown(self, path: Path) -> str:
        return os.path.relpath(self._root / path, self.path)


def _is_empty_folder(path: Path) -> bool:
    try:
        with os.scandir(path) as entries:
            return next(entries, None) is None
    except OSError:
        return False


def _times_of_change(top: Path) -> Iterator[int]:
    """Yield when each file and folder at or below a path last changed, the nearest first.

    Left out is what Python and git write by themselves, and what is installed.
    """
    waiting, seen = deque([top]), set()
    while waiting:
        path = waiting.popleft()
        with contextlib.suppress(OSError):
            status = path.stat()
            if not path.is_dir():
                yield status.st_ctime_ns
            elif (identity := (status.st_dev, status.st_ino)) not in seen:  # links may form a loop
                seen.add(identity)
                if path.name in (_CACHE, ".git") or (path / "pyvenv.cfg").exists():
                    continue
                # A folder shows that a file has come and gone, unless that was Python's cache.
                cache = path / _CACHE
                if not (cache.exists() and cache.stat().st_ctime_ns >= status.st_ctime_ns):
                    yield status.st_ctime_ns
                with os.scandir(path) as entries:
                    waiting += map(Path, itertools.islice(entries, MOST_FILES_CHECKED))
