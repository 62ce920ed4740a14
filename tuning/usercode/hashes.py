"""Hash the user's code, so that a resume can tell an edit.

Stored sweeps hold these values, so none may change. All are of contents alone, since a submission
moves the files.
"""

import ast
import dis
import hashlib
import inspect
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType

from tuning.usercode.bundle import CodeBundle
from tuning.usercode.location import CodeLocation

# Python, torch and pickling add some of these to a class as it is used.
_NOT_BEHAVIOUR = ("__doc__", "__firstlineno__", "__slotnames__", "__annotations__")


def hash_factory_file(location: CodeLocation, reference: str) -> str:
    """Hash the whole text of a factory's file, or its module:name if it has no file."""
    text = location.file.read_text(errors="replace") if location.file else reference
    return hashlib.sha256(text.encode()).hexdigest()


def hash_module(file: Path) -> str:
    """Hash a module's code without its comments and its layout."""
    return hash_content(file.read_bytes(), is_python=file.suffix == ".py")


def hash_content(content: bytes, *, is_python: bool) -> str:
    """Do the same for a file that has been read."""
    if is_python:
        try:
            content = ast.unparse(ast.parse(content)).encode(errors="backslashreplace")
        except (SyntaxError, ValueError, RecursionError):
            content = content.replace(b"\r\n", b"\n")
    return hashlib.sha256(content).hexdigest()


def hash_callable(location: CodeLocation, code: Callable[..., object]) -> str:
    """Hash a class or a function: its file and what that imports, or in a script its behaviour."""
    if location.module.split(".")[0] in ("torch", "nnag"):  # an upgrade should not end a sweep
        contents = [location.module.encode()]
    elif location.module == "__main__":  # the rest of a script may change, as `trials` does
        contents = [repr(list(_behaviour(code, set()))).encode()]
    else:
        contents = list(CodeBundle.imported_by([location]).files.values())
        if not contents and (file := getattr(inspect.getmodule(code), "__file__", None)):
            contents = [Path(file).read_bytes()]
    return hash_of_files(contents)


def hash_of_files(contents: Iterable[bytes]) -> str:
    """Hash some files in any order, and whichever line endings a checkout has given them."""
    digests = sorted(hashlib.sha256(each.replace(b"\r\n", b"\n")).digest() for each in contents)
    return hashlib.sha256(b"".join(digests)).hexdigest()


def _behaviour(value: object, seen: set[int]) -> Iterator[object]:
    """Yield the bytecode and plain values of a script's class or function, and of what it names.

    A notebook or a prompt keeps no source that could be hashed in their place.
    """
    if isinstance(value, int | float | str | bytes | None):
        yield value
    elif isinstance(value, frozenset | set):
        yield sorted(map(repr, value))
    elif isinstance(value, tuple):
        for part in value:
            yield from _behaviour(part, seen)
    elif id(value) not in seen:
        seen.add(id(value))
        yield from _behaviour(_parts(value), seen)


def _parts(value: object) -> tuple[object, ...]:
    if isinstance(value, list):
        return tuple(value)
    if isinstance(value, dict):
        return tuple(value.items())
    if isinstance(value, CodeType):
        return value.co_code, value.co_consts, value.co_names
    if isinstance(value, property):
        return (value.fget,)
    if hasattr(value, "__wrapped__"):  # by a decorator, or as a static or class method
        return (value.__wrapped__,)
    if getattr(value, "__module__", None) != "__main__":
        return (getattr(value, "__qualname__", None),)
    if isinstance(value, type):
        members = vars(value).items()
        return *value.__bases__, *(item for item in members if item[0] not in _NOT_BEHAVIOUR)
    if isinstance(value, FunctionType):
        named = [value.__globals__.get(name) for name in _names_in(value.__code__)]
        enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
        return value.__code__, value.__defaults__, value.__kwdefaults__, *named, *enclosed
    return (type(value),)


def _names_in(code: CodeType) -> Iterator[str]:
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
