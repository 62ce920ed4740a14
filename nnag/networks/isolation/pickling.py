"""A pickler for models and data sets, which keeps what pickle would lose, repeat or refuse."""

import functools
import inspect
import io
import pickle
import sys
import warnings
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np
import torch
from numpy.lib.array_utils import byte_bounds
from torch.utils.data import Dataset, Sampler

from nnag.networks.isolation.generators import is_generator
from nnag.networks.isolation.mapped_files import FileSpan
from nnag.networks.isolation.reducers import CachedFunction, reduce_special

# Above this, memory that shows a file is not copied. Below, it reaches nodes that lack the file.
MOST_COPIED_BYTES = 2**28
_LEAST_BYTES_APART = 2**16  # a smaller buffer stays inside the pickle


class Pickler(cloudpickle.Pickler):
    """Pickles a problem, and notes what it meets. Large buffers are left out, in `buffers`."""

    def __init__(self, file: io.BytesIO) -> None:
        buffers: list[np.ndarray] = []
        super().__init__(file, protocol=5, buffer_callback=functools.partial(_set_apart, buffers))
        self.buffers = buffers
        self.generators: list[object] = []
        self.classes: list[type] = []  # whose code is in the pickle, and that have a global name
        self.hooks: list[tuple[object, object]] = []  # on tensors, each with its `register` method
        self.data_ids: set[int] = set()  # of data sets and samplers
        self.module_names: set[str] = set()  # of modules that its objects and code may use
        self.code_files: set[str] = set()  # of its functions

    def reducer_override(self, value: Any) -> Any:
        """Say how to rebuild a value, or return NotImplemented for the usual way."""
        self._note(value)
        if special := reduce_special(value):
            return special
        if isinstance(value, torch.storage.TypedStorage):
            # torch would write a storage once for each view of it, and part the views.
            return _typed_storage, (value._untyped_storage, value.dtype)
        if isinstance(value, torch.UntypedStorage) and value.device.type == "cpu":
            content = torch.empty(0, dtype=torch.uint8, device="cpu").set_(value)
            return _storage_of, (content.numpy(),)
        if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            return _reduce_array(value)
        reduced = super().reducer_override(value)
        if isinstance(value, type) and reduced is not NotImplemented and len(reduced) > 2:
            if _is_found_by_its_name(value):
                self.classes.append(value)
            return _without_class_id(*reduced)
        return reduced

    def _note(self, value: Any) -> None:
        if is_generator(value):
            self.generators.append(value)
        elif isinstance(value, torch.Tensor):
            for hook in (value._backward_hooks or {}).values():
                self.hooks.append((value.register_hook, hook))
            for hook in (value._post_accumulate_grad_hooks or {}).values():
                self.hooks.append((value.register_post_accumulate_grad_hook, hook))
        elif isinstance(value, Dataset | Sampler):
            self.data_ids.add(id(value))
        elif isinstance(value, ModuleType):
            self.module_names.add(value.__name__)
        elif isinstance(value, type | FunctionType | CachedFunction):
            self.module_names.add(value.__module__)
            if isinstance(value, FunctionType):
                self.module_names.update(value.__code__.co_names)  # it may import when it is called
                self.code_files.add(value.__code__.co_filename)


def mapped_span(array: np.ndarray) -> FileSpan | None:
    """Find the file that an array shows, if the array is too large to be copied."""
    if array.nbytes <= MOST_COPIED_BYTES:
        return None
    low, high = byte_bounds(array)
    return FileSpan.behind(low, high - low)


def _without_class_id(build: Callable[..., type], arguments: tuple, *rest: object) -> tuple:
    """Drop the id by which cloudpickle would make all copies share one class and its globals."""
    bound = inspect.signature(build).bind(*arguments)
    if "class_tracker_id" not in bound.arguments:
        raise RuntimeError(f"nnag does not work with cloudpickle {cloudpickle.__version__}")
    bound.arguments["class_tracker_id"] = None
    return build, bound.args, *rest


def _set_apart(buffers: list[np.ndarray], buffer: pickle.PickleBuffer) -> bool:
    """Take a large buffer out of the pickle. Returns whether the buffer stays in it."""
    if buffer.raw().nbytes < _LEAST_BYTES_APART:
        return True
    buffers.append(np.frombuffer(buffer.raw(), np.uint8))
    return False


def _is_found_by_its_name(kind: type) -> bool:
    found: object = sys.modules.get(kind.__module__)
    for name in kind.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is kind


def _reduce_array(array: np.ndarray) -> Any:
    if span := mapped_span(array):
        offset = array.ctypes.data - byte_bounds(array)[0]
        return _mapped_array, (span, array.shape, array.dtype, offset, array.strides)
    if type(array) is np.ndarray and array.flags.writeable:
        return NotImplemented
    # torch may write to an array that NumPy calls read-only, so its copy must not be shared.
    return np.array(array).__reduce_ex__(5)


def _mapped_array(
    span: FileSpan, shape: tuple[int, ...], dtype: np.dtype, offset: int, strides: tuple[int, ...]
) -> np.ndarray:
    return np.ndarray(shape, dtype, span.open(), offset, strides)


def _storage_of(content: np.ndarray) -> torch.UntypedStorage:
    if content.nbytes < _LEAST_BYTES_APART:  # in torch's own memory, which can be resized
        return torch.tensor(content, device="cpu").untyped_storage()
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # of a read-only file
        return torch.from_numpy(content).untyped_storage()


def _typed_storage(storage: torch.UntypedStorage, dtype: torch.dtype) -> torch.storage.TypedStorage:
    return torch.storage.TypedStorage(wrap_storage=storage, dtype=dtype, _internal=True)
