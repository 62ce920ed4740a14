"""A Numba type for eight float64 values in SIMD registers.

LLVM's loop vectoriser needs long loops and run-time alias checks. Explicit vectors are quick
with as few as eight trials, which keeps packs small enough for an adaptive search. The only
fast-math flag is `contract` (fused multiply-add), so infinities and NaN stay visible.
"""

import math
import operator
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.base import BaseContext
from numba.core.cgutils import get_or_insert_function
from numba.core.datamodel import DataModelManager
from numba.core.typing import Context, Signature
from numba.extending import intrinsic, models, overload, register_model

from nnag.arrays import Floats
from nnag.convex import elementwise

WIDTH = 8

_VECTOR = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(64), WIDTH)
_Values = Sequence[ir.Value]
_Intrinsic = tuple[Signature, Callable[..., ir.Value | None]]  # its types, and its code's generator


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="Lanes")


_LANES = _LanesType()


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: DataModelManager, numba_type: types.Type) -> None:
        super().__init__(manager, numba_type, _VECTOR)


def _vectors(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values
) -> _Values:
    """The arguments as vectors, with a plain number repeated in every lane."""
    vectors = []
    for value, kind in zip(arguments, signature.args, strict=True):
        if kind != _LANES:
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_VECTOR(None), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
        vectors.append(value)
    return vectors


def _address(
    context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values
) -> ir.Value:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    row = context.cast(builder, arguments[1], signature.args[1], types.intp)
    return builder.gep(builder.bitcast(data, _VECTOR.as_pointer()), [row], source_etype=_VECTOR)


def aligned_zeros(*shape: int) -> Floats:
    """An array of vectors that each fill one line of the cache. NumPy's own would straddle two."""
    size = math.prod(shape) * WIDTH
    memory = np.zeros(size + WIDTH)
    first = -memory.ctypes.data % (WIDTH * memory.itemsize) // memory.itemsize
    return memory[first : first + size].reshape(*shape, WIDTH)


@intrinsic
def load(typing: Context, array: types.Type, row: types.Type) -> _Intrinsic:
    """Values row·WIDTH to (row + 1)·WIDTH of a contiguous float64 array."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values
    ) -> ir.Value:
        return builder.load(_address(context, builder, signature, arguments), align=8, typ=_VECTOR)

    return _LANES(array, row), generate


@intrinsic
def store(typing: Context, array: types.Type, row: types.Type, value: types.Type) -> _Intrinsic:
    """Write the lanes where `load` reads them."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values
    ) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, row, _LANES), generate


@intrinsic
def repeat(typing: Context, number: types.Type) -> _Intrinsic:
    """One number in every lane."""
    return _LANES(number), lambda *call: _vectors(*call)[0]


@intrinsic
def root(typing: Context, value: types.Type) -> _Intrinsic:
    """The square root of each lane."""

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values
    ) -> ir.Value:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        function = get_or_insert_function(builder.module, kind, f"llvm.sqrt.v{WIDTH}f64")
        return builder.call(function, arguments)

    return _LANES(_LANES), generate


@intrinsic
def _select_negative(
    typing: Context, test: types.Type, chosen: types.Type, otherwise: types.Type
) -> _Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values
    ) -> ir.Value:
        test, chosen, otherwise = _vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", test, _VECTOR(None)), chosen, otherwise)

    return _LANES(test, chosen, otherwise), generate


@intrinsic
def _at_least(typing: Context, value: types.Type, floor: types.Type) -> _Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values
    ) -> ir.Value:
        value, floor = _vectors(context, builder, signature, arguments)
        return builder.select(builder.fcmp_ordered("<", value, floor), floor, value)

    return _LANES(value, floor), generate


@intrinsic
def _magnitude(typing: Context, value: types.Type) -> _Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values
    ) -> ir.Value:
        bits = builder.bitcast(arguments[0], _BITS)
        return builder.bitcast(builder.and_(bits, _BITS([2**63 - 1] * WIDTH)), _VECTOR)

    return _LANES(_LANES), generate


@intrinsic
def _low_bits_as_exponent(typing: Context, value: types.Type) -> _Intrinsic:
    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values
    ) -> ir.Value:
        shifted = builder.shl(builder.bitcast(arguments[0], _BITS), _BITS([52] * WIDTH))
        return builder.bitcast(shifted, _VECTOR)

    return _LANES(_LANES), generate


def _define(function: Callable[..., object], instruction: str) -> None:
    @intrinsic
    def apply(typing: Context, left: types.Type, right: types.Type) -> _Intrinsic:
        def generate(
            context: BaseContext, builder: ir.IRBuilder, signature: Signature, arguments: _Values
        ) -> ir.Value:
            operands = _vectors(context, builder, signature, arguments)
            if instruction == "pow":  # a function to LLVM, not an instruction
                kind = ir.FunctionType(_VECTOR, [_VECTOR, _VECTOR])
                power = get_or_insert_function(builder.module, kind, f"llvm.pow.v{WIDTH}f64")
                return builder.call(power, operands)
            return getattr(builder, instruction)(*operands, flags=("contract",))

        return _LANES(left, right), generate

    def choose(left, right):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        # Numba wants this signature, annotations included, to equal the lambda's.
        return (lambda left, right: apply(left, right)) if _LANES in (left, right) else None

    overload(function)(choose)


def _define_unary(function: Callable[..., object], on_lanes: Callable[..., object]) -> None:
    def choose(x):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
        return on_lanes if x == _LANES else None

    overload(function, jit_options={"forceinline": True})(choose)


_ROUNDER = 1.5 * 2**52 + 1023  # adding it leaves a biased exponent in the low bits
_LOG2_HIGH, _LOG2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_EVEN = tuple(1 / math.factorial(n) for n in range(12, -1, -2))
_ODD = tuple(1 / math.factorial(n) for n in range(13, 0, -2))


def _exp_minus_abs(x):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202
    """exp(−|x|) to rounding. It stops falling at exp(−600), short of slow subnormal numbers."""
    x = _at_least(0.0 - abs(x), -600.0)
    shifted = x * 1.4426950408889634 + _ROUNDER
    whole = shifted - _ROUNDER
    rest = x - whole * _LOG2_HIGH - whole * _LOG2_LOW
    square = rest * rest
    even, odd = repeat(_EVEN[0]), repeat(_ODD[0])
    for term in range(1, 7):
        even = even * square + _EVEN[term]
        odd = odd * square + _ODD[term]
    return (even + odd * rest) * _low_bits_as_exponent(shifted)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
_define(operator.pow, "pow")
_define_unary(operator.neg, lambda x: 0.0 - x)
_define_unary(abs, lambda x: _magnitude(x))
_define_unary(elementwise.exp_minus_abs, _exp_minus_abs)
overload(elementwise.where_negative, jit_options={"forceinline": True})(
    lambda test, chosen, otherwise: (
        lambda test, chosen, otherwise: _select_negative(test, chosen, otherwise)
    )
)
