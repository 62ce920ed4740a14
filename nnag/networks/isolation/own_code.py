"""Tell the user's own modules from installed ones, and follow their imports."""

import ast
import contextlib
import csv
import functools
import importlib.metadata
import importlib.util
import inspect
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from importlib.machinery import PathFinder
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import TypeVar

Module = TypeVar("Module", str, Path)  # known by its name, or by its file
_SCRIPTS = ("__main__", "__mp_main__")
_LIBRARY = Path(__file__).parents[2]
# A sweep file may lie above its own environment, or in nnag's checkout.
_NOT_THE_USERS = (_LIBRARY, _LIBRARY.with_name("tuning"), Path(os.__file__).parent)
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}


@functools.cache
def is_installed(path: Path) -> bool:
    """Tell whether a file or folder belongs to Python, to nnag or to an installed package."""
    return any(map(path.is_relative_to, _NOT_THE_USERS)) or _installation_of(path) is not None


def _installation_of(path: Path) -> Path | None:
    """Return the folder into which a file or folder was installed, or None if it was not."""
    folders = (path, *path.parents)
    if usual := next((folder for folder in folders if folder.name in _PACKAGE_FOLDERS), None):
        return usual
    # `pip install --target` takes any folder, which may also hold the user's own files.
    for folder in path.parents:
        if (recorded := _recorded_in(folder)) and path.relative_to(folder).as_posix() in recorded:
            return folder
    return None


@functools.cache
def _recorded_in(folder: Path) -> set[str]:
    """Return the files that installers have recorded in a folder, and the folders above them."""
    files: set[str] = set()
    with contextlib.suppress(OSError):  # a folder that cannot be read
        for record in folder.glob("*.dist-info/RECORD"):
            lines = record.read_text(encoding="utf-8", errors="replace").splitlines()
            files.update(row[0] for row in csv.reader(lines) if row)
    folders = set(map(PurePosixPath, {file.rpartition("/")[0] for file in files}))
    return files | {str(above) for each in folders for above in (each, *each.parents)}


def file_of(module: object) -> Path | None:
    """Return a module's file, or None if it has none."""
    if type(module) is ModuleType:
        file = vars(module).get("__file__")
    else:  # much slower, but it does not load a lazy module
        file = inspect.getattr_static(module, "__file__", None)
    return _normal_path(file) if isinstance(file, str) else None


@functools.cache  # each sweep looks at thousands of modules, several times
def _normal_path(file: str) -> Path:
    return Path(os.path.normpath(file))


def loaded_files() -> dict[str, Path]:
    """Return the file of each module that this process has imported, by the module's name."""
    files = {name: file_of(module) for name, module in list(sys.modules.items())}
    return {name: file for name, file in files.items() if file and name not in _SCRIPTS}


def follow_imports(
    start: Iterable[Module], imported_by: Callable[[Module], Iterable[Module]]
) -> set[Module]:
    """Return these modules, and all that they import at any remove."""
    found = set()
    waiting = list(start)
    while waiting:
        module = waiting.pop()
        if module not in found:
            found.add(module)
            waiting += imported_by(module)
    return found


def own_files_behind(loaded: Iterable[str], *, installed_too: bool = False) -> dict[str, Path]:
    """Find the user's modules among these, and all of theirs that they import, by name.

    `installed_too` includes the packages that pip installed from a folder or a repository.
    """
    own = {}

    def imported_by(name: str) -> Iterable[str]:
        file = file_of(sys.modules[name]) if name in sys.modules else _file_if_imported(name)
        if name in _SCRIPTS or not (file and file.is_absolute() and file.is_file()):
            return ()
        if is_installed(file) and not (installed_too and _installed_from_source(file)):
            return ()
        own[name] = file
        return filter(None, _imported_names(name, file))

    follow_imports([name for name in loaded if name in sys.modules], imported_by)
    return dict(sorted(own.items()))


def imports_in(file: Path) -> tuple[tuple[int, str], ...]:
    """Return what a file may import, also inside functions, as (leading dots, name)."""
    return _imports_in_source(file.read_bytes())


@functools.lru_cache(maxsize=1024)  # planning asks several times for each of a project's files
def _imports_in_source(source: bytes) -> tuple[tuple[int, str], ...]:
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):  # compiled, or for Python to complain of if it is imported
        return ()
    found = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            found += [(0, alias.name) for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:  # each may be a module, or only a name in one
                found.append((node.level, ".".join(filter(None, (node.module, alias.name)))))
    return tuple(found)


def _imported_names(module: str, file: Path) -> Iterator[str]:
    parent = module.rpartition(".")[0]
    package = module if file.stem == "__init__" else parent
    yield parent
    for dots, name in imports_in(file):
        with contextlib.suppress(ImportError):
            name = importlib.util.resolve_name("." * dots + name, package)
            yield from (name, name.rpartition(".")[0])
    # Those that it has loaded by `importlib`.
    values = vars(sys.modules[module]).values() if module in sys.modules else ()
    yield from (value.__name__ for value in values if type(value) is ModuleType)


def _file_if_imported(name: str) -> Path | None:
    """Find a module without importing it, as a function that has not run yet may."""
    folders: list[str] | None = None
    for part in name.split("."):
        if not (spec := PathFinder.find_spec(part, folders)):
            return None
        folders = list(spec.submodule_search_locations or ())
    return Path(os.path.normpath(spec.origin)) if spec and spec.origin else None


def _installed_from_source(file: Path) -> bool:
    folder = _installation_of(file)
    return folder is not None and file in _files_from_source(folder)


@functools.cache
def _files_from_source(packages: Path) -> set[Path]:
    files: set[Path] = set()
    for record in packages.glob("*.dist-info/direct_url.json"):  # which PEP 610 describes
        distribution = importlib.metadata.Distribution.at(record.parent)
        from_source = {"dir_info", "vcs_info"} & json.loads(record.read_bytes()).keys()
        if from_source and distribution.name not in ("nnag", "torch"):
            files.update(packages / file for file in distribution.files or ())
    return files
