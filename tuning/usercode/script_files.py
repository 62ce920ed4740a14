"""The files that a script needs, as one value that can travel to another machine."""

import os
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class ScriptFiles:
    """Files with their content as the sweep began. Paths lead from `root`."""

    root: Path
    folder: Path  # the sweep file's, in whose copy the script runs
    sources: dict[Path, bytes]  # code and settings
    named: dict[Path, bytes]  # the other files that those name
    named_folders: Collection[Path]  # which a copy has, also if they are empty
    programs: Collection[Path]  # the files that may be executed
    of_methods: Collection[Path]  # the files that only the user's optimizers and rules need
    ignored: Collection[Path]  # which a run does not see
    shared: Collection[Path]  # which all runs use in place
    data: Path | None = None  # `task.data`, where it is on every node
    data_as_named: Path | None = None  # where the script may look for it

    @property
    def contents(self) -> dict[Path, bytes]:
        """Every file of a copy."""
        return self.sources | self.named

    @property
    def folders(self) -> set[Path]:
        """Every folder of a copy."""
        inner = [*self.contents, *self.ignored, *self.shared, *filter(None, [self.data_as_named])]
        folders = {self.folder, *self.named_folders, *(path.parent for path in inner)}
        folders |= {parent for folder in folders for parent in folder.parents}
        whole = [*self.shared, *filter(None, [self.data_as_named])]
        return {folder for folder in folders if not any(map(folder.is_relative_to, whole))}

    def write(self, root: Path) -> None:
        """Put a copy below a folder."""
        for folder in sorted(self.folders):
            (root / folder).mkdir(parents=True, exist_ok=True)
        for file, content in self.contents.items():
            (root / file).write_bytes(content)
            if file in self.programs or content.startswith(b"#!"):
                (root / file).chmod(0o755)


def is_submitted() -> bool:
    """Tell whether this process works for `nnag submit`, whose folder Ray may replace at times."""
    return "NNAG_JOB" in os.environ
