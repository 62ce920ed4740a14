"""Find the file behind a memory-mapped array, so that its name can travel in place of its bytes."""

import mmap
import re
import weakref
from dataclasses import dataclass
from pathlib import Path

import numpy as np

# Linux's list of a process's mappings: addresses, rights, offset, device, inode, path, and sizes.
_MAPPINGS = Path("/proc/self/smaps")
_MAPPING = re.compile(
    r"^(\w+)-(\w+) (\S+) (\w+) \S+ \d+ +(/[^\n]*)$.*?^Anonymous: +(\d+)", re.MULTILINE | re.DOTALL
)
_shared_maps: "weakref.WeakSet[mmap.mmap]" = weakref.WeakSet()


@dataclass(frozen=True)
class FileSpan:
    """The bytes of a file that some memory shows."""

    path: str
    offset: int
    size: int
    access: int  # one of mmap's ACCESS_ constants

    @classmethod
    def behind(cls, address: int, size: int) -> "FileSpan | None":
        """Find the span that some memory shows. None if it is no file's, or has been changed."""
        text = _MAPPINGS.read_text(errors="surrogateescape") if _MAPPINGS.exists() else ""
        for start, end, rights, offset, path, changed in _MAPPING.findall(text):
            inside = int(start, 16) <= address and address + size <= int(end, 16)
            if inside and changed == "0" and Path(path).is_file():
                access = mmap.ACCESS_WRITE if "s" in rights else mmap.ACCESS_COPY
                position = int(offset, 16) + address - int(start, 16)
                return cls(path, position, size, access if "w" in rights else mmap.ACCESS_READ)
        return None

    def open(self) -> np.ndarray:
        """Map the same bytes again, with the same rights."""
        with Path(self.path).open("r+b" if self.access == mmap.ACCESS_WRITE else "rb") as file:
            mapped = mmap.mmap(file.fileno(), 0, access=self.access)
        if self.access != mmap.ACCESS_COPY:
            _shared_maps.add(mapped)
        return np.frombuffer(mapped, np.uint8, self.size, self.offset)


def release_pages() -> None:
    """Leave what has been read to the system's cache, or it would count as the process's memory."""
    if _shared_maps:  # even an empty weak set is slow to go through
        for mapped in _shared_maps:
            mapped.madvise(mmap.MADV_DONTNEED)
