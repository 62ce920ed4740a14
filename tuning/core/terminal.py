"""Text as a terminal may be given it: nothing in it can move the cursor, recolour or reorder."""

import re

# Control characters, the marks that set the direction of writing, and line separators.
_ACTIVE = r"\x00-\x08\x0b-\x1f\x7f-\x9f\u061c\u200e\u200f\u2028-\u202e\u2066-\u2069\ud800-\udfff"
_IN_A_TEXT, _IN_A_LINE = re.compile(f"[{_ACTIVE}]"), re.compile(f"[\t\n{_ACTIVE}]")


def visible(text: str) -> str:
    """With each such character written as Python would, as in \\x1b. Lines and tabs are kept."""
    return _IN_A_TEXT.sub(_escaped, text)


def visible_line(text: str) -> str:
    """The same for a cell or a line of a result, which a line break or a tab would break up."""
    return _IN_A_LINE.sub(_escaped, text)


def message(kind: str, text: object) -> str:
    """An error or a warning. Its later lines are indented, so that none passes for another one."""
    return f"{kind}: " + visible(str(text)).replace("\n", "\n  ")


def _escaped(found: re.Match[str]) -> str:
    return found[0].encode("unicode_escape").decode()
