"""A search space in Optuna's terms. It knows a choice by its position, since it takes no tuples."""

from collections.abc import Mapping

from optuna import distributions

from nnag.methods.parameters import Setting, Value
from tuning.sweepfile.space import Dimension, Range, SearchSpace


def distributions_of(space: SearchSpace) -> dict[str, distributions.BaseDistribution]:
    """One for each searched parameter."""
    return {name: _distribution(dimension) for name, dimension in space.searched.items()}


def from_optuna(space: SearchSpace, params: Mapping[str, float]) -> dict[str, Value]:
    """The whole setting that an Optuna trial's parameters stand for."""
    values = {
        name: dimension.nearest(params[name])
        if isinstance(dimension, Range)
        else dimension[int(params[name])]
        for name, dimension in space.searched.items()
    }
    return space.setting(values)


def to_optuna(space: SearchSpace, setting: Setting) -> dict[str, float]:
    """A stored setting, moved into the space if another machine's rounding of L left it outside."""
    return {name: _nearest(dimension, setting[name]) for name, dimension in space.searched.items()}


def _distribution(dimension: Dimension) -> distributions.BaseDistribution:
    if isinstance(dimension, tuple):
        return distributions.CategoricalDistribution(range(len(dimension)))
    low, high, log = dimension.low, dimension.high, dimension.log
    if dimension.whole:
        return distributions.IntDistribution(int(low), int(high), log, int(dimension.step or 1))
    # `from_optuna` rounds to a step. Optuna's own steps have to fit the ends to the last digit.
    return distributions.FloatDistribution(low, high, log)


def _nearest(dimension: Dimension, value: Value) -> float:
    if isinstance(dimension, Range):
        assert isinstance(value, int | float)
        return min(max(value, dimension.low), dimension.high)
    return min(range(len(dimension)), key=lambda index: _distance(dimension[index], value))


def _distance(one: Value, other: Value) -> float:
    if isinstance(one, tuple) and isinstance(other, tuple) and len(one) == len(other):
        return sum(map(_distance, one, other))
    if isinstance(one, int | float) and isinstance(other, int | float):
        return abs(one - other)
    return 0.0 if one == other else float("inf")
