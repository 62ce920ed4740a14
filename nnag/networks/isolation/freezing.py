"""Keep the user's objects as bytes, from which each seed of each trial gets a copy of its own."""

import contextlib
import io
import mmap
import pickle
import sys
import tempfile
import warnings
import weakref
from dataclasses import dataclass
from types import ModuleType
from typing import IO, Generic, TypeVar

import numpy as np

from nnag.errors import InputError, shorten
from nnag.networks.isolation import module_state
from nnag.networks.isolation.module_state import Variable
from nnag.networks.isolation.own_code import own_files_behind
from nnag.networks.isolation.pickling import Pickler
from nnag.networks.isolation.reducers import travels_whole

Value = TypeVar("Value")
_ALIGNMENT = 64
_files: "weakref.WeakKeyDictionary[Frozen, IO[bytes]]" = weakref.WeakKeyDictionary()


class UnsendableError(InputError):
    """Something in the problem cannot be pickled."""


@dataclass(frozen=True)
class Copy(Generic[Value]):
    """A value that shares nothing with the original or with another copy."""

    value: Value
    generators: list[object]  # every random generator in it
    variables: list[Variable]

    def active(self) -> contextlib.AbstractContextManager[None]:
        """Put the copy's own global variables in place, for its code to run with."""
        return module_state.in_place(self.variables)


class Frozen(Generic[Value]):
    """A value, with the global variables of the user's modules that its code can reach.

    `what` names the value in an error.
    """

    def __init__(self, value: Value, what: str) -> None:
        file = io.BytesIO()
        pickler = Pickler(file)
        try:
            _dump(pickler, value)
        except Exception as error:
            raise UnsendableError(
                f"{what} cannot be sent to workers ({shorten(str(error), 200)}). Keep open files "
                "and locks out of it, or open them at their first use."
            ) from None
        self.data_ids = pickler.data_ids.copy()  # of the data sets and samplers in the value itself
        # One pickler writes all the parts, so an object that two of them share stays one.
        modules = _imported_on_workers(pickler.module_names)
        variables = list(filter(_can_be_sent, module_state.variables_of(modules)))
        _dump(pickler, (modules, variables))
        _dump(pickler, pickler.hooks.copy())
        _dump(pickler, (pickler.generators.copy(), pickler.classes.copy()))
        self.pickled = file.getvalue()
        self.buffers = pickler.buffers  # NumPy arrays, which Ray shares among a node's workers
        self.module_names = pickler.module_names
        self.code_files = pickler.code_files
        self.has_generators = bool(pickler.generators)

    def copy(self) -> Copy[Value]:
        """Make a new copy, which costs little however large its arrays are."""
        unpickler = pickle.Unpickler(io.BytesIO(self.pickled), buffers=self._private_buffers())
        value = unpickler.load()
        modules, variables = unpickler.load()
        for register, hook in unpickler.load():
            register(hook)
        generators, classes = unpickler.load()
        module_state.clear_caches(modules)
        return Copy(value, generators, [*variables, *module_state.by_their_names(classes)])

    def _private_buffers(self) -> list[np.ndarray]:
        """Map the buffers from one temporary file, whose pages are copied only when written to."""
        if not self.buffers:
            return []
        sizes = [buffer.nbytes + -buffer.nbytes % _ALIGNMENT for buffer in self.buffers]
        if self not in _files:
            file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, file.close)
            for buffer, size in zip(self.buffers, sizes, strict=True):
                file.writelines([buffer.data, bytes(size - buffer.nbytes)])
            file.flush()
            _files[self] = file
        mapped = mmap.mmap(_files[self].fileno(), 0, access=mmap.ACCESS_COPY)
        starts = np.cumsum([0, *sizes[:-1]])
        return [
            np.frombuffer(mapped, np.uint8, buffer.nbytes, start)
            for buffer, start in zip(self.buffers, starts, strict=True)
        ]


def _dump(pickler: Pickler, value: object) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "backward hook .* will not be serialized")  # here it is
        pickler.dump(value)


def _imported_on_workers(names: set[str]) -> list[ModuleType]:
    """Find the user's modules that a worker imports. The others' globals are in the pickle."""
    used = [name for name in names if name in sys.modules and not travels_whole(name)]
    return [sys.modules[name] for name in own_files_behind(used) if name in sys.modules]


def _can_be_sent(variable: Variable) -> bool:
    """Tell whether a variable pickles. One that does not keeps the worker's own value."""
    pickler = Pickler(file := io.BytesIO())
    try:
        _dump(pickler, variable.value)
        pickle.loads(file.getvalue(), buffers=pickler.buffers)
    except Exception:
        return False
    return True
