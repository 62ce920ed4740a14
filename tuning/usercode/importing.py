"""Import the user's code as Python would run a script. Only this changes the import system."""

import contextlib
import importlib.util
import sys
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from types import ModuleType

from nnag.errors import InputError, shorten, suggest
from nnag.networks.isolation.own_code import file_of, is_installed, loaded_files
from tuning.usercode.faults import running_user_code
from tuning.usercode.location import CodeLocation


def import_code(location: CodeLocation) -> Callable[..., object]:
    """Import the module, afresh if it is a file, and return the class or function."""
    add_to_path(location.import_folders)
    script = str(location.file or location.module)
    with running_user_code("it raised"), without_nnags_arguments(script):
        if location.file:
            module = _import_file(location.file, location.package)
        else:
            module = _import_by_name(location)
    found = getattr(module, location.name, None)
    if not callable(found):
        names = [key for key, value in vars(module).items() if callable(value)]
        hint = suggest(location.name, names) if names else "It defines none."
        raise InputError(f"{location.module} has no class or function {location.name!r}. {hint}")
    return found


def add_to_path(folders: Iterable[Path], ahead_of: Collection[Path] = ()) -> None:
    """Make folders importable. They are searched last, or before any that `ahead_of` has."""
    rivals = (place for place, entry in enumerate(sys.path) if Path(entry).resolve() in ahead_of)
    place = next(rivals, len(sys.path))
    new = [entry for entry in dict.fromkeys(map(str, folders)) if entry not in sys.path]
    sys.path[place:place] = new


def forget_imports(files: Collection[Path]) -> None:
    """Have these files imported afresh, since a notebook can outlive an edit."""
    for name, file in loaded_files().items():
        if file in files and file.suffix == ".py":
            del sys.modules[name]
            # Cached bytecode can miss an edit made within the second.
            with contextlib.suppress(OSError):
                Path(importlib.util.cache_from_source(str(file))).unlink()
    importlib.invalidate_caches()


@contextlib.contextmanager
def without_nnags_arguments(script: str) -> Iterator[None]:
    """Hide nnag's command line from a parser in the user's code. A user's script keeps its own."""
    main = file_of(sys.modules.get("__main__"))
    before = sys.argv
    if not (main and main.suffix == ".py" and not is_installed(main.absolute())):
        sys.argv = [script]
    try:
        yield
    finally:
        sys.argv = before


@dataclass(frozen=True)
class SiblingFinder:
    """Finds these modules in a folder, before any installed one of the same name.

    With the whole folder first on the path, a stray `profile.py` would break nnag's own imports.
    """

    folder: Path
    names: frozenset[str]

    def find_spec(
        self, name: str, path: Sequence[str] | None = None, target: object = None
    ) -> ModuleSpec | None:
        """Find one of the modules, as `sys.meta_path` asks."""
        spec = PathFinder.find_spec(name, [str(self.folder)]) if name in self.names else None
        return spec if spec and spec.origin else None  # a plain folder gives way, as in Python

    def install(self) -> None:
        """Put it first among the finders, unless it is there already."""
        if self not in sys.meta_path:
            sys.meta_path.insert(0, self)

    @contextlib.contextmanager
    def installed(self) -> Iterator[None]:
        """Install it for a while, and unload the namesakes that came from another folder."""
        folder = self.folder.resolve()
        for name, file in loaded_files().items():
            top = name.partition(".")[0]
            if self.find_spec(top) and not is_installed(file):
                parents = file.resolve().parents
                if folder != parents[0] and folder / top not in parents:
                    del sys.modules[name]
        sys.meta_path.insert(0, self)
        try:
            yield
        finally:
            sys.meta_path.remove(self)


def _import_by_name(location: CodeLocation) -> ModuleType:
    name = location.module
    missing = InputError(
        f"there is no module {shorten(name, 200)!r} in {location.folder}, nor installed. "
        "Put its .py file beside the sweep file, or install its package."
    )
    if not all(map(str.isidentifier, name.split("."))):
        raise missing
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            raise missing from None
        raise


def _import_file(file: Path, package: str) -> ModuleType:
    import cloudpickle
    from ray import cloudpickle as rays_cloudpickle

    # Under a name of its own, but inside its package, so that relative imports work.
    name = f"{package}.nnag_user_{file.stem}" if package else f"nnag_user_{file.stem}"
    spec = importlib.util.spec_from_file_location(name, file)
    assert spec
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    # Compiled afresh: cached bytecode can miss an edit made within the second.
    exec(compile(file.read_bytes(), file, "exec"), vars(module))
    for pickler in (cloudpickle, rays_cloudpickle):
        pickler.register_pickle_by_value(module)  # a worker could not import it by this name
    return module
