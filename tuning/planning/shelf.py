"""Keep a task's data on disk, so that a sweep holds it in memory only while it is used."""

import contextlib
import mmap
import pickle
import resource
import tempfile
from typing import TypeVar

import cloudpickle
import numpy as np

from tuning.core.errors import DiskFullError, is_disk_full

T = TypeVar("T")
_ALIGNMENT = 64  # bytes, which suits every type and vector instruction


class Shelf:
    """A temporary file that holds one value's arrays. They are read as they are looked at."""

    def __init__(self) -> None:
        self._mapped: mmap.mmap | None = None

    def put(self, value: T) -> T:
        """Return a copy of a value, whose arrays lie in the file."""
        buffers: list[pickle.PickleBuffer] = []
        pickled = cloudpickle.dumps(value, protocol=5, buffer_callback=buffers.append)
        try:
            spans = self._write([buffer.raw() for buffer in buffers])
        except OSError as error:
            if is_disk_full(error):
                raise DiskFullError(tempfile.gettempdir()) from None
            raise
        arrays = [np.frombuffer(self._mapped or b"", np.uint8, *span) for span in spans]
        return pickle.loads(pickled, buffers=arrays)

    def _write(self, contents: list[memoryview]) -> list[tuple[int, int]]:
        """Map a new file with these contents, and return the size and the offset of each."""
        # Each mapping keeps a file open, and a sweep may have more tasks than the usual limit.
        with contextlib.suppress(ValueError, OSError):
            most = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        spans = []
        with tempfile.TemporaryFile() as file:
            for content in contents:
                spans.append((content.nbytes, file.tell()))
                file.writelines([content, bytes(_ALIGNMENT - content.nbytes % _ALIGNMENT)])
            file.flush()
            self._mapped = mmap.mmap(file.fileno(), 0) if spans else None
        return spans

    def release(self) -> None:
        """Give back the memory of all that has been read. The arrays stay as they are."""
        if self._mapped:
            self._mapped.madvise(mmap.MADV_DONTNEED)
