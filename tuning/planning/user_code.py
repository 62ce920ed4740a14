"""Find and import what a sweep file names as module:name: a factory, an optimizer or a rule."""

import importlib
import importlib.util
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

from nnag.errors import InputError, shorten, suggest
from tuning.core.errors import storable
from tuning.planning.scripts import without_nnags_arguments
from tuning.sweepfile.entries import REFERENCE

_RELAYED = re.compile(r"Original Traceback \(most recent call last\):\n(?: .*\n)+((?s:.*))")


@dataclass(frozen=True)
class CodeLocation:
    """Where a module:name lies: in a file near the sweep file, or in an installed module."""

    module: str
    name: str
    file: Path | None  # None if the module is to be imported by its name
    folder: Path  # the sweep file's

    @classmethod
    def of(cls, reference: str, folder: Path) -> "CodeLocation":
        """The module may also be given as a path that ends in .py."""
        match = REFERENCE.fullmatch(reference)
        if not match:
            shown = shorten(reference)
            raise InputError(f"{shown!r} must be module:function, such as my_model:build.")
        module, name = match[1].strip(), match[2]
        relative = module if module.endswith(".py") else module.replace(".", "/") + ".py"
        file = Path(os.path.normpath(folder / relative.replace("\\", "/")))
        return cls(module, name, file if os.path.isfile(file) else None, folder)  # noqa: PTH113

    @property
    def script_folder(self) -> Path:
        """What Python would search first, if it ran the code as a script or with `-m`."""
        return self.file.parent if self.file and not self._is_in_package else self.folder

    @property
    def import_folders(self) -> tuple[Path, ...]:
        """The code may import what lies beside it, or beside the sweep file."""
        return self.script_folder, self.folder, self.file.parent if self.file else self.folder

    @property
    def _is_in_package(self) -> bool:
        return "." in self.module and not self.module.endswith(".py")

    def load(self) -> Callable[..., object]:
        """Import the module, afresh if it is a file, and give the class or function."""
        folders = dict.fromkeys(map(str, self.import_folders))
        sys.path.extend([each for each in folders if each not in sys.path])
        with running_user_code("it raised"), without_nnags_arguments(str(self.file or self.module)):
            module = self._import_file(self.file) if self.file else self._import_by_name()
        found = getattr(module, self.name, None)
        if not callable(found):
            names = [key for key, value in vars(module).items() if callable(value)]
            hint = suggest(self.name, names) if names else "It defines none."
            raise InputError(f"{self.module} has no class or function {self.name!r}. {hint}")
        return found

    def _import_by_name(self) -> ModuleType:
        missing = InputError(
            f"there is no module {shorten(self.module, 200)!r} in {self.folder}, nor installed. "
            "Put its .py file beside the sweep file, or install its package."
        )
        if not all(map(str.isidentifier, self.module.split("."))):
            raise missing
        try:
            return importlib.import_module(self.module)
        except ModuleNotFoundError as error:
            if f"{self.module}.".startswith(f"{error.name}."):
                raise missing from None
            raise

    def _import_file(self, file: Path) -> ModuleType:
        import cloudpickle
        from ray import cloudpickle as rays_cloudpickle

        # Under a name of its own, but inside its package, so that relative imports work.
        name = f"nnag_user_{file.stem}"
        if self._is_in_package:
            name = f"{self.module.rpartition('.')[0]}.{name}"
        spec = importlib.util.spec_from_file_location(name, file)
        assert spec
        module = sys.modules[name] = importlib.util.module_from_spec(spec)
        # Compiled afresh: cached bytecode can miss an edit made within the second.
        exec(compile(file.read_bytes(), file, "exec"), vars(module))
        for pickler in (cloudpickle, rays_cloudpickle):
            pickler.register_pickle_by_value(module)  # so that a worker never has a stale copy
        return module


@contextmanager
def running_user_code(failure: str, place: str = "") -> Iterator[None]:
    """Turn its exceptions into bad input, and keep what it prints out of `--json` output.

    `place` is where to point if none of the user's lines was running.
    """
    try:
        with redirect_stdout(sys.stderr):
            yield
    except InputError as error:
        if place:
            raise InputError(f"{error} ({_users_line(error) or place})") from error
        raise
    except (Exception, SystemExit) as error:
        raise InputError(f"{failure} {describe_exception(error, place)}") from error


def describe_exception(error: BaseException, place: str = "") -> str:
    """Its message, and the last line of the user's own code on the way to it."""
    text = f"{type(error).__name__}: {error}"
    # A loader's process reports its exception as one of the same type, with a traceback for text.
    if relayed := _RELAYED.search(text):
        text = relayed[1].strip()
    place = _users_line(error) or place
    notes = "".join(f" {note}" for note in getattr(error, "__notes__", ()))
    return storable(text[:2000] + (f" ({place})" if place else "") + notes[:500])


def _users_line(error: BaseException) -> str | None:
    package = str(Path(__file__).parents[2])
    own = (f"{package}/nnag/", f"{package}/tuning/", sys.prefix, sys.base_prefix, "<")
    frames = [(each.filename, each.lineno) for each in traceback.extract_tb(error.__traceback__)]
    frames += re.findall(r'^  File "(.+)", line (\d+)', str(error), re.MULTILINE)
    theirs = [(file, line) for file, line in frames if not file.startswith(own)]
    return f"{Path(theirs[-1][0]).name}, line {theirs[-1][1]}" if theirs else None
