"""The placeholders in a script's command line, and how values are written in their place."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from nnag.methods.parameters import Value

# What MLflow takes as a parameter's name. Digits alone are left to regular expressions, as in {3}.
NAME = re.compile(r"(?!\d+(?![\w./-]))[\w-]++(?:[./][\w-]++)*+")
# These need no parameter. One of the same name takes their place.
SEED, CHECKPOINT_DIR, DATA = "seed", "checkpoint_dir", "data"
_PLACEHOLDER = re.compile(
    rf"\{{(?P<literal>\{{{NAME.pattern}\}})\}}|\{{(?P<name>{NAME.pattern})(?:\?(?P<flag>[^{{}}]+))?\}}"
)

Spellings = Mapping[str, str]  # the text in the sweep file, by the `repr` of its value


class Placeholder(NamedTuple):
    """`{name}`, or `{name?flag}`, which gives the flag if the value is true, and else nothing."""

    name: str
    flag: str | None


def placeholders_in(template: str) -> list[Placeholder]:
    """List them. `{{name}}` is the text `{name}`, and any other brace is just a brace."""
    found = _PLACEHOLDER.finditer(template)
    return [Placeholder(each["name"], each["flag"]) for each in found if each["name"]]


class Filler:
    """Writes one trial's values into templates. A choice is written just as the file has it."""

    def __init__(self, values: Mapping[str, Value], spellings: Mapping[str, Spellings]) -> None:
        self._values = values
        self._spellings = spellings

    def arguments(self, template: str) -> list[str]:
        """Fill in an argument. One that is all a placeholder may give none, or several."""
        whole = _PLACEHOLDER.fullmatch(template)
        if whole and (name := whole["name"]):
            value = self._values[name]
            if whole["flag"] and not value:
                return []
            if isinstance(value, tuple):
                return [self._written(name, item) for item in value]
        return [self.text(template)]

    def text(self, template: str) -> str:
        """Fill in a text. What is put in is not searched for placeholders again."""
        return _PLACEHOLDER.sub(self._replacement, template)

    def _replacement(self, found: re.Match[str]) -> str:
        if found["literal"]:
            return found["literal"]
        value = self._values[found["name"]]
        if found["flag"]:
            return found["flag"] if value else ""
        return self._written(found["name"], value)

    def _written(self, name: str, value: Value) -> str:
        if isinstance(value, tuple):
            return f"[{','.join(self._written(name, item) for item in value)}]"
        usual = "null" if value is None else str(value)  # which has all the digits of a float
        return self._spellings.get(name, {}).get(repr(value), usual)
