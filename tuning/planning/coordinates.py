"""The coordinates in which settings are searched and judged: a step's size apart from its shape.

In (c, α, β) the good settings lie along a thin, curved valley, since each of the three changes the
size of the step. Here one coordinate is that size, and the others leave it as it is.
"""

import copy
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

from nnag.methods.parameters import Setting, Value
from tuning.sweepfile.space import Range, SearchSpace, SettingKey, numbers_among

SIZE, MIX = "step size", "mix"  # no parameter's name has a space, and only NNAG has a mix
Point = dict[str, float]  # a position on each axis
Limits = Mapping[str, tuple[float, float]]  # the least and the most, by parameter
_SPAN = math.log(100)  # the size and the mix each matter over about so much
_SECANT_STEPS = 8
_LARGEST_EXPONENT = 200.0


@dataclass(frozen=True)
class Axis:
    """One coordinate. A position is a value, its logarithm, or the place of a choice."""

    name: str
    parameter: str  # the one that it stands for
    span: float  # the length that a search begins with
    least: float = -math.inf
    most: float = math.inf
    log: bool = False
    choices: tuple[Value, ...] = ()  # in rising order, if they are all numbers

    @property
    def is_ordered(self) -> bool:
        """Whether it has two sides, which words have not."""
        return len(numbers_among(self.choices)) == len(self.choices)

    def position(self, value: Value) -> float:
        """Where one of its parameter's values lies. For a number, the nearest choice counts."""
        if value in self.choices:
            return self.choices.index(value)
        assert isinstance(value, int | float)
        if self.choices:
            nearest = min(numbers_among(self.choices), key=lambda each: abs(each - value))
            return self.choices.index(nearest)
        return math.log(value) if self.log else value

    def value(self, position: float) -> Value:
        """The reverse of `position`."""
        if self.choices:
            return self.choices[min(max(round(position), 0), len(self.choices) - 1)]
        return _exp(position) if self.log else position


class Coordinates:
    """Turns the settings of one space into points, and back."""

    def __init__(
        self,
        space: SearchSpace,
        smoothness: float,
        period_of: Callable[[Setting], int],
        limits: Limits | None = None,
    ) -> None:
        """`period_of` gives a trial's steps between restarts. `limits` narrow some ranges."""
        self.space, self._smoothness, self._period_of = space, smoothness, period_of
        self._limits = limits
        self.ranges = {
            name: _within(space.widest(name), (limits or {}).get(name))
            for name, dimension in space.searched.items()
            if isinstance(dimension, Range)
        }
        self.own_axes = {name: self._own_axis(name) for name in space.searched}
        mix = space.method.step_size.mix
        self._may_run_rule = True
        self._points: dict[SettingKey, Point] = {}  # a step's size is slow to work out
        self._mix = mix if mix and self._is_continuous(mix.parameter) else None

    @cached_property
    def size_parameter(self) -> str | None:
        """The parameter that the size stands for, or None if the size cannot be searched."""
        method = self.space.method
        names = [method.step_size.parameter]
        if self.space.code_kind and method.rule:  # the user's rule may have its own name for it
            names = [*names, *self.space.searched] if self._may_run_rule else []
        # A momentum lengthens the step too, so take the one to which the size is most proportional.
        powers = {name: power for name in names if (power := self._power_of(name)) > 1 / 2}
        return min(powers, key=lambda name: round(abs(math.log(powers[name])), 6), default=None)

    @cached_property
    def axes(self) -> list[Axis]:
        """One for each searched parameter."""
        axes = dict(self.own_axes)
        if name := self.size_parameter:
            axes[name] = Axis(SIZE, name, _SPAN, log=True)
        if self._mix:
            axes[self._mix.parameter] = Axis(MIX, self._mix.parameter, _SPAN, log=True)
        return list(axes.values())

    def without_user_code(self) -> "Coordinates":
        """Those that a report can work out too, which cannot call the user's rule for its size."""
        plain = Coordinates(self.space, self._smoothness, self._period_of, self._limits)
        plain._may_run_rule = False
        return plain

    def within(self, limits: Limits) -> "Coordinates":
        """The same, for ranges that are narrowed further."""
        if not limits:
            return self
        narrowed = copy.copy(self)
        narrowed.ranges = {k: _within(span, limits.get(k)) for k, span in self.ranges.items()}
        return narrowed

    def point(self, setting: Setting) -> Point:
        """Where a setting lies."""
        if (key := self.space.key(setting)) not in self._points:
            self._points[key] = self._point_of(setting)
        return dict(self._points[key])

    def setting(self, point: Point) -> Setting:
        """The setting at a point, or one nearby if the ranges do not reach so far."""
        setting = self.space.at([0.5] * len(self.axes))
        for name, axis in self.own_axes.items():
            if axis in self.axes:
                setting[name] = self.allowed(name, axis.value(point[name]))
        mix = _exp(point[MIX]) if self._mix else None
        sized = self._with_size(self._with_mix(setting, mix), point, mix)
        if self._mix:  # if a limit holds it back, the size is still kept
            name = self._mix.parameter
            if (held := self.allowed(name, sized[name])) != sized[name]:
                return self._with_size({**sized, name: held}, point, None)
        return sized

    def allowed(self, name: str, value: Value) -> Value:
        """The nearest value that a parameter's range has."""
        if name not in self.ranges:
            return value
        assert isinstance(value, int | float)
        return self.ranges[name].nearest(value)

    def _point_of(self, setting: Setting) -> Point:
        point = {}
        for axis in self.axes:
            if axis.name == SIZE:
                point[SIZE] = self._log_size(setting)
            elif axis is not self.own_axes[axis.parameter]:
                point[MIX] = math.log(self._mix_of(setting))
            else:
                point[axis.name] = axis.position(setting[axis.name])
        return point

    def _own_axis(self, name: str) -> Axis:
        dimension = self.space.searched[name]
        if not isinstance(dimension, Range):
            numbers = tuple(numbers_among(dimension))
            choices = numbers if len(numbers) == len(dimension) else dimension
            return Axis(name, name, len(choices) - 1, 0, len(choices) - 1, choices=choices)
        scale, widest = math.log if dimension.log else float, self.ranges[name]
        span = scale(dimension.high) - scale(dimension.low)
        return Axis(name, name, span, scale(widest.low), scale(widest.high), dimension.log)

    def _is_continuous(self, name: str) -> bool:
        span = self.space.searched.get(name)
        return isinstance(span, Range) and not span.spacing and span.low > 0

    def _power_of(self, name: str) -> float:
        """The power of a parameter with which the mean step grows, or 0 if it cannot be used."""
        if not self._is_continuous(name):
            return 0
        if not self.space.code_kind:
            return 1
        span, middle = self.ranges[name], self.space.at([0.5] * len(self.space.searched))
        value = middle[name]
        assert isinstance(value, float)
        larger = min(2 * value, span.high)
        try:
            rise = self._log_mean_step(middle | {name: larger}) - self._log_mean_step(middle)
        except Exception:  # the user's code fails there, as its trial would
            return 0
        return rise / math.log(larger / value)

    def _log_size(self, setting: Setting) -> float:
        try:
            return self._log_mean_step(setting)
        except Exception:
            if not (self.space.code_kind and (name := self.size_parameter)):
                raise
        # The user's rule fails here. Its trial will report that, but still needs a place.
        middle = self.space.at([0.5] * len(self.space.searched))
        rise = self._power_of(name) * math.log(setting[name] / middle[name])
        return self._log_mean_step(middle) + rise

    def _log_mean_step(self, setting: Setting) -> float:
        size = self.space.method.mean_step(setting, self._smoothness, self._period_of(setting))
        return math.log(size) if 0 < size < math.inf else _LARGEST_EXPONENT

    def _mix_of(self, setting: Setting) -> float:
        assert self._mix
        return self._mix.of(setting, self._smoothness, self._period_of(setting))

    def _with_mix(self, setting: Setting, mix: float | None) -> Setting:
        if not (self._mix and mix):
            return setting
        name = self._mix.parameter
        return {**setting, name: setting[name] * self._mix_of(setting) / mix}

    def _with_size(self, setting: Setting, point: Point, mix: float | None) -> Setting:
        """By the secant method on logarithms, which is exact at once where the size is a power."""
        if not (name := self.size_parameter):
            return setting
        miss, slope = point[SIZE] - self._log_size(setting), 1.0
        for _ in range(_SECANT_STEPS):
            before = setting[name]
            value = self.ranges[name].nearest(before * _exp(miss / slope))
            if math.isclose(value, before, rel_tol=1e-9):
                break
            setting = self._with_mix({**setting, name: value}, mix)
            left = point[SIZE] - self._log_size(setting)
            slope, miss = max((miss - left) / math.log(value / before), 0.1), left
        return setting


def _within(span: Range, limits: tuple[float, float] | None) -> Range:
    """The part of a range that lies within limits, or all of it if none does."""
    if not limits:
        return span
    part = span.reaching(max(span.low, limits[0]), min(span.high, limits[1]))
    return part if part.low <= part.high else span


def _exp(exponent: float) -> float:
    return math.exp(min(max(exponent, -_LARGEST_EXPONENT), _LARGEST_EXPONENT))
