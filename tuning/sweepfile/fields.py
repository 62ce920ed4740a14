"""The types of a sweep file's values, and the base class of its mappings."""

import re
from typing import Annotated, Literal

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    WithJsonSchema,
    model_validator,
)

from nnag.errors import InputError, shorten
from tuning.sweepfile.expressions import evaluate

_SECONDS = {"": 1, "s": 1, "m": 60, "min": 60, "h": 3600, "d": 86400}


def read_whole(value: object) -> int:
    """Read a whole number, which may be written as an expression."""
    number = evaluate(value)
    if number != int(number) or re.fullmatch(r"[1-9]\d{0,2}\.000", str(value)):
        raise InputError(f"{value} is not a whole number. Write it with digits alone.")
    return int(number)


def _whole_or_fraction(value: object) -> float:
    number = evaluate(value)
    return read_whole(value) if number == int(number) else number


def _lower(value: object) -> object:
    return value.casefold() if isinstance(value, str) else value


def _british(value: object) -> object:
    word = _lower(value)
    spellings = {
        "minimize": "minimise",
        "min": "minimise",
        "maximize": "maximise",
        "max": "maximise",
    }
    return spellings.get(word, word) if isinstance(word, str) else word


def sign_among(spellings: dict[str, tuple[str, ...]]) -> BeforeValidator:
    """Make a validator that reads any spelling of a sign as that sign."""
    signs = {each: sign for sign, others in spellings.items() for each in (sign, *others)}

    def read(value: object) -> object:
        return signs.get(value.casefold(), value) if isinstance(value, str) else value

    return BeforeValidator(read, json_schema_input_type=Literal[tuple(signs)] | None)


def listed(value: object) -> object:
    """Take a lone value as a list of one."""
    return value if isinstance(value, list) else [value]


def _duration(value: object) -> float:
    text = str(value).casefold()
    unit = max(filter(text.endswith, _SECONDS), key=len)
    try:
        return evaluate(text.removesuffix(unit)) * _SECONDS[unit]
    except InputError:
        raise InputError("write a time like 90s, 30m, 2h or 1d.") from None


def number_or(*words: str, zero: bool = False) -> BeforeValidator:
    """Make a validator for one of these words or a positive number, or with `zero` also 0."""

    def read(value: object) -> float | str:
        if isinstance(value, str) and value.casefold() in words:
            return value.casefold()
        try:
            number = evaluate(value)
        except InputError:
            number = -1
        if not (1e-100 < number < 1e100 or (zero and number == 0)):
            least = "of 0 or more" if zero else "above 0"
            raise InputError(
                f"it is {shorten(repr(value))}, but must be {' or '.join(words)}, or a number "
                f"{least}."
            )
        return number

    return BeforeValidator(read, json_schema_input_type=Literal[words] | float | str)


_NUMBER_SCHEMA = {"type": ["number", "string"]}
_RANGE_SCHEMA: dict[str, object] = {
    "type": "object",
    "properties": dict.fromkeys(("low", "high", "step"), _NUMBER_SCHEMA)
    | {key: {"type": "boolean"} for key in ("log", "integer", "widen")}
    | {"points": {"type": "integer"}},
    "required": ["low", "high"],
    "additionalProperties": False,
}
DIMENSION_FORMS: list[dict[str, object]] = [
    {**_NUMBER_SCHEMA},
    {"type": "array", "items": _NUMBER_SCHEMA},
    _RANGE_SCHEMA,
]
NAMES_SCHEMA = {"type": ["array", "string"], "items": {"type": "string"}}
# A value, a list of choices or a range. `entries.py` reads it, for each method.
Dimension = Annotated[object, WithJsonSchema({"anyOf": DIMENSION_FORMS})]
Number = Annotated[float, BeforeValidator(evaluate), WithJsonSchema(_NUMBER_SCHEMA)]
Whole = Annotated[int, BeforeValidator(read_whole), WithJsonSchema({"type": ["integer", "string"]})]
Amount = Annotated[int | float, BeforeValidator(_whole_or_fraction), WithJsonSchema(_NUMBER_SCHEMA)]
Duration = Annotated[float, BeforeValidator(_duration), WithJsonSchema(_NUMBER_SCHEMA)]
Column = Annotated[str, WithJsonSchema({"type": ["string", "integer"]})]
Class = Annotated[str, WithJsonSchema({"type": ["string", "number", "boolean"]})]
Lowered = BeforeValidator(_lower)
Direction = Annotated[Literal["minimise", "maximise"], BeforeValidator(_british)]
Text = Annotated[str, WithJsonSchema({"type": ["string", "number", "boolean"]})]
Paths = Annotated[list[str], BeforeValidator(listed), WithJsonSchema(NAMES_SCHEMA)]


class Section(BaseModel):
    """A mapping in the sweep file. It refuses unknown keys, and an empty key takes its default."""

    model_config = ConfigDict(extra="forbid", frozen=True, use_attribute_docstrings=True)

    @model_validator(mode="before")
    @classmethod
    def _empty_keys_take_defaults(cls, content: object) -> object:
        if not isinstance(content, dict):
            return content
        return {k: v for k, v in content.items() if v is not None or k not in cls.model_fields}
