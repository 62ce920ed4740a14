"""A data file or folder as a row of hashed parts, which can be sent and checked one by one."""

import bisect
import hashlib
import itertools
import json
import math
import shutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from filelock import FileLock

from tuning.core.errors import SweepError

PART_BYTES = 2**24


class DamagedPartError(SweepError):
    """A part's bytes do not match the hash that the sender took of them."""

    def __init__(self, path: Path) -> None:
        super().__init__(f"{path.name} was changed or damaged on its way. Submit the sweep again.")


@dataclass(frozen=True)
class ChunkedFiles:
    """The files' bytes, one file after another, are cut into parts of `PART_BYTES`."""

    path: Path
    files: dict[str, int]  # sizes, by name below `path`; a lone file's name is "."
    folders: list[str]
    hashes: list[str]  # of the parts

    @classmethod
    def of(cls, path: Path) -> "ChunkedFiles":
        """Read and hash a file or a folder. Hidden files and folders are left out."""
        names = {each.relative_to(path).as_posix(): each for each in _contents(path)}
        files = {name: each.stat().st_size for name, each in names.items() if not each.is_dir()}
        chunked = cls(path, files, [name for name in names if name not in files], [])
        count = math.ceil(chunked.size / PART_BYTES)
        return replace(chunked, hashes=[_hash(chunked._read(index)) for index in range(count)])

    @property
    def size(self) -> int:
        """The bytes in all of its files together."""
        return self._starts[-1]

    @property
    def digest(self) -> str:
        """A hash that is the same for the same content, wherever it lies."""
        return _hash(self.to_json().encode())

    def part_size(self, index: int) -> int:
        """The bytes in one part. Only the last can have fewer than `PART_BYTES`."""
        return min(PART_BYTES, self.size - index * PART_BYTES)

    def part(self, index: int) -> bytes:
        """Read one part from the disk. Raises if it has changed since it was hashed."""
        return self._checked(index, self._read(index))

    def unpack(self, get_part: Callable[[int], bytes]) -> None:
        """Make `path`, unless it is there. It appears whole or not at all."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(self.path.with_name(f".{self.path.name}.lock")):
            if self.path.exists():
                return
            partial = self.path.with_name(f".{self.path.name}.partial")
            shutil.rmtree(partial, ignore_errors=True)  # of a process that was killed
            try:
                self._write(partial / self.path.name, get_part)
                (partial / self.path.name).rename(self.path)
            finally:
                shutil.rmtree(partial, ignore_errors=True)

    def to_json(self) -> str:
        """The names, sizes and hashes, which a receiver needs to unpack the parts."""
        return json.dumps({"files": self.files, "folders": self.folders, "hashes": self.hashes})

    @classmethod
    def from_json(cls, text: str, path: Path) -> "ChunkedFiles":
        """Return the files that `to_json` described, to be unpacked at `path`."""
        return cls(path, **json.loads(text))

    @cached_property
    def _starts(self) -> list[int]:
        return [0, *itertools.accumulate(self.files.values())]

    def _pieces(self, index: int) -> Iterator[tuple[str, int, int]]:
        """What a part is made of: files' names, each with an offset and a length."""
        start, end = index * PART_BYTES, index * PART_BYTES + self.part_size(index)
        first = bisect.bisect_right(self._starts, start) - 1
        for number, name in enumerate(itertools.islice(self.files, first, None), start=first):
            stop = min(self._starts[number + 1], end)
            yield name, start - self._starts[number], stop - start
            if stop == end:
                return
            start = stop

    def _read(self, index: int) -> bytes:
        pieces = []
        for name, offset, length in self._pieces(index):
            with (self.path / name).open("rb") as file:
                file.seek(offset)
                pieces.append(file.read(length))
        return b"".join(pieces)

    def _write(self, target: Path, get_part: Callable[[int], bytes]) -> None:
        target.parent.mkdir()
        for name in self.folders:
            (target / name).mkdir()
        for name in self.files:
            (target / name).touch()
        for index in range(len(self.hashes)):
            rest = memoryview(self._checked(index, get_part(index)))
            for name, _, length in self._pieces(index):
                with (target / name).open("ab") as file:
                    file.write(rest[:length])
                rest = rest[length:]

    def _checked(self, index: int, part: bytes) -> bytes:
        if _hash(part) != self.hashes[index]:
            raise DamagedPartError(self.path)
        return part


def _contents(path: Path) -> Iterator[Path]:
    """In an order that is the same on every system, with each folder before what it holds."""
    if path.is_dir():
        yield path
        for each in sorted(path.iterdir(), key=lambda each: each.name):
            if not each.name.startswith("."):
                yield from _contents(each)
    elif path.is_file() or not path.exists():  # a broken link is an error, and a socket is no data
        yield path


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
