"""The files that a script needs, as one value that can travel to another machine."""

import contextlib
import os
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path

from tuning.usercode.bundle import holds


@dataclass(frozen=True)
class ScriptFiles:
    """Files with their content as the sweep began. Paths lead from `root`."""

    root: Path
    folder: Path  # the sweep file's, in which the script runs
    sources: dict[Path, bytes]  # code and settings, which the script must find just so
    named: dict[Path, bytes]  # what those name. The script may read them, or write them.
    named_folders: list[Path]
    programs: Collection[Path]  # the sources that may be executed
    of_methods: Collection[Path]  # the files that only the user's optimizers and rules need
    gathered: float  # when they were read
    data: Path | None = None  # `task.data`, where it is on every node
    data_as_named: Path | None = None  # where the script may look for it

    def provide(self, scratch: Path) -> Path:
        """Return the folder to run the script in: the original, or else a copy made at `scratch`.

        So a node needs no shared disk, and an edit while the sweep runs changes no trial.
        """
        has_original = (self.root / self.folder).is_dir() and not is_submitted()
        exact = self.sources | (self._outdated() if has_original else {})
        if has_original and all(holds(self.root / file, exact[file]) for file in exact):
            return self.root / self.folder
        replace(self, sources=exact).write(scratch, like=self.root if has_original else None)
        link = scratch / self.data_as_named if self.data_as_named else None
        if self.data and link and not os.path.lexists(link):
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(self.data)
        return scratch / self.folder

    def write(self, root: Path, like: Path | None = None) -> None:
        """Put a copy below a folder. With `like`, all but the sources are links into that one."""
        folders = {*(file.parent for file in self.sources), self.folder}
        folders |= {parent for folder in folders for parent in folder.parents}
        for folder in sorted(folders):
            (root / folder).mkdir(parents=True, exist_ok=True)
        for file, content in self.sources.items():
            (root / file).write_bytes(content)
            if file in self.programs or content.startswith(b"#!"):
                (root / file).chmod(0o755)
        if like:
            for original in (each for folder in folders for each in (like / folder).glob("*")):
                link = root / original.relative_to(like)
                if not (link.exists() or original.name == "__pycache__"):
                    link.symlink_to(original)
            return
        for folder in self.named_folders:
            (root / folder).mkdir(parents=True, exist_ok=True)
        for file, content in self.named.items():
            (root / file).parent.mkdir(parents=True, exist_ok=True)
            (root / file).write_bytes(content)

    def rewritten(self) -> list[str]:
        """List the named files that a script which runs in place no longer finds as they were."""
        changed = {} if is_submitted() else self._times_of_change()
        newer = (file for file in changed if changed[file] >= self.gathered)
        differing = (file for file in newer if not holds(self.root / file, self.named[file]))
        return [os.path.relpath(self.root / file, self.root / self.folder) for file in differing]

    def _times_of_change(self) -> dict[Path, float]:
        changed = {}
        for file in self.named:
            with contextlib.suppress(OSError):
                changed[file] = (self.root / file).stat().st_ctime
        return changed

    def _outdated(self) -> dict[Path, bytes]:
        """Return the named files of which this node has another version, or all if it has none.

        One that has changed or gone since the sweep began is the script's own work.
        """
        if not (changed := self._times_of_change()):
            return self.named
        older = (file for file in changed if changed[file] < self.gathered)
        return {f: self.named[f] for f in older if not holds(self.root / f, self.named[f])}


def is_submitted() -> bool:
    """Tell whether this process works for `nnag submit`, whose folder Ray may replace at times."""
    return "NNAG_JOB" in os.environ
