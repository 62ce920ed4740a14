"""Read numbers as programs print them: in JSON that has a plain `nan`, and by a user's pattern."""

import math
import re
from typing import NamedTuple

_NOT_FINITE = r"(?<![a-z])(?:nan|inf(?:inity)?)\b"
_STRING_OR_NOT_FINITE = re.compile(rf'"(?:[^"\\]|\\.)*+"?|(?P<word>[-+]?{_NOT_FINITE})', re.I)
_NUMBER = re.compile(
    rf"(?:(?<![\w.])[-+])?(?:(?:\d++\.?\d*+|(?<![\w.])\.\d++)(?:e[-+]?\d++)?|{_NOT_FINITE})", re.I
)
_PLAIN = re.compile(r"[\d.]+")


class Found(NamedTuple):
    """What a pattern finds in a line."""

    text: str
    is_missed: bool = False  # the pattern's group has only a part of this number, or none of it


def as_json(text: str) -> str:
    """Respell `nan`, `-inf` and the like outside strings, as Python's JSON reader has them."""

    def respelled(found: re.Match[str]) -> str:
        if not found["word"]:
            return found[0]
        number = float(found["word"])
        return "NaN" if math.isnan(number) else "Infinity" if number > 0 else "-Infinity"

    return _STRING_OR_NOT_FINITE.sub(respelled, text)


def search(pattern: re.Pattern[str], line: str) -> Found | None:
    """Find a pattern's number in a line, also where the pattern does not allow for its form."""
    if (found := pattern.search(line)) and found[1] is not None:
        whole = _number_at(found.span(1), line)
        return Found(whole, is_missed=True) if _is_cut(found[1], whole) else Found(found[1])
    # It may match once each sign, exponent and `nan` has given way to plain digits.
    plain = _NUMBER.sub(_as_plain, line)
    if plain == line or not (found := pattern.search(plain)) or found[1] is None:
        return None
    if whole := _number_at(found.span(1), line):
        is_finite = math.isfinite(float(whole))
        return Found(whole, is_missed=is_finite and not _PLAIN.fullmatch(whole))
    return None


def _as_plain(number: re.Match[str]) -> str:
    """Return digits of the same length, so that each place in the line stays as it was."""
    text = number[0]
    return text if _PLAIN.fullmatch(text) else "1.".ljust(len(text), "0")


def _number_at(span: tuple[int, int], line: str) -> str:
    """Return the first number that overlaps a part of a line, or nothing."""
    start, end = span
    numbers = _NUMBER.finditer(line)
    return next((each[0] for each in numbers if each.start() < end and each.end() > start), "")


def _is_cut(group: str, whole: str) -> bool:
    try:
        return len(group) < len(whole) and str(float(group)) != str(float(whole))
    except ValueError:  # no number at all, which the reader refuses
        return False
