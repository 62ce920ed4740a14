"""Find what a sweep file names as module:name: a factory, an optimizer or a rule."""

import os
from dataclasses import dataclass
from pathlib import Path

from nnag.errors import InputError, shorten


@dataclass(frozen=True)
class CodeLocation:
    """Where a module:name lies: in a file near the sweep file, or in an installed module."""

    module: str
    name: str
    file: Path | None  # None if the module is to be imported by its name
    folder: Path  # the sweep file's

    @classmethod
    def of(cls, reference: str, folder: Path) -> "CodeLocation":
        """Read a module:name, whose module may also be a path that ends in .py."""
        from tuning.sweepfile.entries import REFERENCE  # here, since workers need no schema

        match = REFERENCE.fullmatch(reference)
        if not match:
            shown = shorten(reference)
            raise InputError(f"{shown!r} must be module:function, such as my_model:build.")
        module = match[1].strip()
        relative = module if module.endswith(".py") else module.replace(".", "/") + ".py"
        file = Path(os.path.normpath(folder / relative.replace("\\", "/")))
        return cls(module, match[2], file if os.path.isfile(file) else None, folder)  # noqa: PTH113

    @property
    def package(self) -> str:
        """The package that holds the module, or nothing."""
        return "" if self.module.endswith(".py") else self.module.rpartition(".")[0]

    @property
    def script_folder(self) -> Path:
        """The folder that Python would search first, if it ran the code as a script or by `-m`."""
        return self.file.parent if self.file and not self.package else self.folder

    @property
    def import_folders(self) -> tuple[Path, ...]:
        """The folders that the code may import from: its own, and the sweep file's."""
        return self.script_folder, self.folder, self.file.parent if self.file else self.folder
