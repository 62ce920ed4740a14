"""The user's files that a sweep needs, as one value that can travel to another machine."""

import hashlib
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from importlib.machinery import PathFinder, all_suffixes
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

from nnag.errors import InputError
from nnag.methods.method import TaskFamily
from nnag.networks.isolation.own_code import follow_imports, imports_in, is_installed, loaded_files
from tuning.usercode.importing import SiblingFinder, add_to_path
from tuning.usercode.location import CodeLocation

if TYPE_CHECKING:  # a worker starts sooner without the sweep file's schema
    from tuning.sweepfile.loading import SweepFile

_SUFFIXES = [suffix for suffix in all_suffixes() if suffix != ".pyc"]


@dataclass(frozen=True)
class CodeBundle:
    """Files with their content. Paths lead from `root`, so that a copy has the same layout."""

    root: Path
    files: dict[Path, bytes]
    import_folders: list[Path]
    # The task's code that lies outside the sweep's folders. It stays put, and each node needs it.
    other_files: dict[Path, bytes] = field(default_factory=dict)
    other_folders: list[Path] = field(default_factory=list)

    @classmethod
    def of(cls, sweep: "SweepFile", task_files: Iterable[Path] = ()) -> "CodeBundle | None":
        """Gather all that the sweep's code may need, or return None if the sweep names no code.

        That is what the code imports, and what this process has loaded from its folders in other
        ways. `task_files` are those that the task was seen to use, wherever they lie.
        """
        references = dict.fromkeys(sweep.code.values())
        if not references:
            return None
        code = [CodeLocation.of(reference, sweep.folder) for reference in references]
        bundle = cls.imported_by(code, loaded_files().values())
        others = sorted(filter(Path.is_file, set(task_files) - set(bundle.paths)))
        searched = [Path(os.path.abspath(entry)) for entry in sys.path if entry]  # noqa: PTH100
        folders = [
            folder
            for folder in searched
            if not is_installed(folder) and any(file.is_relative_to(folder) for file in others)
        ]
        contents = {file: file.read_bytes() for file in others}
        return replace(bundle, other_files=contents, other_folders=folders)

    @classmethod
    def imported_by(cls, code: Sequence[CodeLocation], more: Iterable[Path] = ()) -> "CodeBundle":
        """Gather the code, `more` files, and what they import from below the code's folders."""
        folders = list(dict.fromkeys(path for place in code for path in place.import_folders))

        def is_own(path: Path) -> bool:
            if is_installed(path) or ".." in path.parts:
                return False
            return any(map(path.is_relative_to, folders))

        def is_followed(path: Path) -> bool:
            return path.is_dir() or is_own(path)

        search = list(dict.fromkeys([*folders, *filter(is_own, map(Path, sys.path))]))
        start = [file for file in more if is_own(file) and file.is_file()]
        for place in code:
            start += (
                [place.file] if place.file else filter(is_followed, _find(place.module, search))
            )
        # A package's folder stands for its files, so that it is listed only once.
        found = follow_imports(start, lambda path: filter(is_followed, _needed_by(path, search)))
        root = Path(os.path.commonpath(folders))
        files = {
            file.relative_to(root): file.read_bytes() for file in sorted(found) if not file.is_dir()
        }
        return cls(root, files, [folder.relative_to(root) for folder in search])

    @property
    def paths(self) -> list[Path]:
        """Where the files lie on the machine that gathered them."""
        return [self.root / file for file in self.files]

    @property
    def digest(self) -> str | None:
        """A hash of all that a worker may import of the user's, or None if there is nothing.

        It covers the folder too, since a module may read files that lie beside it.
        """
        if not (self.files or self.other_files):
            return None
        whole = (self.root, self.import_folders, self.files, self.other_files)
        return hashlib.sha256(repr(whole).encode()).hexdigest()[:32]

    def load(self, scratch: Path) -> Path:
        """Make the files importable in this process, and return the folder that holds them.

        That is `root` if this machine has the same files there, and else a copy below `scratch`.
        Nothing is unloaded, so a process must not load bundles with different digests.
        """
        add_to_path(self.other_folders, ahead_of=[Path(entry).resolve() for entry in sys.path])
        originals = [self.root / folder for folder in self.import_folders]
        if all(holds(self.root / file, content) for file, content in self.files.items()):
            root = self.root
            add_to_path(originals)
        else:
            root = scratch / f"nnag_code_{self.digest}"
            with FileLock(f"{root}.lock"):
                self.write(root)
            # Ray puts the driver's folder on the path, where this node may have another version.
            add_to_path([root / folder for folder in self.import_folders], ahead_of=originals)
        self.sibling_finder(root).install()
        return root

    def write(self, root: Path) -> None:
        """Put a copy of the files below a folder. One that is there already is left alone."""
        for file, content in self.files.items():
            if not holds(root / file, content):
                (root / file).parent.mkdir(parents=True, exist_ok=True)
                (root / file).write_bytes(content)

    def sibling_finder(self, root: Path) -> SiblingFinder:
        """Make the finder for the modules of the first import folder, as they lie below `root`."""
        folder = self.import_folders[0]
        inside = (file.relative_to(folder) for file in self.files if file.is_relative_to(folder))
        names = frozenset(file.parts[0].partition(".")[0] for file in inside)
        return SiblingFinder(root / folder, names)

    def refuse_shadowed(self, code: CodeLocation) -> None:
        """Raise InputError if an import of one of the modules would give another file."""
        searched = [self.root / folder for folder in self.import_folders]
        for file in self.paths:
            in_package = file.with_name("__init__.py").exists()
            top = file.parent if in_package else file
            if file == code.file or top.parent not in searched:
                continue
            if in_package and file.name != "__init__.py":
                continue  # it is imported through its package
            name = top.name.split(".")[0]
            spec = getattr(sys.modules.get(name), "__spec__", None) or PathFinder.find_spec(name)
            if spec and spec.origin and Path(spec.origin).resolve() != file.resolve():
                raise InputError(
                    f"it needs {file}, but `import {name}` gives {spec.origin}. Rename one of them."
                )


def code_defines_task(sweep: "SweepFile") -> bool:
    """Tell whether the user's code makes the task, and so may read files wherever it runs."""
    is_script = sweep.spec.task.family is TaskFamily.SCRIPT
    return is_script or any(key[0] == "task" for key in sweep.code)


def holds(file: Path, content: bytes) -> bool:
    """Tell whether a file is there, with just this content."""
    try:
        return file.read_bytes() == content
    except OSError:
        return False


def _needed_by(file: Path, search: list[Path]) -> Iterator[Path]:
    """Yield what a file imports, or for a package's folder all its files."""
    if file.is_dir():
        yield from _package_files(file)
        return
    for dots, name in imports_in(file):
        yield from _find(name, list(file.parents[dots - 1 : dots]) if dots else search)


def _find(name: str, search: list[Path]) -> list[Path]:
    """Find the files of a module, or the folder of its package, which may load parts by name."""
    parts = name.split(".")
    for length in range(1, len(parts) + 1):
        for stem in (folder.joinpath(*parts[:length]) for folder in search):
            if (stem / "__init__.py").is_file():
                return [stem]
            if files := [file for end in _SUFFIXES if (file := Path(f"{stem}{end}")).is_file()]:
                return files
    return []


def _package_files(package: Path) -> list[Path]:
    return [
        file
        for suffix in _SUFFIXES
        for file in package.rglob(f"*{suffix}")
        if file.is_file() and all(map(str.isidentifier, file.relative_to(package).parent.parts))
    ]
