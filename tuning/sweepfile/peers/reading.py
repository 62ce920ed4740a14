"""Read another tool's YAML or JSON with the types that it has there, which ours leave open."""

import math
import re
from dataclasses import dataclass
from typing import Any

import yaml

from nnag.errors import shorten, suggest
from tuning.sweepfile.mistakes import KeyPath, Lines, MistakeError, check_limits
from tuning.sweepfile.syntax import compose

_TYPED = {f"tag:yaml.org,2002:{kind}" for kind in ("null", "bool", "int", "float")}
# A number to JSON and to all three tools, but text to YAML 1.1, which wants 1.0e-5.
_EXPONENT = re.compile(r"[-+]?(\d++(\.\d*+)?|\.\d++)[eE][-+]?\d++")


def read_typed(text: str, lines: Lines) -> Any:
    """Return the dicts, lists and values in a text. The line of each key goes into `lines`."""
    node = compose(text, (), lines, typed=True)
    return None if node is None else _Reader(lines).read(node, (), 1)


class _Reader:
    """Writes out the aliases, within the limits of a sweep file."""

    def __init__(self, lines: Lines) -> None:
        self._lines, self._values, self._characters = lines, 0, 0

    def read(self, node: yaml.Node, path: KeyPath, depth: int) -> Any:
        self._values += 1
        self._characters += len(node.value)
        check_limits(depth, self._values, self._characters)
        if isinstance(node, yaml.ScalarNode):
            return _scalar(node, path)
        if isinstance(node, yaml.MappingNode):
            return self._mapping(node, path, depth)
        for index, item in enumerate(node.value):
            self._lines[(*path, index)] = item.start_mark.line + 1
        return [self.read(item, (*path, n), depth + 1) for n, item in enumerate(node.value)]

    def _mapping(self, node: yaml.MappingNode, path: KeyPath, depth: int) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, value in node.value:
            if not isinstance(key, yaml.ScalarNode):
                raise MistakeError(path, "a key must be a plain name, not a list or a mapping.")
            if key.tag.endswith(":merge"):
                bases = self.read(value, path, depth + 1)
                for base in bases if isinstance(bases, list) else [bases]:
                    merged = Keys.of(base, path).rest | merged
                continue
            place = (*path, key.value.strip())
            self._lines[place] = key.start_mark.line + 1
            if place[-1] in own:
                raise MistakeError(place, "this key is given twice. Keep one.")
            own[key.value.strip()] = self.read(value, place, depth + 1)
        return merged | own


def _scalar(node: yaml.ScalarNode, path: KeyPath) -> object:
    if node.style is None and _EXPONENT.fullmatch(node.value):
        return float(node.value)
    try:
        if node.tag in _TYPED:
            return yaml.constructor.SafeConstructor().construct_object(node)
        # JSON writes an emoji as two escapes, which YAML reads as two characters.
        return node.value.encode("utf-16-le", "surrogatepass").decode("utf-16-le")
    except (ValueError, LookupError):
        raise MistakeError(path, f"{shorten(node.value)!r} cannot be read. Correct it.") from None


def checked_number(value: object, path: KeyPath) -> float:
    """Return a value that must be a finite number. A whole number stays an `int`."""
    if isinstance(value, bool) or not (isinstance(value, int | float) and abs(value) < 1e300):
        problem = f"it is {shorten(repr(value))}, but must be a number, without commas or quotes."
        raise MistakeError(path, problem)
    return value


@dataclass
class Keys:
    """A mapping whose keys are taken out as they are used, so that none is lost unnoticed."""

    rest: dict[str, Any]
    path: KeyPath

    @classmethod
    def of(cls, content: object, path: KeyPath) -> "Keys":
        """Wrap what must be a mapping, or nothing."""
        if not isinstance(content, dict | None):
            problem = (
                f"it is {shorten(repr(content))}, but must be a mapping, as in {{key: value}}."
            )
            raise MistakeError(path, problem)
        return cls(dict(content or {}), path)

    def take(self, key: str, default: Any = None) -> Any:
        """Take out a value. One that is missing or null gives the default."""
        value = self.rest.pop(key, None)
        return default if value is None else value

    def section(self, key: str) -> "Keys":
        """Take out a mapping."""
        return Keys.of(self.take(key), (*self.path, key))

    def number(self, key: str, default: float | None = None) -> float:
        """Take out a number, which is required unless it has a default."""
        return checked_number(self._required(key, default), (*self.path, key))

    def count(self, key: str, default: int | None = None, least: int = 1) -> int:
        """Take out a whole number."""
        value = self.number(key, default)
        if value < least or value != math.floor(value):
            raise self.mistake(key, f"it must be a whole number of at least {least}.")
        return int(value)

    def items(self, key: str) -> list[Any]:
        """Take out a list that is not empty."""
        value = self._required(key, None)
        if not (isinstance(value, list) and value):
            raise self.mistake(key, f"it is {shorten(repr(value))}, but must be a list of values.")
        return value

    def word(self, key: str, allowed: list[str], default: str | None = None) -> str:
        """Take out one of some words."""
        value = str(self._required(key, default))
        if value not in allowed:
            raise self.mistake(key, f"{shorten(value)!r} is not allowed. {suggest(value, allowed)}")
        return value

    def mistake(self, key: str, problem: str) -> MistakeError:
        """Make the error for a problem at one of the keys."""
        return MistakeError((*self.path, key), problem)

    def _required(self, key: str, default: object) -> Any:
        if (value := self.take(key, default)) is None:
            raise self.mistake(key, "this key is required. Add it.")
        return value
