"""Read one parameter's entry: a fixed value, a list of choices, or a range."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from nnag.errors import InputError, suggest
from nnag.methods.parameters import Parameter, Value
from tuning.sweepfile.expressions import NeedsSmoothnessError, evaluate
from tuning.sweepfile.mistakes import KeyPath, MistakeError
from tuning.sweepfile.space import Dimension, Range

_RANGE_KEYS = ("low", "high", "log", "points")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_MOST_POINTS = 10_000
_WORD = re.compile(r"(?!(l|nan|inf|infinity)$)[^\W\d][\w.:-]*", re.IGNORECASE)


@dataclass(frozen=True)
class DimensionReader:
    """Reads the entry of one key. Without L, an entry that uses it raises NeedsSmoothnessError."""

    name: str
    parameter: Parameter | None  # None for an argument of the user's code, which takes any value
    smoothness: float | None

    def read(self, path: KeyPath, entry: object) -> Dimension:
        """A fixed value comes as a list of one choice."""
        if isinstance(entry, dict):
            return self._range(path, entry)
        if not isinstance(entry, list):
            return (self._value(path, entry),)
        if not entry:
            raise MistakeError(path, "the list of choices is empty. Give at least one.")
        values = [self._value((*path, index), each) for index, each in enumerate(entry)]
        return tuple(dict.fromkeys(values))

    def _value(self, path: KeyPath, entry: object) -> Value:
        with _mistakes_at(path):
            if not self.parameter:
                return self._argument(entry)
            if self.parameter.words and isinstance(entry, str) and entry.isalpha():
                return self.parameter.checked(self.name, entry.casefold())
            return self.parameter.checked(self.name, evaluate(entry, self.smoothness))

    def _argument(self, entry: object) -> Value:
        """The value that the same text would have in Python, with YAML's spellings too."""
        if entry is None or entry == "None":
            return None
        if isinstance(entry, list):
            return tuple(map(self._argument, entry))
        if not isinstance(entry, str):
            raise InputError("a value is a number, a word, true, false, null or a tuple of those.")
        if entry.casefold() in _FLAGS:
            return _FLAGS[entry.casefold()]
        if re.fullmatch(r"[-+]?\d{1,18}", entry):
            return int(entry)
        if _WORD.fullmatch(entry):
            return entry
        if entry.startswith("(") and entry.endswith(")") and "," in entry:
            parts = entry[1:-1].rstrip(", ").split(",")
            return tuple(self._argument(part.strip()) for part in parts)
        return evaluate(entry, self.smoothness)

    def _range(self, path: KeyPath, entry: dict[str, object]) -> Dimension:
        keys = _RANGE_KEYS if self.parameter else (*_RANGE_KEYS, "whole")
        for key in entry:
            if key not in keys:
                raise MistakeError((*path, key), f"a range has no such key. {suggest(key, keys)}")
        if "low" not in entry or "high" not in entry:
            raise MistakeError(path, "a range needs both low and high.")
        log = _flag(path, entry, "log")
        whole = self.parameter.whole if self.parameter else _flag(path, entry, "whole")
        points = _points(path, entry)
        with _mistakes_at((*path, "low")):
            if log and evaluate(entry["low"], self.smoothness) <= 0:
                raise InputError("a log range must start above 0. Raise low, or remove log.")
        low, high = (self._end(path, entry, key, whole=whole) for key in ("low", "high"))
        if math.isclose(low, high, rel_tol=1e-12):
            return (low,)
        if low > high:
            raise MistakeError(path, f"low ({low:.6g}) is above high ({high:.6g}). Swap them.")
        return Range(low, high, log, whole, points)

    def _end(self, path: KeyPath, entry: dict[str, object], key: str, *, whole: bool) -> float:
        value = self._value((*path, key), entry[key])
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise MistakeError(path, "a range takes numbers. Put words in a list of choices.")
        if whole and value != int(value):
            raise MistakeError((*path, key), "it must be a whole number. Or remove `whole`.")
        return int(value) if whole else float(value)


def _flag(path: KeyPath, entry: dict[str, object], key: str) -> bool:
    value = _FLAGS.get(str(entry.get(key, False)).casefold())
    if value is None:
        raise MistakeError((*path, key), "it must be true or false.")
    return value


def _points(path: KeyPath, entry: dict[str, object]) -> int | None:
    if "points" not in entry:
        return None
    with _mistakes_at((*path, "points")):
        points = evaluate(entry["points"])
        if not (2 <= points <= _MOST_POINTS and points % 1 == 0):
            raise InputError(f"it must be a whole number from 2 to {_MOST_POINTS:,}.")
    return int(points)


@contextmanager
def _mistakes_at(path: KeyPath) -> Iterator[None]:
    try:
        yield
    except (MistakeError, NeedsSmoothnessError):
        raise
    except InputError as error:
        raise MistakeError(path, str(error)) from None
