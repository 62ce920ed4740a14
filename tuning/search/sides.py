"""On which sides of a search's best trial a better setting may still lie.

A side is closed once a clearly worse trial lies there, if the method itself goes no further, or if
the coordinate makes no difference. `auto` probes the open sides, and the ranking reports them.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from nnag.methods.parameters import Setting, Value
from nnag.trace import Objective
from tuning.core.winner import WORSE_GAP, WORSE_PASSES, WORSE_SCORE, WORSE_SHARE
from tuning.planning.coordinates import SIZE, Axis, Coordinates, Point
from tuning.search.sampling import Observation
from tuning.sweepfile.space import numbers_among

# A trial says something of a coordinate only if it has not moved much further along another.
_LEAST_PART_OF_A_MOVE = 0.5
_FAR = 0.25  # of a coordinate's span, for a trial to show that it makes no difference
_NEAR_AN_END = 0.1  # of a range
_LARGEST_EXPONENT = 700.0  # of a float


class Side(NamedTuple):
    """One direction along a coordinate, or a choice that has not been tried."""

    axis: Axis
    sign: int  # 1 for upwards, −1 for downwards, and 0 for a choice
    choice: Value = None


@dataclass(frozen=True)
class _Neighbour:
    """Another trial, as seen from the best."""

    setting: Setting
    moves: Point  # along each axis, and along each parameter that an axis stands for
    shares: dict[str, float]  # the same for the axes, as shares of their spans
    excess: float  # how much worse it is; from 1 on, clearly


class Surroundings:
    """The best of some trials, and where the others lie around it."""

    def __init__(
        self,
        coordinates: Coordinates,
        observations: Sequence[Observation],
        objective: Objective,
        *,
        is_share: bool,
    ) -> None:
        """One trial must be complete. `is_share` says that the objective counts wrong classes."""
        self._coordinates, self._objective, self._is_share = coordinates, objective, is_share
        judged = [each for each in observations if each.is_judged]
        self.best = min(judged, key=lambda each: (each.pruned, each.outcome.rank_key))
        self._centre = self._position(self.best.setting)
        excesses = [self._excess(each) for each in judged]
        # Where all results are close, what differences there are still show a trend.
        unit = min(max(excesses) / 2, 1) or 1
        self._neighbours = [
            self._neighbour(each.setting, excess / unit)
            for each, excess in zip(judged, excesses, strict=True)
        ]

    def open_sides(self, margin: float = 1) -> list[Side]:
        """None are left if the method is tuned.

        To close one, a trial must be `margin` times as bad, and as straight along it, as needed.
        """
        if self._is_share and self.best.outcome.objective == 0:
            return []  # nothing can do better
        sides = [side for axis in self._coordinates.axes for side in self._sides_of(axis)]
        return [side for side in [*sides, *self._ends_that_bind()] if self._is_open(side, margin)]

    def coarsest_steps(self) -> Iterator[tuple[Side, float]]:
        """On each closed side, the largest factor between two trials, up to the first worse one."""
        for axis in self._coordinates.axes:
            for side in self._sides_of(axis) if _has_factors(axis) else ():
                found = [each for each in self._neighbours if self._lies_on(side, each)]
                logarithms = [(self._log_distance(axis, each), each.excess) for each in found]
                if worse := [distance for distance, excess in logarithms if excess >= 1]:
                    stops = sorted(distance for distance, _ in logarithms if distance <= min(worse))
                    yield side, math.exp(max(b - a for a, b in itertools.pairwise([0, *stops])))

    def lies_on(self, side: Side, setting: Setting) -> bool:
        """Whether a setting's result will say something of a side."""
        if not side.sign:
            return setting[side.axis.name] == side.choice
        return self._lies_on(side, self._neighbour(setting, 0))

    def furthest_on(self, side: Side) -> float:
        """How far along its axis that side has been tried."""
        found = (each for each in self._neighbours if self._lies_on(side, each))
        return max((abs(each.moves[side.axis.name]) for each in found), default=0.0)

    def _sides_of(self, axis: Axis) -> Iterator[Side]:
        if axis.is_ordered:
            yield from (Side(axis, -1), Side(axis, 1))
        else:
            yield from (Side(axis, 0, choice) for choice in axis.choices)

    def _ends_that_bind(self) -> Iterator[Side]:
        """The size and the mix have no limits, but the parameters that they stand for may have."""
        for name, axis in self._coordinates.own_axes.items():
            if axis not in self._coordinates.axes:
                for sign, end in ((-1, axis.least), (1, axis.most)):
                    if abs(end - self._centre[name]) < _NEAR_AN_END * axis.span:
                        yield Side(axis, sign)

    def _is_open(self, side: Side, margin: float) -> bool:
        if not side.sign:
            return not any(self.lies_on(side, each.setting) for each in self._neighbours)
        worse = (each for each in self._neighbours if each.excess >= margin)
        if any(self._lies_on(side, each, margin) for each in worse):
            return False
        return not (self._reaches_own_limit(side, margin) or self._makes_no_difference(side.axis))

    def _lies_on(self, side: Side, neighbour: _Neighbour, margin: float = 1) -> bool:
        share = side.sign * neighbour.moves[side.axis.name] / side.axis.span
        longest = max(map(abs, neighbour.shares.values()))
        return share > 1e-9 and share >= margin * _LEAST_PART_OF_A_MOVE * longest

    def _reaches_own_limit(self, side: Side, margin: float) -> bool:
        """Whether the best trial, or one about as good, lies where the method goes no further."""
        space, name = self._coordinates.space, side.axis.parameter
        if side.axis is not self._coordinates.own_axes[name]:
            return False
        limit = space.own_limits(name)[side.sign > 0]
        return any(
            each.excess < margin and math.isclose(each.setting[name], limit)
            for each in self._neighbours
        )

    def _makes_no_difference(self, axis: Axis) -> bool:
        """Whether a trial far along it is as good, and would be even over the usual distance."""
        if axis.name in (SIZE, self._coordinates.space.method.step_size.parameter):
            return False  # steps that are all too short to learn anything end alike too
        span, centre = axis.span, self._centre[axis.name]
        moves = [each.moves[axis.name] for each in self._neighbours]
        if axis.choices:  # by their values, or any two in a fine list would seem far apart
            scale = math.log if _has_factors(axis) else float
            values = [scale(each) for each in numbers_among(axis.choices)]
            moves = [values[round(centre + move)] - values[round(centre)] for move in moves]
            span, centre = values[-1] - values[0], values[round(centre)]
        if _has_factors(axis):
            far, usual = min(_FAR * span, math.log(10)), math.log(10)
        else:
            far, usual = _FAR * span, max(span, abs(centre))
        return any(
            abs(move) >= far and each.excess < min(abs(move) / usual, 1)
            for move, each in zip(moves, self._neighbours, strict=True)
        )

    def _log_distance(self, axis: Axis, neighbour: _Neighbour) -> float:
        move = neighbour.moves[axis.name]
        if axis.choices:
            move = math.log(neighbour.setting[axis.name] / self.best.setting[axis.name])
        return min(abs(move), _LARGEST_EXPONENT)

    def _position(self, setting: Setting) -> Point:
        own_axes = self._coordinates.own_axes
        own = {name: axis.position(setting[name]) for name, axis in own_axes.items()}
        return own | self._coordinates.point(setting)

    def _neighbour(self, setting: Setting, excess: float) -> _Neighbour:
        moves = {name: x - self._centre[name] for name, x in self._position(setting).items()}
        shares = {
            # Under another word a trial may be worse for that reason alone.
            axis.name: moves[axis.name] / axis.span if axis.is_ordered else math.inf
            for axis in self._coordinates.axes
            if axis.is_ordered or moves[axis.name]
        }
        return _Neighbour(setting, moves, shares or {"": 0.0}, excess)

    def _excess(self, other: Observation) -> float:
        """How much worse than the best it is, in units of the least difference that is clear."""
        best, outcome = self.best.outcome, other.outcome
        assert best.objective is not None
        if outcome.objective is None or other.pruned:
            return math.inf
        if best.passes_to_target is not None:
            if outcome.passes_to_target is None:
                return math.inf
            return ((1 + outcome.passes_to_target) / (1 + best.passes_to_target) - 1) / WORSE_PASSES
        if self._is_share:
            least = WORSE_SHARE
        else:
            part = WORSE_GAP if self._objective.log_scale else WORSE_SCORE
            least = max(part * abs(best.objective), 1e-300)
        return abs(outcome.objective - best.objective) / least


def _has_factors(axis: Axis) -> bool:
    """Whether a factor is the measure of a distance along it."""
    numbers = numbers_among(axis.choices)
    return axis.log or bool(axis.is_ordered and numbers and numbers[0] > 0)
