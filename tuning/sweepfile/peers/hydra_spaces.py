"""Convert one parameter of a Hydra sweep to the values that its sweeper would try.

The sweepers differ on a range's end. `kind` is `basic`, `optuna`, or `grid` for Optuna's grid.
"""

import math

from tuning.sweepfile.mistakes import KeyPath, MistakeError
from tuning.sweepfile.peers.draft import BLANK, Draft
from tuning.sweepfile.peers.hydra_grammar import parse
from tuning.sweepfile.peers.ranges import exact, interval, span_of, steps, steps_between
from tuning.sweepfile.peers.reading import Keys, checked_number
from tuning.sweepfile.space import Dimension


def from_override(draft: Draft, path: KeyPath, value: object, kind: str) -> Dimension:
    """Convert an entry of `params`."""
    if isinstance(value, dict | list | None):
        problem = "it must be text, such as choice(1, 2), under a key with dots, such as model.lr."
        raise MistakeError(path, problem)
    sweep = parse(path, str(value))
    if sweep.log and sweep.function != "interval":
        draft.note(path, "Hydra heeds the tag `log` only on an interval, so it is left out.")
    if sweep.function == "glob":
        draft.note(path, "nnag cannot see which configs glob() finds. List them.")
        return (BLANK,)
    if sweep.function == "choice":
        return draft.choices(path, sweep.values)
    numbers = [checked_number(each, path) for each in sweep.values]
    whole = all(isinstance(each, int) for each in numbers)
    if sweep.function == "range":
        start, stop, step = numbers if whole else map(float, numbers)
        return _stepped(draft, path, start, stop, step, "basic" if sweep.shuffled else kind)
    low, high = numbers
    if whole and not sweep.log:
        return _stepped(draft, path, low, high, 1, kind, is_range=False)
    return interval(path, low, high, log=sweep.log, whole=whole)


def from_search_space(draft: Draft, keys: Keys, kind: str) -> Dimension:
    """Convert an entry of `search_space`, which came before `params`."""
    dimension: Dimension
    word = keys.word("type", ["int", "float", "categorical"])
    if word == "categorical":
        dimension = draft.choices(keys.path, keys.items("choices"))
    else:
        cast = int if word == "int" else float
        low, high = cast(keys.number("low")), cast(keys.number("high"))
        log = keys.word("log", ["True", "False"], "False") == "True"
        if log or (word == "float" and keys.rest.get("step") is None):
            dimension = interval(keys.path, low, high, log=log, whole=word == "int")
        else:
            step = cast(keys.number("step", 1))
            dimension = _stepped(draft, keys.path, low, high, step, kind, is_range=False)
    draft.note_rest(keys)
    return dimension


def _stepped(
    draft: Draft,
    path: KeyPath,
    start: float,
    end: float,
    step: float,
    kind: str,
    *,
    is_range: bool = True,
) -> Dimension:
    """`is_range` says that it was written as range(), which its reader expects to stop short."""
    distance = steps_between(path, start, end, step)
    if kind == "basic":
        return steps(path, start, step, math.ceil(distance))
    count = math.floor(distance) + 1
    if kind == "grid":
        last = float(exact(start) + (count - 1) * exact(step))
        count = int((last - start) // step)  # in floats, as the sweeper does
    dimension = steps(path, start, step, count)
    if kind == "grid":
        draft.note(path, f"The sweeper's grid stops short, so this goes {span_of(dimension)}.")
    elif distance != count - 1:
        if not is_range:
            draft.note(path, f"Its steps miss its end, so it goes {span_of(dimension)}.")
    elif is_range:
        draft.note(path, f"The Optuna sweeper includes the end, so this goes {span_of(dimension)}.")
    return dimension
