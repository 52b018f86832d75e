"""SIMD vectors of sixteen float32 values for compiled kernels, and the basic operations on them.

SIMD means single instruction, multiple data. A polar decoder's loops are too short for the
compiler to vectorise well by itself, so the decoder handles sixteen blocks at once, one in each
SIMD lane. The vectors are plain LLVM vectors, which LLVM fits to the registers of the host.

- A *vector* has sixteen 32-bit lanes. An operation reads them as float32 or as int32.
- A *mask* is an integer whose bit i belongs to lane i.
- Arrays must be contiguous, and are indexed as if they were flat. No index is checked.

An operation is written as a function that emits LLVM instructions through `builder`. A kernel
calls it without that first argument, as in `store(array, 0, add(a, b))`.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic, models, register_model

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import inlined

LANES = 16
"""The float32 values in a SIMD vector. They fill one 64-byte cache line."""

INT32_VECTOR = ir.VectorType(ir.IntType(32), LANES)
"""The LLVM type in which every SIMD vector is held."""
FLOAT32_VECTOR = ir.VectorType(ir.FloatType(), LANES)
"""The LLVM type to which a SIMD vector is cast for floating-point arithmetic."""

_FLOAT_BYTES = 4
_LINE_BYTES = 64
_BYTE_VECTOR = ir.VectorType(ir.IntType(8), LANES)
_BYTE_LINE = ir.VectorType(ir.IntType(8), _LINE_BYTES)
_MASK = ir.IntType(LANES)
_SIGN_BIT = -(2**31)


class _LanesType(types.Type):  # type: ignore[misc]
    """Numba's type for a SIMD vector of sixteen 32-bit lanes."""


register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, INT32_VECTOR))
LANES_TYPE = _LanesType("lanes")


@inlined
def new_vector_array(count: int) -> Array:
    """Allocate room for `count` SIMD vectors of sixteen floats, each on a cache line of its own.

    Returns:
        An uninitialised float32 array of at least 16 * count elements, aligned to 64 bytes.
    """
    room = np.empty((count + 1) * LANES, np.float32)
    return room[(LANES - np.int64(room.ctypes.data) // _FLOAT_BYTES % LANES) % LANES :]


def _operation(arity: int, result: Any = LANES_TYPE) -> Callable[[Callable[..., Any]], Any]:
    """Return a decorator that turns an emitter of LLVM code into an operation for kernels.

    Args:
        arity: The number of arguments that a kernel passes, from 1 to 4.
        result: The Numba type of the result. By default it is a SIMD vector.
    """

    def decorate(emit: Callable[..., Any]) -> Any:
        """Return a Numba intrinsic whose LLVM code `emit(builder, *arguments)` emits."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            """Emit the LLVM code of one call, passing each array as the address of its data."""
            values = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(signature.args, arguments, strict=True)
            ]
            value = emit(builder, *values)
            return context.get_dummy_value() if result is types.none else value

        # Numba reads the number of arguments from the signature of the typing function.
        typing_functions = {
            1: lambda context, a: (result(a), generate),
            2: lambda context, a, b: (result(a, b), generate),
            3: lambda context, a, b, c: (result(a, b, c), generate),
            4: lambda context, a, b, c, d: (result(a, b, c, d), generate),
        }
        return intrinsic(typing_functions[arity])

    return decorate


def _address(builder: Any, array: Any, index: Any, vector_type: Any) -> Any:
    """Emit the address of `array[index]`, as a pointer to an LLVM vector of `vector_type`."""
    return builder.bitcast(builder.gep(array, [index]), vector_type.as_pointer())


def _constant(value: int) -> Any:
    """Return an LLVM constant vector with the int32 `value` in all sixteen SIMD lanes."""
    return ir.Constant(INT32_VECTOR, [value] * LANES)


def _broadcast(builder: Any, integer: Any, vector_type: Any) -> Any:
    """Emit an LLVM vector of `vector_type` with `integer`, truncated to fit, in every element."""
    zeros = ir.Constant(vector_type, None)
    int32 = INT32_VECTOR.element
    in_first = builder.insert_element(zeros, builder.trunc(integer, vector_type.element), int32(0))
    all_from_first = ir.Constant(ir.VectorType(int32, vector_type.count), None)
    return builder.shuffle_vector(in_first, zeros, all_from_first)


def _magnitude(builder: Any, a: Any) -> Any:
    """Emit |a| for a SIMD vector of sixteen floats, by clearing the sign bits."""
    return builder.and_(a, _constant(~_SIGN_BIT))


def _mask_to_booleans(builder: Any, mask: Any) -> Any:
    """Emit an LLVM vector of sixteen booleans, whose element i is bit i of the integer `mask`."""
    return builder.bitcast(builder.trunc(mask, _MASK), ir.VectorType(ir.IntType(1), LANES))


@_operation(2)
def load(builder: Any, array: Any, index: Any) -> Any:
    """Return `array.flat[index : index + 16]`, of a contiguous float32 array, as a SIMD vector."""
    return builder.load(_address(builder, array, index, INT32_VECTOR), align=4)


@_operation(3, types.none)
def store(builder: Any, array: Any, index: Any, vector: Any) -> None:
    """Write a SIMD vector to `array.flat[index : index + 16]`, of a contiguous float32 array."""
    builder.store(vector, _address(builder, array, index, INT32_VECTOR), align=4)


@_operation(3, types.none)
def store_mask(builder: Any, array: Any, index: Any, mask: Any) -> None:
    """Write bit i of the 16-bit `mask`, as 0 or 1, to element `index + i` of a uint8 array."""
    bits = builder.zext(_mask_to_booleans(builder, mask), _BYTE_VECTOR)
    builder.store(bits, _address(builder, array, index, _BYTE_VECTOR), align=1)


@_operation(3)
def load_complex_part(builder: Any, array: Any, index: Any, part: Any) -> Any:
    """Return the real or the imaginary parts of sixteen complex numbers, as a SIMD vector.

    Args:
        builder: The LLVM instruction builder. A kernel does not pass it.
        array: A contiguous complex64 array.
        index: The flat index of the first of the sixteen numbers.
        part: 0 for the real parts, or 1 for the imaginary parts.
    """
    pairs_type = ir.VectorType(INT32_VECTOR.element, 2 * LANES)
    pairs = builder.load(_address(builder, array, index, pairs_type), align=4)
    even = ir.Constant(INT32_VECTOR, list(range(0, 2 * LANES, 2)))
    odd = ir.Constant(INT32_VECTOR, list(range(1, 2 * LANES, 2)))
    real = builder.shuffle_vector(pairs, pairs, even)
    imaginary = builder.shuffle_vector(pairs, pairs, odd)
    return builder.select(builder.trunc(part, ir.IntType(1)), imaginary, real)


@_operation(2, types.uint16)
def magnitude_at_least(builder: Any, a: Any, limit_bits: Any) -> Any:
    """Return a 16-bit mask of the SIMD lanes in which |a| ≥ limit, or `a` is a NaN.

    `limit_bits` is the bit pattern of the positive float32 limit, as an integer.
    """
    limit = _broadcast(builder, limit_bits, INT32_VECTOR)
    return builder.bitcast(builder.icmp_signed(">=", _magnitude(builder, a), limit), _MASK)


@_operation(2)
def load_bytes(builder: Any, array: Any, index: Any) -> Any:
    """Return `array.flat[index : index + 16]`, of a uint8 array, as a SIMD vector of integers."""
    values = builder.load(_address(builder, array, index, _BYTE_VECTOR), align=1)
    return builder.zext(values, INT32_VECTOR)


@_operation(3, types.uint16)
def masked_equal(builder: Any, a: Any, bits: Any, value: Any) -> Any:
    """Return a 16-bit mask of the SIMD lanes in which `a & bits == value`.

    `a` is a SIMD vector of sixteen integers, and `bits` and `value` are single integers.
    """
    bits = _broadcast(builder, bits, INT32_VECTOR)
    value = _broadcast(builder, value, INT32_VECTOR)
    return builder.bitcast(builder.icmp_signed("==", builder.and_(a, bits), value), _MASK)


@_operation(3)
def select_lanes(builder: Any, mask: Any, a: Any, b: Any) -> Any:
    """Return a SIMD vector whose lane i is that of `a` if bit i of `mask` is set, else of `b`."""
    return builder.select(_mask_to_booleans(builder, mask), a, b)


@_operation(1, types.uint16)
def sign_bits(builder: Any, a: Any) -> Any:
    """Return a 16-bit mask whose bit i is the sign bit of lane i of the SIMD vector `a`."""
    return builder.bitcast(builder.icmp_signed("<", a, _constant(0)), _MASK)


@_operation(2, types.uint16)
def same_magnitude(builder: Any, a: Any, b: Any) -> Any:
    """Return a 16-bit mask of the lanes in which |a| = |b|, for two SIMD vectors of floats."""
    equal = builder.icmp_signed("==", _magnitude(builder, a), _magnitude(builder, b))
    return builder.bitcast(equal, _MASK)


@_operation(2)
def negate_where(builder: Any, a: Any, mask: Any) -> Any:
    """Return the SIMD vector of floats `a`, with lane i negated if bit i of `mask` is set."""
    return builder.select(_mask_to_booleans(builder, mask), builder.xor(a, _constant(_SIGN_BIT)), a)


@_operation(2)
def add(builder: Any, a: Any, b: Any) -> Any:
    """Return a + b for two SIMD vectors of floats. The sum is never fused or reordered."""
    total = builder.fadd(builder.bitcast(a, FLOAT32_VECTOR), builder.bitcast(b, FLOAT32_VECTOR))
    return builder.bitcast(total, INT32_VECTOR)


@_operation(2)
def min_sum(builder: Any, a: Any, b: Any) -> Any:
    """Return sign(a)·sign(b)·min(|a|, |b|) for two SIMD vectors of log-likelihood ratios (LLRs).

    This is the min-sum approximation to the LLR of the XOR of two bits. The magnitudes are
    compared as integers, because positive floats are in the same order as their bit patterns.
    """
    magnitudes = _magnitude(builder, a), _magnitude(builder, b)
    smaller = builder.select(builder.icmp_signed("<", *magnitudes), *magnitudes)
    return builder.or_(smaller, builder.and_(builder.xor(a, b), _constant(_SIGN_BIT)))


@_operation(4, types.none)
def transpose(
    builder: Any, target: Any, target_layout: Any, source: Any, source_layout: Any
) -> None:
    """Copy a 16 × 16 block of floats from `source` to `target`, transposed.

    Args:
        builder: The LLVM instruction builder. A kernel does not pass it.
        target: A contiguous float32 array, which receives the transposed block.
        target_layout: The flat index of the block's first element in `target`, and the distance
            between its rows, in elements.
        source: A contiguous float32 array, which holds the block.
        source_layout: The same pair for `source`.
    """

    def row_address(array: Any, layout: Any, row: int) -> Any:
        """Emit the address of a matrix row in `array`, where `layout` is (first index, stride)."""
        first = builder.extract_value(layout, 0)
        stride = builder.extract_value(layout, 1)
        index = builder.add(first, builder.mul(stride, first.type(row)))
        return _address(builder, array, index, INT32_VECTOR)

    rows = [builder.load(row_address(source, source_layout, i), align=4) for i in range(LANES)]
    # Each round swaps one bit of an element's row number with that bit of its column number.
    for bit in (8, 4, 2, 1):
        low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
        high = [lane + bit for lane in low]
        shuffles = ir.Constant(INT32_VECTOR, low), ir.Constant(INT32_VECTOR, high)
        rows = [
            builder.shuffle_vector(rows[i & ~bit], rows[i | bit], shuffles[bool(i & bit)])
            for i in range(LANES)
        ]
    for i, row in enumerate(rows):
        builder.store(row, row_address(target, target_layout, i), align=4)


def _add_or_subtract(builder: Any, a: Any, b: Any, sign_mask: Any) -> Any:
    """Emit a + b if `sign_mask` is 0, or a − b if it is 255, for vectors of 64 bytes, mod 256."""
    masks = _broadcast(builder, sign_mask, _BYTE_LINE)
    return builder.add(a, builder.sub(builder.xor(b, masks), masks))


@_operation(3, types.none)
def polar_transform_64(builder: Any, array: Any, index: Any, sign_mask: Any) -> None:
    """Multiply a row of 64 bytes by the polar transform F^⊗6 or its inverse, in place, mod 256.

    F^⊗6 is the sixth Kronecker power of F = [[1, 0], [1, 1]].

    Args:
        builder: The LLVM instruction builder. A kernel does not pass it.
        array: A uint8 array. The row is `array[index : index + 64]`.
        index: The index of the row's first byte.
        sign_mask: 0 for the transform, or 255 for its inverse.
    """
    address = _address(builder, array, index, _BYTE_LINE)
    shuffle_type = ir.VectorType(INT32_VECTOR.element, _LINE_BYTES)
    zeros = ir.Constant(_BYTE_LINE, None)
    values = builder.load(address, align=1)
    for bit in (1, 2, 4, 8, 16, 32):
        # In this butterfly stage, byte i gets byte i + bit added, or zero if i has that bit set.
        sources = [_LINE_BYTES + i if i & bit else i + bit for i in range(_LINE_BYTES)]
        partners = builder.shuffle_vector(values, zeros, ir.Constant(shuffle_type, sources))
        values = _add_or_subtract(builder, values, partners, sign_mask)
    builder.store(values, address, align=1)


@_operation(4, types.none)
def add_64_bytes(builder: Any, array: Any, index: Any, other_index: Any, sign_mask: Any) -> None:
    """Add one run of 64 bytes of an array to another, or subtract it, in place, modulo 256.

    Args:
        builder: The LLVM instruction builder. A kernel does not pass it.
        array: A uint8 array.
        index: The start of the run that receives the result.
        other_index: The start of the run that is added or subtracted.
        sign_mask: 0 to add, or 255 to subtract.
    """
    target = _address(builder, array, index, _BYTE_LINE)
    source = _address(builder, array, other_index, _BYTE_LINE)
    values = builder.load(target, align=1)
    others = builder.load(source, align=1)
    builder.store(_add_or_subtract(builder, values, others, sign_mask), target, align=1)
