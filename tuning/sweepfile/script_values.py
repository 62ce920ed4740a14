"""Tell whether a value of a script's parameter is a number, a flag or text.

A sweep's tree holds every value as text. So one that was typed in quotes gets a mark, where it
would otherwise be read as something else.
"""

import math
import re

from nnag.methods.parameters import Value

DIGITS = re.compile(r"[-+]?\d{1,18}")
DECIMAL = re.compile(r"[-+]?(?!0\d)(\d+\.?\d*|\.\d+)(e[-+]?\d+)?", re.IGNORECASE)
_MARK = "!!str "


def script_value(text: str) -> Value:
    """Read a value: a plain number, true, false, None, or else text."""
    if text == "None":
        return None
    if text.casefold() in ("true", "false"):
        return text.casefold() == "true"
    if not DECIMAL.fullmatch(text):
        return unmarked(text)
    if DIGITS.fullmatch(text):
        return int(text)
    is_too_long = text.lstrip("+-").isdigit() or not math.isfinite(float(text))  # as in a hash
    return text if is_too_long else float(text)


def marked_as_text(text: str) -> str:
    """Return what `script_value` reads as this text."""
    return text if isinstance(script_value(text), str) else _MARK + text


def unmarked(text: str) -> str:
    """Return a value as it was typed."""
    return text.removeprefix(_MARK)
