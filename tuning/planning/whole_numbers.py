"""An argument of the user's code that is annotated `int` gets whole numbers."""

import inspect
import re
from dataclasses import replace

from nnag.errors import InputError
from nnag.methods.parameters import Value
from tuning.sweepfile.loading import SweepFile
from tuning.sweepfile.space import Dimension, Range, SearchSpace

# As text, since an annotation may be a string, or name what is imported only for type checkers.
_INT = re.compile(r"int|int \| None|None \| int|(typing\.)?Optional\[int\]")


def with_whole_numbers(
    sweep: SweepFile,
    space: SearchSpace,
    signature: inspect.Signature,
    warnings: list[str],
    prefix: str = "",
) -> SearchSpace:
    """Return the space with such arguments made whole, unless a range says `integer: false`.

    The space has each argument with `prefix` before its name.
    """
    fixed = dict(space.fixed)
    searched = dict(space.searched)
    for argument in signature.parameters.values():
        name = prefix + argument.name
        path, entry = sweep.entry_of(space.label, name)
        is_settled = isinstance(entry, dict) and not {"integer", "whole"}.isdisjoint(entry)
        if is_settled or space.known_parameter(name):
            continue
        if _is_annotated_int(argument):
            if name in fixed:
                fixed[name] = _whole_if_it_can_be(fixed[name])
            elif name in searched:
                with sweep.mistakes_at(*path):
                    searched[name] = _whole(searched[name])
        elif isinstance(span := searched.get(name), Range) and _looks_whole(argument, span):
            warnings.append(
                f"{space.label}'s `{name}` gets numbers with fractions, though its default is the "
                f"whole number {argument.default}. Give its range `integer: true` or "
                "`integer: false`."
            )
    return replace(space, fixed=fixed, searched=searched)


def _is_annotated_int(argument: inspect.Parameter) -> bool:
    return argument.annotation is int or bool(_INT.fullmatch(str(argument.annotation)))


def _looks_whole(argument: inspect.Parameter, span: Range) -> bool:
    """Guess from its default. 0 or 1 is often a real number that was typed without its point."""
    has_whole_default = type(argument.default) is int and abs(argument.default) > 1
    is_unannotated = argument.annotation is argument.empty
    return has_whole_default and is_unannotated and not span.whole and _has_whole_ends(span)


def _has_whole_ends(span: Range) -> bool:
    return not (span.low % 1 or span.high % 1 or (span.step or 0) % 1)


def _whole(dimension: Dimension) -> Dimension:
    if not isinstance(dimension, Range):
        return tuple(map(_whole_if_it_can_be, dimension))
    if not _has_whole_ends(dimension):
        raise InputError(
            "the argument is annotated `int`, so its range needs whole numbers. Round them, or "
            "add `integer: false`."
        )
    step = int(dimension.step) if dimension.step else None
    low, high = int(dimension.low), int(dimension.high)
    return replace(dimension, low=low, high=high, step=step, whole=True)


def _whole_if_it_can_be(value: Value) -> Value:
    """Arithmetic such as 1e3 gives a real number."""
    return int(value) if isinstance(value, float) and value.is_integer() else value
