"""Convert one parameter of a W&B sweep: its values, or the distribution that they come from."""

import math
from decimal import Decimal

from tuning.sweepfile.mistakes import MistakeError
from tuning.sweepfile.peers.draft import Draft
from tuning.sweepfile.peers.ranges import exact, interval, size_of, span_of, steps, steps_between
from tuning.sweepfile.peers.reading import Keys
from tuning.sweepfile.space import Dimension

_ROUNDABLE = ("uniform", "log_uniform", "log_uniform_values", "normal", "log_normal", "beta")
_LISTS = ("categorical", "categorical_w_probabilities")
_DISTRIBUTIONS = [
    "constant",
    *_LISTS,
    "int_uniform",
    *_ROUNDABLE,
    *(f"q_{name}" for name in _ROUNDABLE),
    "inv_log_uniform",
    "inv_log_uniform_values",
]
_DEVIATIONS = 3  # on each side of a normal distribution's mean
_FEW_VALUES = 64  # among which a search finds the small ones without a log scale


def dimension_of(draft: Draft, keys: Keys, *, is_grid: bool) -> Dimension:
    """Return the choices or the range for a parameter, and note where they differ from W&B's."""
    name = keys.word("distribution", _DISTRIBUTIONS, _implied_distribution(keys))
    if name == "constant":
        if "value" not in keys.rest:
            raise keys.mistake("value", "this key is required. Add it.")
        return draft.choices(keys.path, [keys.take("value")])
    if name in _LISTS:
        return draft.choices(keys.path, _likely_values(draft, keys))

    low, high = _ends(draft, keys, name.removeprefix("q_"))
    log = "log" in name
    unrounded = interval(keys.path, low, high, log=log, whole=name == "int_uniform")
    if not name.startswith("q_"):
        return unrounded
    if (q := keys.number("q", 1)) <= 0:
        raise keys.mistake("q", "it must be above 0.")
    if is_grid and name == "q_uniform":
        grid = steps(keys.path, low, q, math.ceil(steps_between(keys.path, low, high, q)))
        draft.note(keys.path, f"W&B's grid stops short of max, so this goes {span_of(grid)}.")
        return grid
    return _rounded(draft, keys, low, high, q, log=log)


def _implied_distribution(keys: Keys) -> str:
    if "values" in keys.rest:
        return "categorical"
    if "value" in keys.rest:
        return "constant"
    if not keys.rest.keys() & {"min", "max", "distribution"}:
        raise MistakeError(keys.path, "it has no value, values, or min and max. Give one of these.")
    are_whole = all(isinstance(keys.rest.get(end), int) for end in ("min", "max"))
    return "int_uniform" if are_whole else "uniform"


def _likely_values(draft: Draft, keys: Keys) -> list[object]:
    values = keys.items("values")
    if "probabilities" not in keys.rest:
        return values
    chances = keys.items("probabilities")
    if len(chances) != len(values) or not any(chances):
        raise keys.mistake("probabilities", "give one for each value, with a sum of 1.")
    if any(chance != chances[0] for chance in chances):
        draft.note(
            (*keys.path, "probabilities"),
            "Not carried over. Each value is now as likely as the others, and any with a "
            "probability of 0 is left out.",
        )
    return [value for value, chance in zip(values, chances, strict=True) if chance]


def _ends(draft: Draft, keys: Keys, name: str) -> tuple[float, float]:
    """Return the least and the greatest value of a distribution, before any rounding."""
    if name == "beta":
        if (keys.number("a", 1), keys.number("b", 1)) != (1, 1):
            draft.note(keys.path, "nnag has no beta distribution. It searches 0 to 1 evenly.")
        return 0.0, 1.0
    is_normal = name in ("normal", "log_normal")
    if is_normal:
        mean, reach = exact(keys.number("mu", 0)), _DEVIATIONS * exact(keys.number("sigma", 1))
        low, high = float(mean - reach), float(mean + reach)
    else:
        low, high = keys.number("min"), keys.number("max")
    if name == "inv_log_uniform":
        low, high = -high, -low
    has_exponents = name in ("log_uniform", "inv_log_uniform", "log_normal")
    if has_exponents:
        try:
            low, high = math.exp(low), math.exp(high)
        except OverflowError:
            problem = (
                f"{name} takes exponents of e, and these are too large. Give their logarithms."
            )
            raise MistakeError(keys.path, problem) from None
    span = f"from {low:.6g} to {high:.6g}"
    if is_normal:
        draft.note(
            keys.path,
            f"nnag has no {name} distribution. It searches {_DEVIATIONS} sigma on each side of mu "
            f"evenly, {span}.",
        )
    elif has_exponents:
        draft.note(keys.path, f"{name} takes exponents of e, so the values go {span}.")
    return low, high


def _rounded(
    draft: Draft, keys: Keys, low: float, high: float, q: float, *, log: bool
) -> Dimension:
    """Return the multiples of q to which W&B rounds the numbers from low to high."""
    half = Decimal("0.5")
    first = math.floor(exact(low) / exact(q) + half)
    last = max(math.ceil(exact(high) / exact(q) - half), first)
    multiples = steps(keys.path, type(q)(first * exact(q)), q, last - first + 1)
    if log and q == 1 and first > 0:
        multiples, log = interval(keys.path, first, last, log=True, whole=True), False
    if not log:
        draft.note(
            keys.path,
            f"It takes the multiples of {q:g} {span_of(multiples)}. W&B's rounding may give the "
            "two ends other chances than nnag does.",
        )
        return multiples
    both = "nnag cannot take steps on a log scale, so"
    if (size_of(multiples) or 0) <= _FEW_VALUES:
        draft.note(keys.path, f"{both} it searches the multiples of {q:g} evenly.")
        return multiples
    draft.note(keys.path, f"{both} the values are no longer multiples of {q:g}.")
    if isinstance(q, int):
        return interval(keys.path, max(round(low), 1), round(high), log=True, whole=True)
    return interval(keys.path, low, high, log=True)
