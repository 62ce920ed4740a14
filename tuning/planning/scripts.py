"""Give the user's code what Python gives a script: its own arguments, and its folder first."""

import contextlib
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path

from nnag.networks.isolation.own_code import file_of, is_installed


@contextlib.contextmanager
def without_nnags_arguments(script: str) -> Iterator[None]:
    """A parser in the user's code would choke on them. A script of the user's keeps its own."""
    main, before = file_of(sys.modules.get("__main__")), sys.argv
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
        """As `sys.meta_path` asks."""
        spec = PathFinder.find_spec(name, [str(self.folder)]) if name in self.names else None
        return spec if spec and spec.origin else None  # a plain folder gives way, as in Python

    def install(self) -> None:
        """In place of any earlier one, and of the modules of these names from another folder."""
        SiblingFinder.uninstall()
        sys.meta_path.insert(0, self)
        for name, module in list(sys.modules.items()):
            top, file = name.partition(".")[0], file_of(module)
            if top in self.names and file and not is_installed(file) and self.find_spec(top):
                folder = self.folder.resolve()
                if folder != file.resolve().parent and folder / top not in file.resolve().parents:
                    del sys.modules[name]

    @staticmethod
    def uninstall() -> None:
        """What has been imported stays."""
        sys.meta_path[:] = [each for each in sys.meta_path if not isinstance(each, SiblingFinder)]
