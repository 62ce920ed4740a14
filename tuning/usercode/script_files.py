"""The files that a script needs, as one value that can travel to another machine."""

import os
from collections.abc import Collection
from dataclasses import dataclass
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
    data: Path | None = None  # `task.data`, where it is on every node
    data_as_named: Path | None = None  # where the script may look for it

    def provide(self, scratch: Path) -> Path:
        """Return the folder to run the script in: the original, or else a copy made at `scratch`.

        So a node needs no shared disk, and an edit while the sweep runs changes no trial.
        """
        is_in_place = (self.root / self.folder).is_dir() and not is_submitted()
        if is_in_place and all(
            holds(self.root / file, each) for file, each in self.sources.items()
        ):
            return self.root / self.folder
        self.write(scratch, like=self.root if is_in_place else None)
        link = scratch / self.data_as_named if self.data_as_named else None
        if self.data and link and not os.path.lexists(link):
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(self.data)
        return scratch / self.folder

    def write(self, root: Path, like: Path | None = None) -> None:
        """Put a copy below a folder. It links to all that lies beside the sources in `like`."""
        folders = {*(file.parent for file in self.sources), self.folder}
        folders |= {parent for folder in folders for parent in folder.parents}
        for folder in sorted(folders):
            (root / folder).mkdir(parents=True, exist_ok=True)
        for file, content in self.sources.items():
            (root / file).write_bytes(content)
            if file in self.programs or content.startswith(b"#!"):
                (root / file).chmod(0o755)
        for folder in folders if like else ():
            assert like
            for original in (like / folder).glob("*"):
                link = root / folder / original.name
                if not (link.exists() or original.name == "__pycache__"):
                    link.symlink_to(original)
        for folder in self.named_folders:
            (root / folder).mkdir(parents=True, exist_ok=True)
        for file, content in self.named.items():
            if not (root / file).exists():
                (root / file).parent.mkdir(parents=True, exist_ok=True)
                (root / file).write_bytes(content)


def is_submitted() -> bool:
    """Tell whether this process works for `nnag submit`, whose folder Ray may replace at times."""
    return "NNAG_JOB" in os.environ
