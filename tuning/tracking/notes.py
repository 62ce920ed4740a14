"""Text for a run's description, which MLflow reads as GitHub's Markdown."""

import re
from collections.abc import Iterable

_MARKUP = re.compile(
    r"""
    [\\`*_\[\]<>|&#~$@\t\n\r]
    | :(?=\S)                       # an emoji's name, or an address
    | (?<=www)\. | \.(?=\.)         # an address, or an ellipsis
    | ^[-+= ] | ^\d(?=\d*[.)](?:\s|$))  # a list, a rule or a block of code
    """,
    re.VERBOSE | re.IGNORECASE,
)


def markdown_text(text: str, room: int | None = None) -> str:
    """Text that Markdown shows as it is, cut short if it would take over `room` characters."""
    escaped = _MARKUP.sub(_escape, text)
    if room is None or len(escaped) <= room:
        return escaped
    return re.sub(r"(&#?\d*|\\)$", "", escaped[: room - 1]) + "…"


def _escape(match: re.Match[str]) -> str:
    """A backslash is easier to read in an editor, but only a number works for every mark."""
    return f"\\{match[0]}" if match[0] in "*_~" else f"&#{ord(match[0])};"


def markdown_message(message: str, quoted: Iterable[str]) -> str:
    """One of nnag's messages, with what it has in backticks as code. See `split_code`."""
    return "".join(
        f"`{part}`" if is_code else markdown_text(part)
        for part, is_code in split_code(message, quoted)
    )


def split_code(message: str, quoted: Iterable[str]) -> list[tuple[str, bool]]:
    """The parts of a message, and whether each stood in backticks.

    `quoted` are the user's texts that it may hold. Their backticks are only text.
    """
    masked = message
    for text in sorted((each for each in quoted if "`" in each), key=len, reverse=True):
        masked = masked.replace(text, "\n" * len(text))
    parts, done = [], 0
    for match in re.finditer(r"`([^`\n]+)`", masked):
        parts += [(message[done : match.start()], False), (match[1], True)]
        done = match.end()
    return [*parts, (message[done:], False)]
