"""A method's search space: fixed values, lists of choices and ranges."""

import itertools
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from nnag.errors import InputError, suggest
from nnag.methods.catalogue import METHODS, Method, Source, Space
from nnag.methods.parameters import PARAMETERS, Setting, Value, checked
from tuning.sweepfile.document import KeyPath, MistakeError, method_name
from tuning.sweepfile.expressions import NeedsSmoothnessError, evaluate

_RANGE_KEYS = ("low", "high", "log", "points")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_MOST_POINTS = 10_000


@dataclass(frozen=True)
class Range:
    low: float
    high: float
    log: bool = False
    whole: bool = False
    points: int | None = None  # for the grid sampler

    def at(self, share: float) -> float:
        """The value a share of the way from low to high."""
        if self.log:
            value = self.low ** (1 - share) * self.high**share
        else:
            value = self.low * (1 - share) + self.high * share
        return min(max(round(value) if self.whole else value, self.low), self.high)

    def share_of(self, value: float) -> float:
        scale = math.log if self.log else float
        return (scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low))


Dimension = Range | tuple[Value, ...]


@dataclass(frozen=True)
class SearchSpace:
    """One entry under `methods`: a method with its space. It has its own study and winner."""

    label: str
    method: Method
    fixed: Mapping[str, Value]
    searched: Mapping[str, Dimension]

    @property
    def size(self) -> float:
        """The number of different settings."""
        return math.prod(
            float(len(each))
            if isinstance(each, tuple)
            else (each.high - each.low + 1 if each.whole else math.inf)
            for each in self.searched.values()
        )

    def setting(self, values: Mapping[str, Value]) -> dict[str, Value]:
        merged = {**self.fixed, **values}
        return {name: merged[name] for name in PARAMETERS if name in merged}

    def at(self, shares: Iterator[float]) -> dict[str, Value]:
        """The setting at a point of the unit cube."""
        return self.setting(
            {
                name: each.at(share) if isinstance(each, Range) else _pick(each, share)
                for (name, each), share in zip(self.searched.items(), shares, strict=False)
            }
        )

    def corners(self) -> list[Setting]:
        ends = [
            (each.low, each.high) if isinstance(each, Range) else _extremes(each)
            for each in self.searched.values()
        ]
        points = itertools.product(*ends)
        return [self.setting(dict(zip(self.searched, point, strict=True))) for point in points]

    def describe(self) -> dict[str, Any]:
        """The space in the sweep file's notation, with every expression worked out."""
        described: dict[str, Any] = {"method": self.method.name, **self.fixed}
        for name, each in self.searched.items():
            if isinstance(each, Range):
                described[name] = {"low": each.low, "high": each.high, "log": each.log}
            else:
                described[name] = list(each)
        return described


def _pick(choices: tuple[Value, ...], share: float) -> Value:
    return choices[min(int(share * len(choices)), len(choices) - 1)]


def _extremes(choices: tuple[Value, ...]) -> list[Value]:
    numbers = sorted(each for each in choices if not isinstance(each, str))
    return [*numbers[:1], *numbers[1:][-1:], *(each for each in choices if isinstance(each, str))]


def build_space(label: str, given: Any, kind: str, smoothness: float | None) -> SearchSpace:
    """With no L yet, what needs it is checked for form and left out."""
    path: KeyPath = ("methods", label)
    if not isinstance(given, dict | None):
        raise MistakeError(path, "give parameters like {c: 0.1}, or nothing for the default space.")
    given = dict(given or {})
    method, default = _method(path, given.pop("method", None), kind)
    for name in given:
        if name not in default.names:
            problem = f"{method.name} has no such parameter. {suggest(name, default.names)}"
            raise MistakeError((*path, name), problem)

    # Who sets the step size by hand does not expect its optional decay to be searched.
    by_hand = any(name not in default.defaults for name in given)
    ranges = {k: v for k, v in default.ranges.items() if not (by_hand and k in default.defaults)}
    fixed: dict[str, Value] = {}
    searched: dict[str, Dimension] = {}
    entries = {**default.defaults, **ranges, **given}
    for name in (name for name in PARAMETERS if name in entries):
        try:
            dimension = _dimension((*path, name), name, entries[name], smoothness)
        except NeedsSmoothnessError:
            continue
        if isinstance(dimension, tuple) and len(dimension) == 1:
            fixed[name] = dimension[0]
        else:
            searched[name] = dimension
    return SearchSpace(label, method, fixed, searched)


def _method(path: KeyPath, named: Any, kind: str) -> tuple[Method, Space]:
    label = str(path[-1])
    if not (0 < len(label) <= 100 and label.isprintable()):
        raise MistakeError(path, "a label must be 1 to 100 printable characters.")
    spaces = {
        name: method.network if kind in ("cifar10", "torch") else method.convex
        for name, method in METHODS.items()
        if kind != "quadratic" or method.source is Source.FULL
    }
    usable = [name for name, space in spaces.items() if space]
    name = method_name(str(label if named is None else named))
    if name not in METHODS:
        raise MistakeError(path, f"{name!r} is not a method. {suggest(name, usable)}")
    if not (default := spaces.get(name)):
        problem = f"{name} does not run on a {kind} task. Choose from: {', '.join(usable)}."
        raise MistakeError(path, problem)
    return METHODS[name], default


@contextmanager
def _at(path: KeyPath) -> Iterator[None]:
    try:
        yield
    except (MistakeError, NeedsSmoothnessError):
        raise
    except InputError as error:
        raise MistakeError(path, str(error)) from None


def _value(path: KeyPath, name: str, entry: Any, smoothness: float | None) -> Any:
    with _at(path):
        words = PARAMETERS[name].words
        if words and isinstance(entry, str) and entry.isalpha():
            return checked(name, entry.casefold())
        return checked(name, evaluate(entry, smoothness))


def _dimension(path: KeyPath, name: str, entry: Any, smoothness: float | None) -> Dimension:
    if isinstance(entry, dict):
        return _range(path, name, entry, smoothness)
    if not isinstance(entry, list):
        return (_value(path, name, entry, smoothness),)
    if not entry:
        raise MistakeError(path, "the list of choices is empty. Give at least one.")
    values = [_value((*path, index), name, each, smoothness) for index, each in enumerate(entry)]
    return tuple(dict.fromkeys(values))


def _range(path: KeyPath, name: str, entry: dict[str, Any], smoothness: float | None) -> Dimension:
    for key in entry:
        if key not in _RANGE_KEYS:
            raise MistakeError(
                (*path, key), f"a range has no such key. {suggest(key, _RANGE_KEYS)}"
            )
    if "low" not in entry or "high" not in entry:
        raise MistakeError(path, "a range needs both low and high.")
    log = _FLAGS.get(str(entry.get("log", False)).casefold())
    if log is None:
        raise MistakeError((*path, "log"), "it must be true or false.")
    with _at((*path, "points")):
        points = evaluate(entry["points"]) if "points" in entry else None
        if points is not None and not (2 <= points <= _MOST_POINTS and points % 1 == 0):
            raise InputError(f"it must be a whole number from 2 to {_MOST_POINTS:,}.")
    with _at((*path, "low")):
        if log and evaluate(entry["low"], smoothness) <= 0:
            raise InputError("a log range must start above 0. Raise low, or remove log.")
    low, high = (_value((*path, end), name, entry[end], smoothness) for end in ("low", "high"))
    if isinstance(low, str) or isinstance(high, str):
        raise MistakeError(path, "a range takes numbers. Put words in a list of choices.")
    if math.isclose(low, high, rel_tol=1e-12):
        return (low,)
    if low > high:
        raise MistakeError(path, f"low ({low:.6g}) is above high ({high:.6g}). Swap them.")
    return Range(low, high, log, PARAMETERS[name].whole, int(points) if points else None)
