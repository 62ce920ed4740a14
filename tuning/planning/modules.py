"""Find the user's own modules that a sweep needs, so that they can travel with it."""

import contextlib
import importlib.util
import os
import sys
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from importlib.machinery import PathFinder, all_suffixes
from pathlib import Path

from nnag.errors import InputError
from nnag.networks.isolation.own_code import file_of, imports_in, is_installed
from tuning.planning.scripts import SiblingFinder
from tuning.planning.user_code import CodeLocation
from tuning.sweepfile.loading import SweepFile

_SUFFIXES = [suffix for suffix in all_suffixes() if suffix != ".pyc"]


@dataclass(frozen=True)
class OwnModules:
    """Paths are relative to `root`, so that a copy elsewhere can have the same layout."""

    root: Path
    files: list[Path]
    import_folders: list[Path]

    @classmethod
    def of(cls, sweep: SweepFile) -> "OwnModules | None":
        """All that the sweep's code may need, or None if the sweep names no code.

        Beside what it imports, these are the modules that this process has loaded from its
        folders. That covers what code that has run imported in other ways.
        """
        code = [CodeLocation.of(each, sweep.folder) for each in dict.fromkeys(sweep.code.values())]
        return cls.imported_by(code, _loaded_files().values()) if code else None

    @classmethod
    def imported_by(cls, code: list[CodeLocation], more: Iterable[Path] = ()) -> "OwnModules":
        """Follow import statements, also inside functions, below the code's own folders."""
        folders = tuple(dict.fromkeys(folder for each in code for folder in each.import_folders))
        added = [path for path in map(Path, sys.path) if _is_own(path, folders)]
        search = list(dict.fromkeys([*folders, *added]))
        named = [each.file for each in code if each.file]
        waiting = named + [file for file in more if _is_own(file, folders) and file.is_file()]
        for location in code:
            if not location.file:
                waiting += _files_for(location.module, search)
        found = set()
        while waiting:
            file = waiting.pop()
            if file not in found and (file in named or _is_own(file, folders)):
                found.add(file)
                waiting += _imported_by(file, search)
        root = Path(os.path.commonpath(folders))
        files = sorted(each.relative_to(root) for each in found)
        return cls(root, files, [each.relative_to(root) for each in search])

    @property
    def paths(self) -> list[Path]:
        """Where the files lie here."""
        return [self.root / each for each in self.files]

    def refuse_shadowed(self, code: CodeLocation) -> None:
        """Raise if an import of one of them would give another file, without a word."""
        searched = [self.root / each for each in self.import_folders]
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

    def sibling_finder(self, root: Path) -> SiblingFinder:
        """For those of the first import folder, where the files lie below `root`."""
        folder = self.import_folders[0]
        inside = (each.relative_to(folder) for each in self.files if each.is_relative_to(folder))
        names = frozenset(each.parts[0].partition(".")[0] for each in inside)
        return SiblingFinder(root / folder, names)


def forget_imports(files: Collection[Path]) -> None:
    """Have these files imported afresh, since a notebook or a worker can outlive an edit."""
    for name, file in _loaded_files().items():
        if file in files and file.suffix == ".py":
            del sys.modules[name]
            # Cached bytecode can miss an edit made within the second.
            with contextlib.suppress(OSError):
                Path(importlib.util.cache_from_source(str(file))).unlink()
    importlib.invalidate_caches()


def _is_own(path: Path, folders: tuple[Path, ...]) -> bool:
    return any(map(path.is_relative_to, folders)) and not (is_installed(path) or ".." in path.parts)


def _loaded_files() -> dict[str, Path]:
    """By the module's name."""
    files = {name: file_of(module) for name, module in list(sys.modules.items())}
    return {
        name: file
        for name, file in files.items()
        if file and name not in ("__main__", "__mp_main__")
    }


def _imported_by(file: Path, search: list[Path]) -> Iterator[Path]:
    for dots, name in imports_in(file):
        yield from _files_for(name, list(file.parents[dots - 1 : dots]) if dots else search)


def _files_for(name: str, search: list[Path]) -> list[Path]:
    """What `import name` can load. A package goes whole, since it may load its parts by name."""
    parts = name.split(".")
    for length in range(1, len(parts) + 1):
        for stem in (folder.joinpath(*parts[:length]) for folder in search):
            if (stem / "__init__.py").is_file():
                return _package_files(stem)
            if files := [each for end in _SUFFIXES if (each := Path(f"{stem}{end}")).is_file()]:
                return files
    return []


def _package_files(package: Path) -> list[Path]:
    return [
        each
        for suffix in _SUFFIXES
        for each in package.rglob(f"*{suffix}")
        if each.is_file() and all(map(str.isidentifier, each.relative_to(package).parent.parts))
    ]
