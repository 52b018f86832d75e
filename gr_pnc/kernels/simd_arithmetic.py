"""Arithmetic on SIMD vectors, so that a kernel's formula reads the same for one float or sixteen.

After this module is imported, a kernel can use +, −, *, /, `min` and `max` on SIMD vectors. Either
operand may be a single float32, which then stands for all sixteen lanes. The functions of one
argument here also take either a SIMD vector or a float32.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic, overload

from gr_pnc.kernels.simd import FLOAT32_VECTOR, INT32_VECTOR, LANES, LANES_TYPE

_FLAGS = ("contract", "nnan", "nsz")
"""LLVM's fast-math flags: a product may fuse with a sum, and NaNs and the sign of zero are ignored.

Nothing is reordered, so a formula is evaluated in the order in which it is written.
"""
_BITS_OF_ONE = 127 << 23
"""The bit pattern of the float32 1.0: an exponent bias of 127, above 23 bits of mantissa."""


def _as_float_vector(builder: Any, value: Any) -> Any:
    """Emit an LLVM vector of sixteen floats from a SIMD vector, or by repeating one float32."""
    if value.type == INT32_VECTOR:
        return builder.bitcast(value, FLOAT32_VECTOR)
    zeros = ir.Constant(FLOAT32_VECTOR, None)
    in_first = builder.insert_element(zeros, value, INT32_VECTOR.element(0))
    return builder.shuffle_vector(in_first, in_first, ir.Constant(INT32_VECTOR, [0] * LANES))


def _overload_binary(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Let compiled kernels apply a function of two arguments to SIMD vectors, lane by lane.

    Args:
        function: The Python function to extend, such as `operator.add` or `min`.
        emit: `emit(builder, a, b)` emits its LLVM code for two vectors of sixteen floats.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the LLVM code of one call, after widening a float32 operand to a SIMD vector."""
        a = _as_float_vector(builder, arguments[0])
        b = _as_float_vector(builder, arguments[1])
        return builder.bitcast(emit(builder, a, b), INT32_VECTOR)

    operation = intrinsic(lambda context, a, b: (LANES_TYPE(a, b), generate))

    def implementation_for(a: Any, b: Any) -> Any:
        """Return the SIMD implementation for the Numba types `a` and `b`, or None if it is unfit.

        One operand must be a SIMD vector, and the other a SIMD vector or a float32.
        """
        if LANES_TYPE in (a, b) and {a, b} <= {LANES_TYPE, types.float32}:
            return lambda a, b: operation(a, b)
        return None

    overload(function, strict=False)(implementation_for)


def _select_by(comparison: str) -> Callable[..., Any]:
    """Return an emitter of LLVM code for min(a, b) if `comparison` is "<", or max(a, b) if ">"."""
    return lambda builder, a, b: builder.select(
        builder.fcmp_ordered(comparison, a, b, flags=_FLAGS), a, b, flags=_FLAGS
    )


_overload_binary(operator.add, lambda builder, a, b: builder.fadd(a, b, flags=_FLAGS))
_overload_binary(operator.sub, lambda builder, a, b: builder.fsub(a, b, flags=_FLAGS))
_overload_binary(operator.mul, lambda builder, a, b: builder.fmul(a, b, flags=_FLAGS))
_overload_binary(operator.truediv, lambda builder, a, b: builder.fdiv(a, b, flags=_FLAGS))
_overload_binary(min, _select_by("<"))
_overload_binary(max, _select_by(">"))


def _unary(emit: Callable[..., Any]) -> Any:
    """Return a function for compiled kernels that takes either a float32 or a SIMD vector.

    Args:
        emit: `emit(builder, value, integer_type)` emits the function's LLVM code. `value` is one
            float or sixteen, and `integer_type` is the LLVM type of as many 32-bit integers.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the LLVM code of one call, for a SIMD vector or for a single float32."""
        (value,) = arguments
        if value.type == INT32_VECTOR:
            result = emit(builder, _as_float_vector(builder, value), INT32_VECTOR)
            return builder.bitcast(result, INT32_VECTOR)
        return emit(builder, value, INT32_VECTOR.element)

    return intrinsic(
        lambda context, a: (a(a), generate) if a in (LANES_TYPE, types.float32) else None
    )


def _llvm_function(name: str) -> Any:
    """Return LLVM's built-in function `llvm.<name>`, for a float32 or a SIMD vector in a kernel."""

    def emit(builder: Any, value: Any, integer_type: Any) -> Any:
        """Emit a call to the LLVM built-in function, for one float or for sixteen."""
        suffix = f"v{LANES}f32" if integer_type == INT32_VECTOR else "f32"
        signature = ir.FunctionType(value.type, [value.type])
        function = builder.module.declare_intrinsic(f"llvm.{name}.{suffix}", fnty=signature)
        return builder.call(function, [value])

    return _unary(emit)


floor = _llvm_function("floor")
"""In a kernel, round a float32 or each lane of a SIMD vector down to a whole number."""
square_root = _llvm_function("sqrt")
"""In a kernel, take the square root of a float32 or of each lane of a SIMD vector."""


@_unary
def float_from_bits(builder: Any, value: Any, integer_type: Any) -> Any:
    """Return the float32 whose bit pattern is int(value), for a float32 or each SIMD lane.

    This gives a fast exponential: for value = (127 + x)·2²³ the result is about 2^x, and exactly
    that for a whole x. A kernel passes only `value`.
    """
    return builder.bitcast(builder.fptosi(value, integer_type), value.type)


@_unary
def bit_pattern_above_one(builder: Any, value: Any, integer_type: Any) -> Any:
    """Return the bit pattern of `value` minus that of 1.0, for a float32 or each SIMD lane.

    This gives a fast logarithm: the result is a float32 of about 2²³·log₂(value), and exactly
    that for a power of two. A kernel passes only `value`.
    """
    is_vector = integer_type == INT32_VECTOR
    one = ir.Constant(integer_type, [_BITS_OF_ONE] * LANES if is_vector else _BITS_OF_ONE)
    return builder.sitofp(builder.sub(builder.bitcast(value, integer_type), one), value.type)


@intrinsic  # type: ignore[untyped-decorator]
def all_lanes(context: Any, value: Any) -> Any:
    """Return a SIMD vector with the float32 `value` in all sixteen lanes.

    A kernel passes only `value`. Numba supplies its typing `context`.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        """Emit the LLVM code that copies one float32 into all sixteen SIMD lanes."""
        return builder.bitcast(_as_float_vector(builder, arguments[0]), INT32_VECTOR)

    return LANES_TYPE(types.float32), generate
