"""Hashes of all the user's code that defines a problem, by which a resume can tell an edit."""

import ast
import hashlib
import sys
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path

from nnag.methods.reference import Reference
from nnag.networks.fingerprint import Fingerprint
from nnag.networks.isolation.own_code import file_of, is_installed, own_files_behind
from nnag.networks.replica import Recipe
from tuning.planning.catching_up import FactoryCall
from tuning.planning.code_hash import code_hash
from tuning.planning.modules import forget_imports
from tuning.planning.user_code import CodeLocation

_as_imported: dict[Path, str] = {}  # the hash of each file that a problem has used in this process


@dataclass(frozen=True)
class ProblemCode:
    """What a factory's problem is made of, beside the factory's own file."""

    call: FactoryCall
    place: str  # of the factory, for an error message
    hashes: dict[str, str]  # by module, since a submission moves the files
    files: list[Path]
    fingerprint: Fingerprint

    @classmethod
    def of(
        cls,
        location: CodeLocation,
        factory: Callable[..., object],
        data: Path | None,
        recipe: Recipe,
        newly_imported: Collection[str],
    ) -> "ProblemCode":
        """The modules that the factory imports or has loaded, and those of its objects."""
        parts = recipe.parts
        names = {getattr(factory, "__module__", ""), *parts.module_names, *newly_imported}
        files = own_files_behind(names, installed_too=True)
        package = location.module.partition(".")[0]
        if not location.file and package not in ("__main__", "torch", "nnag"):  # however installed
            inside = (name for name in list(sys.modules) if name.partition(".")[0] == package)
            files |= {name: file for name in inside if (file := file_of(sys.modules[name]))}
        known = {*files.values(), file_of(sys.modules.get("__main__"))}
        for file in set(map(Path, parts.code_files)) - known:  # run by its path, as no module
            if file.is_absolute() and file.is_file() and not is_installed(file):
                files[file.stem] = file
        files = {name: file for name, file in files.items() if file != location.file}
        hashes = {name: _hash_of(file) for name, file in sorted(files.items()) if file.is_file()}
        _as_imported.update({files[name]: digest for name, digest in hashes.items()})
        if location.module == "__main__":
            hashes["__main__"] = code_hash(location, factory)
        call = FactoryCall(Reference(f"{location.module}:{location.name}"), data)
        fingerprint = Fingerprint.if_repeatable(recipe)
        return cls(call, place_of(factory), hashes, list(files.values()), fingerprint)


def place_of(factory: Callable[..., object]) -> str:
    """Where to point when none of the user's lines was running, as inside an `nn.Sequential`."""
    code = getattr(factory, "__code__", None)
    return f"see {Path(code.co_filename).name}, line {code.co_firstlineno}" if code else ""


def forget_edited_modules() -> None:
    """A notebook outlives an edit, and must not run the old code under the new hash."""
    if any(not file.is_file() or _hash_of(file) != old for file, old in _as_imported.items()):
        forget_imports(_as_imported)  # all of them, since one may hold another's old objects
        _as_imported.clear()


def _hash_of(file: Path) -> str:
    """Of the code without its comments and its layout."""
    content = file.read_bytes()
    if file.suffix == ".py":
        try:
            content = ast.unparse(ast.parse(content)).encode(errors="backslashreplace")
        except (SyntaxError, ValueError, RecursionError):
            content = content.replace(b"\r\n", b"\n")
    return hashlib.sha256(content).hexdigest()
