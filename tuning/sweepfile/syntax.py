"""Text to YAML's nodes, with allowance for how people type and what word processors put in.

Each pattern here must take linear time, also on a megabyte of one character.
"""

import re

import yaml

from nnag.errors import shorten
from tuning.sweepfile.mistakes import KeyPath, Lines, MistakeError, check_limits

_QUOTES = "“”„‘’‚"
_IN_CURLY_QUOTES = (
    rf'[“”„‘‚]([^\n"{_QUOTES}]*+)["{_QUOTES}]'
    r"|“((?:[^\n“”]|“[^\n“”]*+”)*+)”"  # around apostrophes, or other quotes
    r"|‘((?:[^\n‘’]|’(?=\w))*+)’"
)
# They are quotes only around a whole key or value. Inside [ ] or { }, more can end one.
_CURLY = re.compile(rf"(?:{_IN_CURLY_QUOTES})(?= *+[\n\0:]| ++#)")
_CURLY_IN_BRACKETS = re.compile(rf"(?:{_IN_CURLY_QUOTES})(?= *+[\n\0:,\]}}]| ++#)")
_DOUBLE_QUOTED = re.compile(r'"([^"\n]*+)"')
_ESCAPE = r'\\(?:[0abtnvfreNLP_ "/\\]|x[0-9a-fA-F]{2}|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})'
_WITH_VALID_ESCAPES = re.compile(rf'"(?:[^"\\]|{_ESCAPE}|\\\n)*+"(?= *+[\n\0:,\]}}#])')
# Values that YAML refuses without quotes, though they can mean only themselves: , - % >50K
_END = r"(?= *+[\n\0]| ++#)"
_REST = r"(?:[^\s\0]| ++(?!#))*+"
_BARE = re.compile(rf" *+([,-]{_END}|(?:[%@`]|>(?![-+\d]{{0,2}}{_END})){_REST})")
_BARE_IN_BRACKETS = re.compile(r" *+(,(?= *+,)|\|(?= *+[\n,}]))")

_ADVICE = {
    "\\t": "Indent with spaces, not tabs.",
    "mapping values are not allowed": (
        "Check this line's indentation, and the space after the colon in the line above. If a "
        "value holds a colon, put it in single quotes."
    ),
    "escape": "In double quotes a backslash starts an escape. Use single quotes.",
    "undefined alias": "If a value starts with *, put it in single quotes.",
    "another document": "A sweep file holds one sweep. Remove the --- and what follows it.",
    "end of stream": "Close the quote that opens here.",
    "stream end": "Close the bracket that opens here.",
}
_GENERAL_ADVICE = (
    "Check the indentation, the brackets and the space after each colon. If a value starts with "
    "a sign, put it in single quotes."
)


def compose(text: str, path: KeyPath, lines: Lines, *, typed: bool) -> yaml.Node | None:
    """The nodes of a whole sweep, or of the value at `path`. `typed` says that a person wrote it.

    The line of a mistake goes into `lines`.
    """
    text = text.replace("\u00a0", " ")
    if typed:
        text = _tidied(text)
    try:
        loader = _LenientLoader(text, is_value=bool(path)) if typed else _Loader(text)
        return loader.get_single_node()
    except yaml.MarkedYAMLError as error:
        problem = shorten(str(error.problem), 100)
        mark = error.context_mark if "stream" in problem else error.problem_mark
        lines[path] = mark.line + 1 if mark else 1
        advice = next((_ADVICE[sign] for sign in _ADVICE if sign in problem), _GENERAL_ADVICE)
        raise MistakeError(path, f"this is not valid YAML ({problem}). {advice}") from None
    except yaml.reader.ReaderError as error:
        lines[path] = text.count("\n", 0, error.position) + 1
        problem = f"it holds the character {chr(error.character)!r}, which YAML does not allow."
        raise MistakeError(path, f"{problem} Remove it.") from None
    except MistakeError:
        raise
    except (ValueError, OverflowError):
        problem = f"an escape in it stands for no character. {_ADVICE['escape']}"
        raise MistakeError(path, problem) from None


def _tidied(text: str) -> str:
    """Without the tabs that YAML refuses, or a code block's fence. Each line keeps its number."""
    lines = [line.rstrip(" \t") for line in text.split("\n")]
    filled = [number for number, line in enumerate(lines) if line]
    if len(filled) > 2 and lines[filled[0]].startswith("```") and lines[filled[-1]] == "```":
        lines[filled[0]] = lines[filled[-1]] = ""
    text = "\n".join(lines)
    if not re.search(r"^\t*+ [ \t]*+[^#]", text, re.MULTILINE):  # mixed with spaces is ambiguous
        text = re.sub(r"^\t+", lambda tabs: "    " * len(tabs[0]), text, flags=re.MULTILINE)
    text = re.sub(rf"(?<=[\"'{_QUOTES}])\t(?=[\"'{_QUOTES}])", r"\\t", text)
    return re.sub(r"(?<=\S)[ ]*\t[ \t]*", " ", text)


def without_escapes(node: yaml.ScalarNode) -> str:
    """A path as it was typed. In double quotes, YAML reads "data\\train.csv" as holding a tab."""
    source = node.start_mark.buffer
    if node.style != '"' or not source:
        return node.value
    typed = source[node.start_mark.pointer : node.end_mark.pointer].partition('"')[2][:-1]
    return typed if re.search(r"\\[0abtnvfreNLP_]", typed.replace("\\\\", "")) else node.value


class _Loader(yaml.SafeLoader):
    """Stops at the limits, before a large input has cost much."""

    depth = 0
    nodes = 0

    def compose_node(self, parent: yaml.Node | None, index: int) -> yaml.Node | None:
        self.depth, self.nodes = self.depth + 1, self.nodes + 1
        check_limits(self.depth, self.nodes)
        node = super().compose_node(parent, index)
        self.depth -= 1
        return node

    def fetch_flow_collection_start(self, token_class: type) -> None:
        check_limits(self.flow_level)  # the scanner runs ahead, at a cost quadratic in depth
        super().fetch_flow_collection_start(token_class)


class _LenientLoader(_Loader):
    """Also reads curly quotes, backslashes that are no escapes, and signs without quotes."""

    def __init__(self, text: str, *, is_value: bool) -> None:
        super().__init__(text)
        if is_value:
            self._take(_BARE)

    def fetch_value(self) -> None:
        super().fetch_value()
        self._take(_BARE_IN_BRACKETS if self.flow_level else _BARE)

    def fetch_plain(self) -> None:
        if not self._take(_CURLY_IN_BRACKETS if self.flow_level else _CURLY):
            super().fetch_plain()

    def fetch_double(self) -> None:
        quoted = _DOUBLE_QUOTED.match(self.buffer, self.pointer)
        has_backslash = quoted and "\\" in quoted[1]
        if not has_backslash or _WITH_VALID_ESCAPES.match(self.buffer, self.pointer):
            super().fetch_double()
        else:
            self._take(_DOUBLE_QUOTED)

    def _take(self, pattern: re.Pattern[str]) -> bool:
        """If the pattern comes next, its group is the next scalar, just as it stands."""
        found = pattern.match(self.buffer, self.pointer)
        if not found:
            return False
        self.save_possible_simple_key()
        self.allow_simple_key = False
        start = self.get_mark()
        self.forward(found.end() - found.start())
        value = found[found.lastindex or 0]
        self.tokens.append(yaml.ScalarToken(value, False, start, self.get_mark(), "'"))
        return True
