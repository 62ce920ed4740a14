"""Parse the value of a Hydra override, such as `tag(log, interval(0.001, 1))` or `16,32`."""

import re
from dataclasses import dataclass, field, replace

from nnag.errors import shorten
from tuning.sweepfile.mistakes import KeyPath, MistakeError, check_limits
from tuning.sweepfile.peers.reading import Keys, checked_number

_TOKEN = re.compile(r"""\\.|"(?:\\.|[^"\\])*+"|'(?:\\.|[^'\\])*+'|.""", re.DOTALL)
_CALL = re.compile(r"(\w++)\s*+\((.*)\)", re.DOTALL)
_NAMED = re.compile(r"(\w++)\s*+=(.*)", re.DOTALL)
_WHOLE = re.compile(r"[-+]?(0|[1-9](_?\d){0,100})")
_FLOAT = re.compile(r"[-+]?(?!0\d)(\d(_?\d)*+(\.(\d(_?\d)*+)?)?|\.\d(_?\d)*+)([eE][-+]?\d++)?")
_NEEDLESS_QUOTES = re.compile(r"(['\"])(?!(true|false|null|inf|nan)\1)([a-z_][\w-]*+)\1", re.I)

Element = bool | int | float | str  # text is as Hydra must get it, with any quotes and brackets


@dataclass(frozen=True)
class Sweep:
    """The values that an override stands for. A fixed value is a choice of one."""

    function: str  # choice, range, interval or glob
    values: list[Element] = field(default_factory=list)  # the choices, or the ends and the step
    log: bool = False
    shuffled: bool = False


def parse(path: KeyPath, text: str) -> Sweep:
    """Return what the text after an override's = stands for."""
    return _as_sweep(path, [_element(path, part, 1) for part in _split(path, text)])


def _split(path: KeyPath, text: str) -> list[str]:
    """Split at the commas that are outside all quotes and brackets."""
    parts: list[list[str]] = [[]]
    depth = 0
    for token in _TOKEN.findall(text):
        depth += (token in "([{") - (token in ")]}")
        if depth < 0 or token in "'\"":
            depth = -1
            break
        if token == "," and depth == 0:
            parts.append([])
        else:
            parts[-1].append(token)
    texts = ["".join(part).strip() for part in parts]
    if depth or (len(texts) > 1 and not all(texts)):
        raise _unreadable(path, text)
    return texts


def _element(path: KeyPath, text: str, depth: int) -> Element | Sweep:
    check_limits(depth)
    if call := _CALL.fullmatch(text):
        given, named = [], {}
        for part in _split(path, call[2]):
            if keyword := _NAMED.fullmatch(part):
                named[keyword[1]] = _element(path, keyword[2].strip(), depth + 1)
            elif part:
                given.append(_element(path, part, depth + 1))
        return _called(path, call[1], given, Keys(named, path))
    if _WHOLE.fullmatch(text):
        return int(text)
    if _FLOAT.fullmatch(text):
        return float(text)
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    if quoted := _NEEDLESS_QUOTES.fullmatch(text):
        return quoted[3]
    if re.match(r"[^'\"\[{\\]*\(", text):  # a call with more after it
        raise _unreadable(path, text)
    return text


def _called(path: KeyPath, function: str, given: list[Element | Sweep], named: Keys) -> Sweep:
    if function == "glob":
        return Sweep("glob")
    if function in ("range", "interval"):
        return _range(path, function, given, named)
    given += [named.take(key) for key in ("sweep", "value") if key in named.rest]
    named.take("reverse")  # of `sort`, and no search keeps the order
    if named.rest or not given:
        raise MistakeError(path, f"{function}() cannot take these arguments. Correct them.")
    if function == "tag":
        sweep = _as_sweep(path, given[-1:])
        return replace(sweep, log="log" in given[:-1])
    sweep = _as_sweep(path, given)
    if function in ("choice", "sort", "shuffle"):
        return replace(sweep, shuffled=sweep.shuffled or function == "shuffle")
    if function not in ("int", "float"):
        raise MistakeError(path, f"nnag cannot work out {shorten(function)}(). List its values.")
    cast = int if function == "int" else float
    values: list[Element] = [cast(checked_number(each, path)) for each in sweep.values]
    return replace(sweep, values=values, shuffled=False)


def _range(path: KeyPath, function: str, given: list[Element | Sweep], named: Keys) -> Sweep:
    names = ["start", "stop", "step"] if function == "range" else ["start", "end"]
    if len(given) > len(names) or not named.rest.keys() <= set(names[len(given) :]):
        raise MistakeError(path, f"{function}() takes {', '.join(names)}. Correct its arguments.")
    named.rest |= zip(names, given, strict=False)
    if function == "interval":
        return Sweep(function, [float(named.number(name)) for name in names])
    if "stop" not in named.rest:  # as in range(5)
        named.rest |= {"stop": named.take("start"), "start": 0}
    return Sweep(function, [named.number("start"), named.number("stop"), named.number("step", 1)])


def _as_sweep(path: KeyPath, elements: list[Element | Sweep]) -> Sweep:
    if len(elements) == 1 and isinstance(elements[0], Sweep):
        return elements[0]
    values: list[Element] = []
    for each in elements:
        if isinstance(each, Sweep) and (each.function != "choice" or len(each.values) > 1):
            raise MistakeError(path, "one sweep lies inside another. List the values.")
        values += each.values if isinstance(each, Sweep) else [each]
    return Sweep("choice", values)


def _unreadable(path: KeyPath, text: str) -> MistakeError:
    problem = f"{shorten(text)!r} is not in Hydra's grammar. Check its brackets, quotes and commas."
    return MistakeError(path, problem)
