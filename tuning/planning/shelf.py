"""Keep a task's data on disk, so that a sweep holds it in memory only while it is used."""

import mmap
import pickle
import tempfile
from typing import TypeVar

import cloudpickle
import numpy as np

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
        spans = []
        with tempfile.TemporaryFile() as file:
            for content in (buffer.raw() for buffer in buffers):
                spans.append((content.nbytes, file.tell()))
                file.writelines([content, bytes(_ALIGNMENT - content.nbytes % _ALIGNMENT)])
            file.flush()
            self._mapped = mmap.mmap(file.fileno(), 0) if spans else None
        arrays = [np.frombuffer(self._mapped or b"", np.uint8, *span) for span in spans]
        return pickle.loads(pickled, buffers=arrays)

    def release(self) -> None:
        """Give back the memory of all that has been read. The arrays stay as they are."""
        if self._mapped:
            self._mapped.madvise(mmap.MADV_DONTNEED)
