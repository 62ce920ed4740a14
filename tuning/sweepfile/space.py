"""A method's search space: fixed values, lists of choices and ranges."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

from nnag.methods.catalogue import METHODS
from nnag.methods.extras import TRAINING
from nnag.methods.method import Method, Source
from nnag.methods.own import CodeKind, is_own, own_method
from nnag.methods.parameters import Parameter, Setting, Value, as_setting, as_value
from nnag.methods.reference import Reference
from nnag.methods.scripts import PLAIN

_COST_KEYS = ("batch", "noise", "restart", "accumulate", f"{TRAINING}accumulate")
_FURTHEST = 1e9  # that a search may go from an open range: a factor, or a multiple of its width
# Marks the description of an entry that names no method. No parameter's name has a space.
_PLAIN_ENTRY = "own parameters"


@dataclass(frozen=True)
class Range:
    """The numbers from low to high, both included."""

    low: float
    high: float
    log: bool = False
    whole: bool = False
    points: int | None = None  # for the grid sampler
    step: float | None = None  # between two values, counted from low
    widen: bool = False  # a search only begins here, and may pass either end

    @property
    def spacing(self) -> float | None:
        """The distance between two of its values, or None if it has every number."""
        return self.step or (1 if self.whole else None)

    def at(self, share: float) -> float:
        """The value a share of the way from low to high."""
        return self.nearest(self.beyond(share))

    def beyond(self, share: float) -> float:
        """The number there, on the range's scale. The share may be below 0 or above 1."""
        if self.log:
            return self.low ** (1 - share) * self.high**share
        return self.low * (1 - share) + self.high * share

    def nearest(self, value: float) -> float:
        """The one of its values that is nearest to a number."""
        value = min(max(value, self.low), self.high)
        if self.step:
            value = self.low + self.step * round((value - self.low) / self.step)
            value = min(float(f"{value:.12g}"), self.high)  # or 0.1 + 0.2 would not be 0.3
        return round(value) if self.whole else float(value)

    def reaching(self, least: float, most: float) -> Self:
        """The same range with other ends, which are moved inwards to values of its steps."""
        if spacing := self.spacing:
            least = self.low + spacing * math.ceil((least - self.low) / spacing - 1e-9)
            most = self.low + spacing * math.floor((most - self.low) / spacing + 1e-9)
            least, most = float(f"{least:.12g}"), float(f"{most:.12g}")
        if self.whole:
            least, most = round(least), round(most)
        return replace(self, low=least, high=most)

    def share_of(self, value: float) -> float:
        """How far from low to high a value lies: the reverse of `at`."""
        scale = math.log if self.log else float
        return (scale(value) - scale(self.low)) / (scale(self.high) - scale(self.low))


Dimension: TypeAlias = Range | tuple[Value, ...]  # a tuple is a list of choices
SettingKey: TypeAlias = tuple[Value, ...]


@dataclass(frozen=True)
class SearchSpace:
    """One entry under `methods`: a method and its settings. It has its own study and winner."""

    label: str
    method: Method
    fixed: Mapping[str, Value]
    searched: Mapping[str, Dimension]
    awaits_smoothness: bool = False  # some keys are left out, since they need L
    # Parameters that would be searched, were the step size not given by hand.
    unsearched: tuple[str, ...] = ()

    @property
    def size(self) -> float:
        """The number of different settings, as long as no range is widened."""
        return math.prod(map(_size, self.searched.values()))

    @cached_property
    def content(self) -> str:
        """The same for two spaces that differ in their labels alone."""
        return repr(
            (self.method.name, self.code_kind, self.method.source, self.fixed, self.searched)
        )

    @property
    def code_kind(self) -> CodeKind | None:
        """The key that names the user's code, or None for a built-in method."""
        if not is_own(self.method.name):
            return None
        return CodeKind.RULE if self.method.rule else CodeKind.OPTIMIZER

    @property
    def widest_size(self) -> float:
        """The number of different settings, with every open range widened as far as it goes."""
        return math.prod(
            _size(self.widest(name) if isinstance(dimension, Range) else dimension)
            for name, dimension in self.searched.items()
        )

    def known_parameter(self, name: str) -> Parameter | None:
        """What nnag knows of a key. None for an argument of the user's code."""
        return _known_parameter(self.method, name)

    def dimension(self, name: str) -> Dimension | None:
        """A key's range or choices, with a fixed value as one choice, or else None."""
        return (self.fixed[name],) if name in self.fixed else self.searched.get(name)

    def covering(self, settings: Sequence[Setting]) -> Self:
        """The space with its ranges stretched to hold these settings."""
        searched = dict(self.searched)
        for name, span in searched.items():
            if isinstance(span, Range):
                values = [span.low, span.high, *(setting[name] for setting in settings)]
                searched[name] = replace(span, low=min(values), high=max(values))
        return replace(self, searched=searched)

    def own_limits(self, name: str) -> tuple[float, float]:
        """The least and the most that the method itself takes for a searched number."""
        if parameter := self.known_parameter(name):
            return parameter.least, parameter.most
        # Of an argument of the user's code only the sign is known.
        dimension = self.searched[name]
        low, high = _numeric_ends(dimension)
        if isinstance(dimension, Range) and dimension.whole and low > 0:
            return 1, math.inf  # such as a count, which 0 would break
        return (0 if low >= 0 else -math.inf), (0 if high <= 0 else math.inf)

    def widest(self, name: str) -> Range:
        """All the values that a search may give a parameter with a range."""
        span = self.searched[name]
        assert isinstance(span, Range)
        if not span.widen:
            return span
        if span.log:
            low, high = span.low / _FURTHEST, span.high * _FURTHEST
        else:
            reach = _FURTHEST * (span.high - span.low)
            low, high = span.low - reach, span.high + reach
        least, most = self.own_limits(name)
        if spacing := span.spacing:  # or rounding to a step could land on a limit that is excluded
            least = max(least, spacing * 1e-6) if least > 0 or span.log else least
            most = most - spacing * 1e-6 if most % 1 else most
            low = least if span.log else low
        return span.reaching(max(low, least), min(high, most))

    def setting(self, values: Setting) -> dict[str, Value]:
        """The whole setting, given the searched values. Its keys are in the method's order."""
        merged = {**self.fixed, **{name: values[name] for name in self.searched}}
        if self.code_kind:
            return dict(sorted(merged.items()))
        return {name: merged[name] for name in self._order}

    @cached_property
    def _order(self) -> list[str]:
        names = {*self.fixed, *self.searched}
        known = [name for name in self.method.parameters if name in names]
        return known + sorted(names.difference(known))  # the rest are arguments of the model

    def key(self, setting: Setting) -> SettingKey:
        """What tells a setting from the space's others."""
        # Twelve digits, so that a grid point is the same one where L is rounded differently.
        values = (setting[name] for name in self.searched)
        return tuple(f"{value:.12g}" if isinstance(value, float) else value for value in values)

    def at(self, shares: Sequence[float]) -> dict[str, Value]:
        """The setting at a point of the unit cube."""
        pairs = zip(self.searched.items(), shares, strict=True)
        return self.setting({name: _at(dimension, share) for (name, dimension), share in pairs})

    def corners(self) -> list[Setting]:
        """The settings at the extremes of what a trial costs. The first has every least value."""
        ends = [
            _extremes(dimension) if name in _COST_KEYS else [_at(dimension, 0)]
            for name, dimension in self.searched.items()
        ]
        points = itertools.product(*ends)
        return [self.setting(dict(zip(self.searched, point, strict=True))) for point in points]

    def describe(self) -> dict[str, object]:
        """The space in the sweep file's notation, with every expression worked out."""
        described: dict[str, object] = {"method": self.method.name}
        if self.method is PLAIN:
            described = {_PLAIN_ENTRY: True}
        elif self.code_kind:
            described = {self.code_kind.value: self.method.name, "source": self.method.source.value}
        for name, value in self.fixed.items():
            # A bare list would be read as choices.
            described[name] = _as_json((value,) if isinstance(value, tuple) else value)
        for name, dimension in self.searched.items():
            if isinstance(dimension, Range):
                described[name] = self._describe_range(name, dimension)
            else:
                described[name] = _as_json(dimension)
        return described

    @classmethod
    def from_description(cls, label: str, description: Mapping[str, Any]) -> Self:
        """The reverse of `describe`. The user's code is named, but not imported."""
        entries = dict(description)
        if entries.pop(_PLAIN_ENTRY, False):
            method: Method = PLAIN
        elif kind := next((kind for kind in CodeKind if kind in entries), None):
            method = own_method(kind, Reference(entries.pop(kind)), Source(entries.pop("source")))
        else:
            method = METHODS[entries.pop("method")]
        fixed: dict[str, object] = {}
        searched: dict[str, Dimension] = {}
        for name, entry in entries.items():
            if isinstance(entry, dict):
                searched[name] = Range(**{"whole": _is_whole(method, name), **entry})
            elif isinstance(entry, list) and len(entry) > 1:
                searched[name] = tuple(map(as_value, entry))
            else:
                fixed[name] = entry[0] if isinstance(entry, list) else entry
        return cls(label, method, as_setting(fixed), searched)

    def _describe_range(self, name: str, span: Range) -> dict[str, float]:
        described: dict[str, float] = {"low": span.low, "high": span.high, "log": span.log}
        if span.whole and not _is_whole(self.method, name):
            described["whole"] = True
        if span.points:
            described["points"] = span.points
        if span.step:
            described["step"] = span.step
        if span.widen:
            described["widen"] = True
        return described


def distinct(spaces: Iterable[SearchSpace]) -> list[SearchSpace]:
    """The first of each `content`. What holds for it holds for the others."""
    firsts: dict[str, SearchSpace] = {}
    for space in spaces:
        firsts.setdefault(space.content, space)
    return list(firsts.values())


def _known_parameter(method: Method, name: str) -> Parameter | None:
    """What nnag knows of a key. None for an argument of the user's code."""
    is_nnags = name in method.keys_applied_by_nnag or name.startswith(TRAINING)
    return method.parameters.get(name) if is_nnags or not is_own(method.name) else None


def _is_whole(method: Method, name: str) -> bool:
    """Whether nnag knows the key, and it takes whole numbers alone."""
    parameter = _known_parameter(method, name)
    return bool(parameter and parameter.whole)


def _size(dimension: Dimension) -> float:
    if not isinstance(dimension, Range):
        return float(len(dimension))
    if not dimension.spacing:
        return math.inf
    return round((dimension.high - dimension.low) / dimension.spacing) + 1


def numbers_among(choices: tuple[Value, ...]) -> list[float]:
    """The choices that are numbers, from the least to the largest."""
    numbers = (each for each in choices if isinstance(each, int | float))
    return sorted(each for each in numbers if not isinstance(each, bool))


def _numeric_ends(dimension: Dimension) -> tuple[float, float]:
    if isinstance(dimension, Range):
        return dimension.low, dimension.high
    numbers = numbers_among(dimension)
    return numbers[0], numbers[-1]


def _at(dimension: Dimension, share: float) -> Value:
    if isinstance(dimension, Range):
        return dimension.at(share)
    return dimension[min(int(share * len(dimension)), len(dimension) - 1)]


def _extremes(dimension: Dimension) -> list[Value]:
    """The least and the largest number, and every choice that is not a number."""
    if isinstance(dimension, Range):
        return [dimension.low, dimension.high]
    numbers = [each for each in dimension if isinstance(each, int | float)]
    ends = dict.fromkeys([min(numbers), max(numbers)] if numbers else [])
    return [*ends, *(each for each in dimension if not isinstance(each, int | float))]


def _as_json(value: Value) -> object:
    return [_as_json(each) for each in value] if isinstance(value, tuple) else value
