"""Read one parameter's entry: a fixed value, a list of choices, or a range."""

import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from nnag.errors import InputError, shorten, suggest
from nnag.methods.extras import TASK
from nnag.methods.parameters import Parameter, Value
from tuning.sweepfile.expressions import NeedsSmoothnessError, evaluate
from tuning.sweepfile.mistakes import KeyPath, MistakeError
from tuning.sweepfile.script_values import DECIMAL, DIGITS, script_value, unmarked
from tuning.sweepfile.space import Dimension, Range

RANGE_KEYS = ("low", "high", "log", "integer", "step", "widen", "points")
_FLAGS = {"true": True, "yes": True, "on": True, "false": False, "no": False, "off": False}
_MOST_POINTS = 10_000
_MOST_STEPS = 1_000_000
_WORD = re.compile(r"(?!(l|nan|inf|infinity)$)[^\W\d][\w.:-]*", re.IGNORECASE)


@dataclass(frozen=True)
class DimensionReader:
    """Reads the entry of one key. Without L, an entry that uses it raises NeedsSmoothnessError."""

    name: str
    parameter: Parameter | None  # None for an argument of the user's code, which takes any value
    smoothness: float | None
    of_script: bool = False  # the key is a script's own, so its words are left as they are

    def read(self, path: KeyPath, entry: object) -> Dimension:
        """A fixed value comes as a list of one choice."""
        if self._is_one_value(entry):
            return (self.value(path, entry),)
        if isinstance(entry, dict):
            return replace(self, of_script=False)._range(path, entry)  # whose ends are arithmetic
        if not isinstance(entry, list):
            return (self.value(path, entry),)
        if not entry:
            raise MistakeError(path, "the list of choices is empty. Give at least one.")
        values = [self.value((*path, index), each) for index, each in enumerate(entry)]
        if self.of_script:
            _refuse_collisions(path, entry, values)
        return tuple(dict.fromkeys(values))

    def value(self, path: KeyPath, entry: object) -> Value:
        """One value, as the parameter takes it."""
        if not self.of_script:  # to a method, quotes mean nothing
            entry = _without_marks(entry)
        with _mistakes_at(path):
            if not self.parameter:
                return self._argument(entry)
            if self.parameter.is_names:
                return _names(entry)
            if self.parameter.is_pair:
                return self._pair(self.parameter, entry)
            if self.parameter.words and isinstance(entry, str) and entry.isalpha():
                return self.parameter.checked(self.name, entry.casefold())
            return self.parameter.checked(self.name, evaluate(entry, self.smoothness))

    def _is_one_value(self, entry: object) -> bool:
        """Tell whether a list is meant as one value, and not as choices."""
        if not self.parameter:
            return False
        has_lists = isinstance(entry, list) and any(isinstance(each, list) for each in entry)
        return self.parameter.is_names or (self.parameter.is_pair and not has_lists)

    def _pair(self, parameter: Parameter, entry: object) -> Value:
        pair = None if isinstance(entry, dict) else self._argument(entry)
        numbers = [x for x in pair if isinstance(x, int | float)] if isinstance(pair, tuple) else []
        if not isinstance(pair, tuple) or not len(pair) == len(numbers) == 2:
            raise InputError(
                f"it must be {parameter.allowed}, as in [0.9, 0.99]. To search one of them, give "
                f"{parameter.meaning} by their own names."
            )
        return tuple(parameter.checked(self.name, number) for number in numbers)

    def _argument(self, entry: object) -> Value:
        """The value that the same text would have in Python, with YAML's spellings too."""
        if entry is None or entry == "None":
            return None
        if isinstance(entry, list):
            return tuple(map(self._argument, entry))
        if not isinstance(entry, str):
            raise InputError("a value is a number, a word, true, false, null or a tuple of those.")
        if self.of_script:
            return script_value(entry)
        if entry.casefold() in _FLAGS:
            return _FLAGS[entry.casefold()]
        is_of_model = self.name.startswith(TASK)  # it may be any text, such as 64-32 or 007
        if DIGITS.fullmatch(entry) and (not is_of_model or DECIMAL.fullmatch(entry)):
            return int(entry)
        if _WORD.fullmatch(entry):
            return entry
        if entry.startswith("(") and entry.endswith(")") and "," in entry:
            parts = entry[1:-1].rstrip(", ").split(",")
            return tuple(self._argument(part.strip()) for part in parts)
        if is_of_model and not DECIMAL.fullmatch(entry):
            return entry
        return evaluate(entry, self.smoothness)

    def _range(self, path: KeyPath, entry: dict[str, object]) -> Dimension:
        for key in entry:
            if key not in (*RANGE_KEYS, "whole"):  # an older name for `integer`
                problem = f"a range has no such key. {suggest(key, RANGE_KEYS)}"
                raise MistakeError((*path, key), problem)
        if "low" not in entry or "high" not in entry:
            raise MistakeError(path, "a range needs both low and high.")
        log, widen = _flag(path, entry, "log"), _flag(path, entry, "widen")
        points, step = _points(path, entry), self._step(path, entry)
        if log and step:
            problem = "steps are equally long, so they cannot be on a log scale. Remove one."
            raise MistakeError((*path, "step"), problem)
        with _mistakes_at((*path, "low")):
            if log and evaluate(entry["low"], self.smoothness) <= 0:
                raise InputError("a log range must start above 0. Raise low, or remove log.")
        whole = self._is_whole(path, entry)
        low, high = (self._end(path, entry, key, whole=whole) for key in ("low", "high"))
        if math.isclose(low, high, rel_tol=1e-12):
            if widen:
                raise MistakeError(path, "a range that may widen needs a low below its high.")
            return (low,)
        if low > high:
            raise MistakeError(path, f"low ({low:.6g}) is above high ({high:.6g}). Swap them.")
        if step:
            _check_step((*path, "step"), step, low, high, whole=whole)
        return Range(low, high, log, whole, points, int(step) if step and whole else step, widen)

    def _is_whole(self, path: KeyPath, entry: dict[str, object]) -> bool:
        """As the range says. Or else as its parameter is, or as its ends and its step are typed."""
        is_always = bool(self.parameter and self.parameter.whole)
        if key := next((key for key in ("integer", "whole") if key in entry), None):
            if is_always and not _flag(path, entry, key):
                raise MistakeError((*path, key), f"{self.name} is always whole. Remove this key.")
            return _flag(path, entry, key)
        if self.parameter:
            return is_always
        return all(DIGITS.fullmatch(str(entry.get(key))) for key in ("low", "high", "step"))

    def _step(self, path: KeyPath, entry: dict[str, object]) -> float | None:
        if "step" not in entry:
            return None
        with _mistakes_at((*path, "step")):
            if (step := evaluate(entry["step"], self.smoothness)) <= 0:
                raise InputError("it must be above 0.")
        return step

    def _end(self, path: KeyPath, entry: dict[str, object], key: str, *, whole: bool) -> float:
        value = self.value((*path, key), entry[key])
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise MistakeError(path, "a range takes numbers. Put words in a list of choices.")
        if whole and value != int(value):
            raise MistakeError((*path, key), "it must be a whole number, as its range is.")
        return int(value) if whole else float(value)


def _refuse_collisions(path: KeyPath, entries: list[object], values: list[Value]) -> None:
    """Refuse choices such as 3.1 and 3.10, which a script may tell apart though they are equal."""
    first: dict[Value, object] = {}
    for entry, value in zip(entries, values, strict=True):
        if first.setdefault(value, entry) != entry:
            one, other = (shorten(str(each or "null")) for each in (first[value], entry))
            raise MistakeError(
                path,
                f"the choices {one} and {other} are the same value. Keep one, or put them in "
                "quotes if they are text.",
            )


def _without_marks(entry: object) -> object:
    if isinstance(entry, list):
        return list(map(_without_marks, entry))
    return unmarked(entry) if isinstance(entry, str) else entry


def _names(entry: object) -> tuple[str, ...]:
    names = entry if isinstance(entry, list) else [entry]
    if len(names) == 1 and isinstance(names[0], list):  # as a space is described
        names = names[0]
    if not all(isinstance(name, str) and name for name in names):
        raise InputError("give parts of the weights' names, as in [bias, norm].")
    return tuple(names)


def _flag(path: KeyPath, entry: dict[str, object], key: str) -> bool:
    value = _FLAGS.get(str(entry.get(key, False)).casefold())
    if value is None:
        raise MistakeError((*path, key), "it must be true or false.")
    return value


def _check_step(path: KeyPath, step: float, low: float, high: float, *, whole: bool) -> None:
    if whole and step % 1:
        raise MistakeError(path, "it must be a whole number, as its range is.")
    count = (high - low) / step
    if count > _MOST_STEPS:
        raise MistakeError(path, f"it gives over {_MOST_STEPS:,} values. Raise it, or remove it.")
    if not math.isclose(count, round(count), rel_tol=1e-9):
        raise MistakeError(
            path,
            f"steps of {step:.6g} from {low:.6g} do not land on {high:.6g}. Change the step, or "
            f"set high to {low + step * math.ceil(count):.12g}.",
        )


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
