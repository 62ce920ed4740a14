"""Tell whether an amended search could run a stored setting, and get the result that it has."""

import inspect
import math
from collections.abc import Iterator
from typing import NamedTuple

from nnag.methods.extras import EXTRAS, TRAINING
from nnag.methods.method import TaskFamily
from nnag.methods.parameters import Setting, Value
from tuning.planning.grid import Axis
from tuning.planning.plan import Plan
from tuning.planning.theorem_region import requires_theorem, shortfall
from tuning.sweepfile.samplers import GRID
from tuning.sweepfile.space import Range, SearchSpace


class Membership(NamedTuple):
    """How a stored setting stands to a space."""

    added: dict[str, Value]  # the space's keys that it lacks, with the values that it ran with
    obstacle: str | None = None  # why it does not belong there


def membership(plan: Plan, space: SearchSpace, before: SearchSpace, setting: Setting) -> Membership:
    """Judge a setting that the same method has run in the space `before`."""
    added: dict[str, Value] = {}
    for name in (*space.fixed, *space.searched):
        if name in setting:
            is_as_before = _is_same_dimension(before.dimension(name), space.dimension(name))
            if not (is_as_before or _takes(plan, space, name, setting[name])):
                return Membership({}, f"`{name}` lies outside the new space")
            continue
        unstated = (_as_taken(space, name, each) for each in _defaults(plan, space, setting, name))
        if not (taken := [value for value in unstated if _takes(plan, space, name, value)]):
            return Membership({}, f"they ran without the new `{name}`")
        added[name] = taken[0]
    whole = space.setting({**setting, **added})
    for name in (name for name in setting if name not in whole):
        if not any(is_same(setting[name], each) for each in _defaults(plan, space, whole, name)):
            return Membership({}, f"they ran with `{name}`, which is gone")
    if requires_theorem(plan, space) and shortfall(plan, space, whole):
        return Membership({}, "they do not meet search.require")
    return Membership(added)


def is_same(one: object, other: object) -> bool:
    """Tell whether two values are equal but for rounding. A flag is no number."""
    if isinstance(one, bool) or isinstance(other, bool):
        return one is other
    if isinstance(one, int | float) and isinstance(other, int | float):
        is_rounded = isinstance(one, float) or isinstance(other, float)
        return math.isclose(one, other, rel_tol=1e-9) if is_rounded else one == other
    if isinstance(one, tuple) and isinstance(other, tuple):
        return len(one) == len(other) and all(map(is_same, one, other))
    return one == other


def _is_same_dimension(one: object, other: object) -> bool:
    if isinstance(one, Range) and isinstance(other, Range):
        return is_same(tuple(vars(one).values()), tuple(vars(other).values()))
    return is_same(one, other)


def _takes(plan: Plan, space: SearchSpace, name: str, value: Value) -> bool:
    """Tell whether the search could give a key this value."""
    if name in space.fixed:
        return is_same(space.fixed[name], value)
    dimension = space.searched[name]
    # 1 is not 1.0 where the values are counted, since a search would try the other too.
    if not isinstance(dimension, Range):
        return any(type(each) is type(value) and is_same(each, value) for each in dimension)
    if isinstance(value, bool) or not isinstance(value, int | float):
        return False
    if any(is_same(first[name], value) for first in plan.first_settings.get(space.label, ())):
        return True
    sampler = plan.spec.search.sampler
    if sampler is GRID and dimension.points:
        axis = Axis(dimension, dimension.points)
        return any(is_same(axis[position], value) for position in range(len(axis)))
    nearest = (space.widest(name) if sampler.adapts else dimension).nearest(value)
    return is_same(nearest, value) and (type(nearest) is type(value) or not dimension.spacing)


def _as_taken(space: SearchSpace, name: str, value: Value) -> Value:
    """Return the space's own form of a value, such as 0.0 for 0."""
    dimension = space.dimension(name) or ()
    if not isinstance(dimension, Range):
        return next((each for each in dimension if is_same(each, value)), value)
    return float(value) if type(value) is int and not dimension.whole else value


def _defaults(plan: Plan, space: SearchSpace, setting: Setting, name: str) -> Iterator[Value]:
    """Yield the values of a key that are known to mean the same as a setting without it."""
    method = space.method
    if plan.spec.task.family is TaskFamily.SCRIPT:
        return  # a script sees the whole setting, and has defaults of its own
    if name in method.extra_keys or name.removeprefix(TRAINING) in EXTRAS.keys() - {name}:
        extra = name.removeprefix(TRAINING)
        is_overruled = name != extra and extra in setting and extra not in method.extra_keys
        value = getattr(method.extras(setting), extra)
        if value is not None and not is_overruled:
            yield "none" if value == math.inf else value
    elif name in method.keys_applied_by_nnag:
        sampling = "reshuffle" if plan.facts.reshuffles_by_default else "replacement"
        unstated: dict[str, Value] = {"noise": 0.0, "restart": "never", "sampling": sampling}
        if name in unstated:
            yield unstated[name]
    elif "." not in name and TRAINING + name not in setting:
        yield from _default_arguments(plan, space, setting, name)


def _default_arguments(
    plan: Plan, space: SearchSpace, setting: Setting, name: str
) -> Iterator[Value]:
    """Yield each default of the method's code with which that gets the arguments that it got."""
    optimizer = space.method.optimizer
    if own := plan.own_methods.get(space.label):
        signature = own.signature
    elif optimizer:
        signature = inspect.signature(optimizer.reference.load())
    else:
        return
    given = signature.parameters.values()
    defaults = {each.name: each.default for each in given if each.default is not each.empty}
    defaults = {
        k: v for k, v in defaults.items() if isinstance(v, int | float | str | tuple | None)
    }

    def arguments(keys: Setting) -> dict[str, Value]:
        return defaults | (optimizer.arguments if optimizer else dict)(dict(keys))

    # A key may stand for a part of an argument, as `beta2` does.
    parts = [part for value in defaults.values() if isinstance(value, tuple) for part in value]
    before = arguments(setting)
    for value in (*defaults.values(), *parts):
        after = arguments({**setting, name: value})
        if after.keys() == before.keys() and all(is_same(after[k], before[k]) for k in before):
            yield value
