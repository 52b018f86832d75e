"""Arithmetic on lanes, so that a kernel's formula reads the same for one float or sixteen.

Importing this lets a kernel use +, −, *, /, `min` and `max` on lanes, with a float32 on either
side standing for all sixteen. The functions here take either, too.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from gr_pnc.kernels.simd import FLOATS, LANES, LANES_TYPE, WORDS

# A product may fuse with a sum, but nothing is reordered: a formula rounds as it is written.
_FLAGS = ("contract", "nnan", "nsz")


def _floats(builder: Any, value: Any) -> Any:
    if value.type == WORDS:
        return builder.bitcast(value, FLOATS)
    first = builder.insert_element(ir.Constant(FLOATS, None), value, WORDS.element(0))
    return builder.shuffle_vector(first, first, ir.Constant(WORDS, [0] * LANES))


def _binary(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = (_floats(builder, each) for each in arguments)
        return builder.bitcast(emit(builder, a, b), WORDS)

    operation = intrinsic(lambda context, a, b: (LANES_TYPE(a, b), generate))

    def choose(a: Any, b: Any) -> Any:
        if LANES_TYPE in (a, b) and {a, b} <= {LANES_TYPE, types.float32}:
            return lambda a, b: operation(a, b)
        return None

    overload(function, strict=False)(choose)


_binary(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FLAGS))
_binary(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FLAGS))
_binary(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FLAGS))
_binary(operator.truediv, lambda builder, a, b: builder.fdiv(a, b, flags=_FLAGS))


def _whichever(comparison: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(
        builder.fcmp_ordered(comparison, a, b, flags=_FLAGS), a, b, flags=_FLAGS
    )


_binary(min, _whichever("<"))
_binary(max, _whichever(">"))


def _unary(emit: Callable[..., Any]) -> Any:
    """`emit(builder, value, integers)` is given floats, and the integer type of their size."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (value,) = arguments
        if value.type == WORDS:
            return builder.bitcast(emit(builder, _floats(builder, value), WORDS), WORDS)
        return emit(builder, value, WORDS.element)

    return intrinsic(
        lambda context, a: (a(a), generate) if a in (LANES_TYPE, types.float32) else None
    )


def _llvm_function(name: str) -> Any:
    def emit(builder: Any, value: Any, integers: Any) -> Any:
        full = f"llvm.{name}.v{LANES}f32" if integers == WORDS else f"llvm.{name}.f32"
        kind = ir.FunctionType(value.type, [value.type])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, full), [value])

    return _unary(emit)


floor, square_root = _llvm_function("floor"), _llvm_function("sqrt")


@_unary
def with_bits(builder: Any, value: Any, integers: Any) -> Any:
    """The float whose bit pattern is the whole part of `value`."""
    return builder.bitcast(builder.fptosi(value, integers), value.type)


@_unary
def bits_above_one(builder: Any, value: Any, integers: Any) -> Any:
    """By how much the bit pattern of `value` exceeds that of 1.0."""
    one = ir.Constant(integers, [127 << 23] * LANES if integers == WORDS else 127 << 23)
    return builder.sitofp(builder.sub(builder.bitcast(value, integers), one), value.type)


@intrinsic  # type: ignore[untyped-decorator]
def all_lanes(context: Any, value: Any) -> Any:
    """Sixteen copies of a float32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(_floats(builder, arguments[0]), WORDS)

    return LANES_TYPE(types.float32), generate
