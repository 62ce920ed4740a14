"""Which modules are the user's own code, and which of them a module imports."""

import ast
import contextlib
import functools
import importlib.metadata
import importlib.util
import inspect
import json
import os
import sys
from collections.abc import Iterable, Iterator
from importlib.machinery import PathFinder
from pathlib import Path
from types import ModuleType

_LIBRARY = Path(__file__).parents[2]
# A sweep file may lie above its own environment, or in nnag's checkout.
_NOT_THE_USERS = (_LIBRARY, _LIBRARY.with_name("tuning"), Path(os.__file__).parent)
_PACKAGE_FOLDERS = {"site-packages", "dist-packages"}


def is_installed(path: Path) -> bool:
    """Whether a file or folder belongs to Python, to nnag or to an installed package."""
    return bool(_PACKAGE_FOLDERS & set(path.parts)) or any(map(path.is_relative_to, _NOT_THE_USERS))


def file_of(module: object) -> Path | None:
    """None for a module that is built in, or has no file for another reason."""
    file = inspect.getattr_static(module, "__file__", None)  # `getattr` would load a lazy one
    return Path(os.path.normpath(file)) if isinstance(file, str) else None


def own_files_behind(loaded: Iterable[str], *, installed_too: bool = False) -> dict[str, Path]:
    """By name, the user's modules among these, and all of theirs that they import.

    `installed_too` includes the packages that pip installed from a folder or a repository.
    """
    waiting = [name for name in loaded if name in sys.modules]
    seen, found = {"", "__main__", "__mp_main__"}, {}
    while waiting:
        name = waiting.pop()
        if name in seen:
            continue
        seen.add(name)
        file = file_of(sys.modules[name]) if name in sys.modules else _file_if_imported(name)
        if not (file and file.is_absolute() and file.is_file()):
            continue
        if not is_installed(file) or (installed_too and _installed_from_source(file)):
            found[name] = file
            waiting += [name.rpartition(".")[0], *_imported_names(name, file)]
    return dict(sorted(found.items()))


def imports_in(file: Path) -> Iterator[tuple[int, str]]:
    """What its import statements may load, also inside functions, as (leading dots, name)."""
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # compiled, or for Python to complain of if it is imported
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((0, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            for alias in node.names:  # each may be a module, or only a name in one
                yield node.level, ".".join(filter(None, (node.module, alias.name)))


def _imported_names(module: str, file: Path) -> Iterator[str]:
    package = module if file.stem == "__init__" else module.rpartition(".")[0]
    for dots, name in imports_in(file):
        with contextlib.suppress(ImportError):
            name = importlib.util.resolve_name("." * dots + name, package)
            yield from (name, name.rpartition(".")[0])
    # Those that it has loaded by `importlib`.
    values = vars(sys.modules[module]).values() if module in sys.modules else ()
    yield from (each.__name__ for each in values if type(each) is ModuleType)


def _file_if_imported(name: str) -> Path | None:
    """Without importing it. A function that has not been called yet may do that."""
    folders: list[str] | None = None
    for part in name.split("."):
        if not (spec := PathFinder.find_spec(part, folders)):
            return None
        folders = list(spec.submodule_search_locations or ())
    return Path(os.path.normpath(spec.origin)) if spec and spec.origin else None


def _installed_from_source(file: Path) -> bool:
    folders = [parent for parent in file.parents if parent.name in _PACKAGE_FOLDERS]
    return bool(folders) and file in _files_from_source(folders[0])


@functools.cache
def _files_from_source(packages: Path) -> set[Path]:
    files: set[Path] = set()
    for record in packages.glob("*.dist-info/direct_url.json"):  # which PEP 610 describes
        distribution = importlib.metadata.Distribution.at(record.parent)
        from_source = {"dir_info", "vcs_info"} & json.loads(record.read_bytes()).keys()
        if from_source and distribution.name not in ("nnag", "torch"):
            files.update(packages / each for each in distribution.files or ())
    return files
