"""Numbers in a sweep file, which may be arithmetic in L. Nothing is ever executed."""

import ast
import math
import operator
import re
import warnings
from collections.abc import Callable
from functools import lru_cache

from nnag.errors import InputError, shorten

LONGEST = 200
_OPERATORS: dict[type, Callable[..., float]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: math.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_FUNCTIONS: dict[str, Callable[[float], float]] = {
    "sqrt": math.sqrt,
    "log": math.log,
    "exp": math.exp,
}
_SYMBOLS = str.maketrans({"−": "-", "×": "*", "·": "*", "^": "**", "√": "sqrt", "\u00a0": " "})
_PLAIN = re.compile(r"[0-9]+(\.[0-9]+)?")
_RULE = "Use numbers, L, + - * / ^, brackets, sqrt, log and exp."


class NeedsSmoothnessError(InputError):
    """The expression is well formed, but L is not known here."""


def evaluate(value: object, smoothness: float | None = None) -> float:
    """The finite number that a value stands for. Anything else raises InputError."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        found = "nothing" if value is None else shorten(repr(value))
        raise InputError(f"a number belongs here, but there is {found}.")
    text = str(value).strip()
    if len(text) > LONGEST:
        raise InputError(f"{shorten(text)!r} is longer than the limit of {LONGEST} characters.")
    result = _result(text, smoothness)
    if result is None:
        raise NeedsSmoothnessError("L can be used only in a method's parameters.")
    if not math.isfinite(result):
        raise InputError(f"{shorten(text)!r} has no finite value.")
    return result


@lru_cache(maxsize=1024)
def _result(text: str, smoothness: float | None) -> float | None:
    """None if it needs an L that is not given. Kept, since methods share their default spaces."""
    if _PLAIN.fullmatch(text):
        return float(text)
    shown = repr(shorten(text))
    if re.fullmatch(r"[-+]?\.?(nan|inf|infinity)", text, re.IGNORECASE):
        raise InputError(f"{shown} is not a finite number.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # Python's hints on odd literals
            tree = ast.parse(_as_python(text), mode="eval").body
    except InputError:
        raise
    except (SyntaxError, ValueError, MemoryError, RecursionError):
        raise InputError(f"{shown} is not a number or arithmetic. {_RULE}") from None
    _check_form(tree, shown)
    try:
        return _value(tree, smoothness)
    except NeedsSmoothnessError:
        return None
    except (ArithmeticError, ValueError):
        return math.nan


def _as_python(text: str) -> str:
    if re.search(r"(?<![\d.])[1-9]\d{0,2}(,\d{3})+(?!\d)", text):
        raise InputError(
            f"in {shorten(text)!r} the comma could mark decimals or thousands. "
            "Write a decimal point, or leave the comma out."
        )
    if "#" in text:
        raise SyntaxError
    text = re.sub(r"(?<=\d),(?=\d)", ".", re.sub(r"√\s*([\w.]+)", r"sqrt(\1)", text))
    return re.sub(r"(?<![\w.])0+(?=\d)", "", text.translate(_SYMBOLS)).lower()


def _check_form(node: ast.expr, shown: str) -> None:
    match node:
        case ast.Constant(value) if type(value) in (int, float):
            pass
        case ast.Name("l"):
            pass
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            _check_form(left, shown)
            _check_form(right, shown)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            _check_form(operand, shown)
        case ast.Call(ast.Name(name), [operand], []) if name in _FUNCTIONS:
            _check_form(operand, shown)
        case _:
            raise InputError(f"{shown} is not a number or arithmetic. {_RULE}")


def _value(node: ast.expr, smoothness: float | None) -> float:
    """Of a tree that has passed `_check_form`."""
    match node:
        case ast.BinOp(left, op, right):
            return _OPERATORS[type(op)](_value(left, smoothness), _value(right, smoothness))
        case ast.UnaryOp(op, operand):
            return _OPERATORS[type(op)](_value(operand, smoothness))
        case ast.Call(ast.Name(name), [operand]):
            return _FUNCTIONS[name](_value(operand, smoothness))
        case ast.Constant(int() | float() as number):
            return float(number)
    if smoothness is None:
        raise NeedsSmoothnessError
    return smoothness
