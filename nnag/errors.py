"""The library's errors, and help with wording the one for bad input."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """Something the user gave cannot be used. The message names the cause and the fix."""


class RankLostError(Exception):
    """Another process of the same trial has gone, which is no fault of this one."""


def suggest(name: str, valid: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or else all of them."""
    names = list(valid)
    nearest = get_close_matches(name.lower(), names, n=1, cutoff=0.5)
    listing = f"Choose from: {', '.join(names[:20])}{', …' if len(names) > 20 else '.'}"
    return f"Did you mean {nearest[0]!r}? {listing}" if nearest else listing


def shorten(text: str, limit: int = 60) -> str:
    """The user's text, cut to a length that a message can quote."""
    return text if len(text) <= limit else text[: limit - 1] + "…"


def counted(number: int, noun: str) -> str:
    """A number with its noun: 1 trial, 2,000 trials."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def listed(names: Iterable[str], most: int = 20) -> str:
    """The first names, with commas between, and how many more there are."""
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(shorten, names[:most])) + more
