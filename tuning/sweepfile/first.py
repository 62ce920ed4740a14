"""Read `search.first`: the settings that the user wants tried before any other."""

import inspect
import math
from collections.abc import Mapping

from nnag.errors import shorten, suggest
from nnag.methods.extras import TASK
from nnag.methods.method import TaskFamily
from nnag.methods.parameters import Setting, Value
from nnag.methods.scripts import PLAIN
from tuning.sweepfile.dimensions import DimensionReader
from tuning.sweepfile.keys import canonical_key
from tuning.sweepfile.mistakes import KeyPath, MistakeError
from tuning.sweepfile.space import Range, SearchSpace

FIRST = ("search", "first")


def first_settings(
    given: Mapping[str, object],
    spaces: list[SearchSpace],
    signatures: Mapping[str, inspect.Signature],
    family: TaskFamily,
    smoothness: float,
) -> dict[str, list[Setting]]:
    """Whole settings by label, in the order of the file. `signatures` are the user's code's."""
    by_label, settings = {space.label: space for space in spaces}, {}
    for label, listed in given.items():
        path: KeyPath = (*FIRST, label)
        if label not in by_label:
            problem = f"there is no such label under `methods`. {suggest(label, by_label)}"
            raise MistakeError(path, problem)
        entries = [] if listed is None else listed if isinstance(listed, list) else [listed]
        left_out = _left_out(by_label[label], signatures.get(label), family)
        settings[label] = [
            _setting((*path, index), entry, by_label[label], left_out, smoothness, family)
            for index, entry in enumerate(entries)
        ]
    return settings


def _setting(
    path: KeyPath,
    entry: object,
    space: SearchSpace,
    left_out: Setting,
    smoothness: float,
    family: TaskFamily,
) -> Setting:
    if not isinstance(entry, dict):
        raise MistakeError(path, "a first setting gives values by name, as in `[{lr: 0.01}]`.")
    values, keys = dict(left_out), dict[str, str]()
    is_plain, parent = space.method is PLAIN, ("methods", space.label)
    for key, text in entry.items():
        name = canonical_key(key, parent, names_code=bool(space.code_kind), of_script=is_plain)
        if name not in values:
            problem = f"{space.label} neither searches nor fixes it. {suggest(name, values)}"
            raise MistakeError((*path, key), problem)
        if keys.setdefault(name, key) != key:
            raise MistakeError((*path, key), f"it means the same as `{keys[name]}`. Keep one.")
        of_script = is_plain or (family is TaskFamily.SCRIPT and name.startswith(TASK))
        reader = DimensionReader(name, space.known_parameter(name), smoothness, of_script)
        values[name] = _allowed((*path, key), reader.value((*path, key), text), name, space)
    return space.setting(values)


def _left_out(
    space: SearchSpace, signature: inspect.Signature | None, family: TaskFamily
) -> dict[str, Value]:
    """What a parameter gets if it is not named: its default where that fits, or else the middle."""
    values, built_in = space.at([0.5] * len(space.searched)), space.method.space_on(family)
    arguments = signature.parameters.values() if signature else ()
    defaults = {
        each.name: each.default for each in arguments if not space.known_parameter(each.name)
    }
    for name, value in {**defaults, **(built_in.defaults if built_in else {})}.items():
        dimension = space.searched.get(name, ())
        if not isinstance(dimension, Range):
            if same := [choice for choice in dimension if _is_same(choice, value)]:
                values[name] = same[0]
        elif isinstance(value, int | float) and _is_same(dimension.nearest(value), value):
            values[name] = dimension.nearest(value)
    return values


def _allowed(path: KeyPath, value: Value, name: str, space: SearchSpace) -> Value:
    """The value as the space has it. Only an open range takes one that lies outside."""
    dimension, shown = space.searched.get(name) or (space.fixed[name],), shorten(repr(value))
    entry = f"methods.{space.label}.{name}"
    if not isinstance(dimension, Range):
        for choice in dimension:
            if _is_same(choice, value):
                return choice
        if len(dimension) == 1:
            problem = f"it is {shown}, but {entry} is fixed at {dimension[0]!r}. Search it there."
        else:
            problem = f"{shown} is not among the choices of {entry}. Add it there."
        raise MistakeError(path, problem)
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise MistakeError(path, f"it is {shown}, but {entry} is a range of numbers.")
    widest = space.widest(name)
    if _is_same(nearest := widest.nearest(value), value):
        return nearest
    if widest.low < value < widest.high:
        raise MistakeError(path, f"{entry} has no value {shown}. The nearest is {nearest:.12g}.")
    remedy = "Choose one nearer to it."
    if not dimension.widen:
        remedy = "Choose one inside it, or give a range that is wider or has `widen: true`."
    span = f"{dimension.low:.6g} to {dimension.high:.6g}"
    raise MistakeError(path, f"{shown} lies outside the range of {entry}, {span}. {remedy}")


def _is_same(one: Value, other: Value) -> bool:
    if isinstance(one, float) and isinstance(other, int | float):
        return math.isclose(one, other, rel_tol=1e-9)
    return one == other
