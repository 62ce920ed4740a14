"""Make our ranges from the ends and steps that another tool gives."""

from decimal import Decimal

from tuning.sweepfile.mistakes import KeyPath, MistakeError
from tuning.sweepfile.space import Dimension, Range


def interval(
    path: KeyPath, low: float, high: float, *, log: bool = False, whole: bool = False
) -> Dimension:
    """Return the numbers from low to high, both included."""
    if low > high:
        raise MistakeError(path, f"its start ({low:g}) is above its end ({high:g}). Swap them.")
    if log and low <= 0:
        raise MistakeError(path, "a range on a log scale must start above 0. Raise its start.")
    if whole and (low % 1 or high % 1):
        raise MistakeError(path, "a range of whole numbers needs whole ends. Round them.")
    kind = int if whole else float
    return (kind(low),) if low == high else Range(kind(low), kind(high), log, whole)


def steps(path: KeyPath, first: float, step: float, count: int) -> Dimension:
    """Return so many equally spaced numbers, which are whole if `first` and `step` are `int`s."""
    if count < 1:
        raise MistakeError(path, "this range holds no value. Check its ends and its step.")
    whole = isinstance(first, int) and isinstance(step, int)
    kind = int if whole else float
    ends = sorted([kind(first), kind(exact(first) + (count - 1) * exact(step))])
    if count == 1:
        return (ends[0],)
    return Range(ends[0], ends[1], whole=whole, step=None if whole and step == 1 else abs(step))


def steps_between(path: KeyPath, start: float, end: float, step: float) -> Decimal:
    """Return how many steps lead from start to end, which need not be a whole number."""
    if step == 0:
        raise MistakeError(path, "its step is 0. Raise it.")
    return (exact(end) - exact(start)) / exact(step)


def exact(number: float) -> Decimal:
    """Return a number as it was typed, so that three steps of 0.1 give 0.3."""
    return Decimal(repr(number))


def size_of(dimension: Dimension) -> int | None:
    """Count its values. A range that has every number gives None."""
    if not isinstance(dimension, Range):
        return len(dimension)
    if not dimension.spacing:
        return None
    return round((dimension.high - dimension.low) / dimension.spacing) + 1


def span_of(dimension: Dimension) -> str:
    """Say where a range lies."""
    if isinstance(dimension, Range):
        return f"from {dimension.low:g} to {dimension.high:g}"
    return f"only {dimension[0]}"
