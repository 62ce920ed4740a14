"""Find the user's own modules that a factory needs, so that they can travel with it."""

import ast
import inspect
import os
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.machinery import all_suffixes
from pathlib import Path

import nnag
from tuning.planning.factory import factory_parts, import_folders

_SUFFIXES = [suffix for suffix in all_suffixes() if suffix != ".pyc"]
# A sweep file may lie above its own environment, or in nnag's checkout.
_INSTALLED = [Path(nnag.__file__).parent, Path(__file__).parents[1], Path(os.__file__).parent]


@dataclass(frozen=True)
class OwnModules:
    """Paths are relative to `root`, so that a copy elsewhere can have the same layout."""

    root: Path
    files: list[Path]
    import_folders: list[Path]

    @classmethod
    def of(cls, factory: str, folder: Path) -> "OwnModules":
        """Those below the sweep file's folder and the factory's.

        Import statements are followed, also inside functions. Modules that this process has loaded
        from there count too, which covers what a factory that has run imported in other ways.
        """
        folders = import_folders(factory, folder)
        added = [path for path in map(Path, sys.path) if _is_own(path, folders)]
        search = list(dict.fromkeys([*folders, *added]))
        name, file, _ = factory_parts(factory, folder)
        waiting = [file] if file else list(_files_for(name, search))
        waiting += [each for each in _loaded_files() if _is_own(each, folders) and each.is_file()]
        found = set()
        while waiting:
            if (each := waiting.pop()) not in found and (each == file or _is_own(each, folders)):
                found.add(each)
                waiting += _imported_by(each, search)
        root = Path(os.path.commonpath(folders))
        files = sorted(each.relative_to(root) for each in found)
        return cls(root, files, [each.relative_to(root) for each in search])


def _is_own(path: Path, folders: tuple[Path, ...]) -> bool:
    return (
        any(map(path.is_relative_to, folders))
        and not any(map(path.is_relative_to, _INSTALLED))
        and not {"site-packages", "dist-packages", ".."} & set(path.parts)
    )


def _loaded_files() -> Iterator[Path]:
    for name, module in list(sys.modules.items()):
        file = inspect.getattr_static(module, "__file__", None)  # `getattr` would load a lazy one
        if isinstance(file, str) and name not in ("__main__", "__mp_main__"):
            yield Path(os.path.normpath(file))


def _imported_by(file: Path, search: list[Path]) -> Iterator[Path]:
    try:
        tree = ast.parse(file.read_bytes())
    except (SyntaxError, ValueError):  # compiled, or for Python to complain of if it is imported
        return
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for alias in node.names:
                yield from _files_for(alias.name, search)
        elif isinstance(node, ast.ImportFrom):
            places = list(file.parents[node.level - 1 : node.level]) if node.level else search
            for alias in node.names:  # each may be a module, or only a name in one
                yield from _files_for(".".join(filter(None, (node.module, alias.name))), places)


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
