"""A Numba type for eight float64 values in SIMD registers.

LLVM's loop vectoriser needs long loops and run-time alias checks. Explicit vectors are quick
with as few as eight trials, which keeps packs small enough for an adaptive search. The only
fast-math flag is `contract` (fused multiply-add), so infinities and NaN stay visible.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import njit, types
from numba.extending import intrinsic, models, overload, register_model

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _vectors(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments as vectors, with a plain number repeated in every lane."""
    vectors = []
    for value, kind in zip(arguments, signature.args, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
        vectors.append(value)
    return vectors


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row], source_etype=_VECTOR)


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """Values row·WIDTH to (row + 1)·WIDTH of a contiguous float64 array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=_VECTOR)

    return _LANES(array, row), generate


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, row, _LANES), generate


@intrinsic
def repeat(typing: Any, number: Any) -> Any:
    return _LANES(number), lambda *call: _vectors(*call)[0]


@intrinsic
def where_negative(typing: Any, test: Any, chosen: Any, otherwise: Any) -> Any:
    """`chosen` in the lanes where `test` is below 0. A NaN is not."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        test, chosen, otherwise = _vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", test, _VECTOR(None)), chosen, otherwise)

    return _LANES(test, chosen, otherwise), generate


@intrinsic
def _low_bits_as_exponent(typing: Any, value: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shifted = builder.shl(builder.bitcast(arguments[0], _BITS), _BITS([52] * WIDTH))
        return builder.bitcast(shifted, _VECTOR)

    return _LANES(_LANES), generate


def _define(function: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            operands = _vectors(context, builder, signature, arguments)
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return _LANES(left, right), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba wants this signature, annotations included, to equal the lambda's.
        return (lambda left, right: apply(left, right)) if _LANES in (left, right) else None

    overload(function)(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")

_ROUNDER = 1.5 * 2**52 + 1023  # adding it leaves a biased exponent in the low bits
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EVEN = tuple(1 / math.factorial(n) for n in range(12, -1, -2))
_ODD = tuple(1 / math.factorial(n) for n in range(13, 0, -2))


@njit(forceinline=True)
def exp_minus_abs(x: Any) -> Any:
    """exp(−|x|) to rounding. It stops falling at exp(−600), short of slow subnormal numbers."""
    x = where_negative(x, x, 0.0 - x)
    x = where_negative(x + 600.0, -600.0, x)
    shifted = x * 1.4426950408889634 + _ROUNDER
    whole = shifted - _ROUNDER
    rest = x - whole * _LOG2_HIGH - whole * _LOG2_LOW
    square = rest * rest
    even, odd = repeat(_EVEN[0]), repeat(_ODD[0])
    for term in range(1, 7):
        even = even * square + _EVEN[term]
        odd = odd * square + _ODD[term]
    return (even + odd * rest) * _low_bits_as_exponent(shifted)
