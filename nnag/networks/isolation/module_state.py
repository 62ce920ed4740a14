"""The global variables of the user's modules, of which each copy of a problem has its own."""

import contextlib
import enum
import os
import re
import sys
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import torch

from nnag.networks.isolation.own_code import file_of, is_installed

_UNSET = object()


@dataclass
class Variable:
    """A module's global, or a class's attribute."""

    holder: ModuleType | type
    name: str
    value: object


def variables_of(modules: Collection[ModuleType]) -> Iterator[Variable]:
    """Yield all that may hold a setting or state, which a worker's own import would not have."""
    for holder in _holders(modules):
        for name, value in _attributes(holder).items():
            if not (name.startswith("__") or _is_code(holder, name, value) or _is_unique(value)):
                yield Variable(holder, name, value)


def clear_caches(modules: Collection[ModuleType]) -> None:
    """Empty each `functools.cache`, which would give a trial what an earlier one has trained."""
    for holder in _holders(modules):
        for value in _attributes(holder).values():
            cached: Any = value.__func__ if isinstance(value, staticmethod | classmethod) else value
            if hasattr(type(cached), "cache_clear") and cached.__module__ == _module_name(holder):
                cached.cache_clear()


def by_their_names(classes: Iterable[type]) -> Iterator[Variable]:
    """Make classes importable, since a loader's process sends a batch by its class's name."""
    for kind in classes:
        module = sys.modules.setdefault(kind.__module__, ModuleType(kind.__module__))
        yield Variable(module, kind.__qualname__, kind)


@contextlib.contextmanager
def in_place(variables: list[Variable]) -> Iterator[None]:
    """Give the variables these values for a while, and keep what they become for the next time."""
    swapped = []
    for variable in variables:
        before = vars(variable.holder).get(variable.name, _UNSET)
        if before is _UNSET or not _belongs_to_this_machine(before, variable.value):
            swapped.append((variable, before))
            setattr(variable.holder, variable.name, variable.value)
    try:
        yield
    finally:
        for variable, before in reversed(swapped):
            variable.value = vars(variable.holder).get(variable.name, variable.value)
            setattr(variable.holder, variable.name, before)
            if before is _UNSET:
                delattr(variable.holder, variable.name)


def _attributes(holder: ModuleType | type) -> dict[str, Any]:
    """Return a copy of them, since a look at a lazy one may load it and so add others."""
    return dict(vars(holder))


def _holders(modules: Collection[ModuleType]) -> Iterator[ModuleType | type]:
    for module in modules:
        yield module
        for value in _attributes(module).values():
            is_class = isinstance(value, type) and not issubclass(value, enum.Enum)
            if is_class and value.__module__ == module.__name__:
                yield value


def _is_code(holder: ModuleType | type, name: str, value: object) -> bool:
    """Tell whether it is a module, a method, or a function or class under its own name."""
    if isinstance(value, ModuleType) or (
        isinstance(holder, type) and hasattr(type(value), "__get__")
    ):
        return True
    return callable(value) and getattr(value, "__name__", None) == name


def _is_unique(value: object) -> bool:
    """Tell whether its identity matters, as with a marker or a library's own global."""
    kind = type(value)
    if kind.__module__ == "builtins":
        return kind is object
    home = sys.modules.get(kind.__module__)
    if (file := file_of(home)) and is_installed(file):
        return any(other is value for other in vars(home).values())
    return kind.__base__ is object and getattr(value, "__dict__", None) == {}


def _module_name(holder: ModuleType | type) -> str:
    return holder.__module__ if isinstance(holder, type) else holder.__name__


def _belongs_to_this_machine(here: object, carried: object) -> bool:
    """Tell whether a worker's import has found a device or a path that the driver could not."""
    if isinstance(here, torch.Tensor) and isinstance(carried, torch.Tensor):
        return here.device != carried.device
    if isinstance(here, torch.device) and isinstance(carried, torch.device):
        return True
    if isinstance(here, str | os.PathLike) and isinstance(carried, str | os.PathLike):
        is_device = re.fullmatch(r"cpu|cuda(:\d+)?", os.fspath(here))
        # `os.path` takes any text, where `pathlib` raises on one that no file could be called.
        found_here = os.path.isabs(here) and os.path.exists(here)  # noqa: PTH110, PTH117
        return bool(is_device) or (found_here and not os.path.exists(carried))  # noqa: PTH110
    return False
