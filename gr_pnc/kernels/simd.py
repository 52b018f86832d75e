"""Sixteen floats as one value in a kernel, so that sixteen blocks are decoded in step.

A polar decoder's loops are too short for the compiler to vectorise well by itself. These
operations are plain LLVM vectors, which it fits to whatever registers the host has. A *mask* is
an integer with a bit for each lane. Nothing here checks an index.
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

WORDS = ir.VectorType(ir.IntType(32), LANES)
FLOATS = ir.VectorType(ir.FloatType(), LANES)
_BYTES = ir.VectorType(ir.IntType(8), LANES)
_LINE = ir.VectorType(ir.IntType(8), 64)
_MASK = ir.IntType(LANES)
_SIGN = -(2**31)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, WORDS))
LANES_TYPE = _LanesType("lanes")


@inlined
def new_rows(count: int) -> Array:
    """Room for `count` rows of sixteen floats, flat, with each on a cache line of its own."""
    room = np.empty((count + 1) * LANES, np.float32)
    return room[(LANES - np.int64(room.ctypes.data) // 4 % LANES) % LANES :]


def _operation(arity: int, result: Any = LANES_TYPE) -> Callable[[Callable[..., Any]], Any]:
    """Make `emit(builder, *values)` callable in a kernel. An array arrives as its address."""

    def decorate(emit: Callable[..., Any]) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = [
                context.make_array(kind)(context, builder, value).data
                if isinstance(kind, types.Array)
                else value
                for kind, value in zip(signature.args, arguments, strict=True)
            ]
            value = emit(builder, *values)
            return context.get_dummy_value() if result is types.none else value

        typers = {
            1: lambda context, a: (result(a), generate),
            2: lambda context, a, b: (result(a, b), generate),
            3: lambda context, a, b, c: (result(a, b, c), generate),
            4: lambda context, a, b, c, d: (result(a, b, c, d), generate),
        }
        return intrinsic(typers[arity])

    return decorate


def _address(builder: Any, array: Any, at: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(array, [at]), vector.as_pointer())


def _all(word: int) -> Any:
    return ir.Constant(WORDS, [word] * LANES)


def _spread(builder: Any, integer: Any, vector: Any) -> Any:
    zeros, index = ir.Constant(vector, None), WORDS.element
    first = builder.insert_element(zeros, builder.trunc(integer, vector.element), index(0))
    everywhere = ir.Constant(ir.VectorType(index, vector.count), None)
    return builder.shuffle_vector(first, zeros, everywhere)


def _size(builder: Any, a: Any) -> Any:
    return builder.and_(a, _all(~_SIGN))


def _flags(builder: Any, mask: Any) -> Any:
    return builder.bitcast(builder.trunc(mask, _MASK), ir.VectorType(ir.IntType(1), LANES))


@_operation(2)
def load(builder: Any, array: Any, at: Any) -> Any:
    """From a contiguous float32 array, counted flat."""
    return builder.load(_address(builder, array, at, WORDS), align=4)


@_operation(3, types.none)
def store(builder: Any, array: Any, at: Any, words: Any) -> None:
    builder.store(words, _address(builder, array, at, WORDS), align=4)


@_operation(3, types.none)
def store_mask(builder: Any, array: Any, at: Any, mask: Any) -> None:
    """Into an array of bytes, a bit in each."""
    bits = builder.zext(_flags(builder, mask), _BYTES)
    builder.store(bits, _address(builder, array, at, _BYTES), align=1)


@_operation(3)
def load_alternate(builder: Any, array: Any, at: Any, part: Any) -> Any:
    """From a contiguous complex64 array, counted flat: real parts, or if `part` imaginary ones."""
    pairs = builder.load(_address(builder, array, at, ir.VectorType(WORDS.element, 32)), align=4)
    real, imaginary = (
        builder.shuffle_vector(pairs, pairs, ir.Constant(WORDS, list(range(n, 32, 2))))
        for n in range(2)
    )
    return builder.select(builder.trunc(part, ir.IntType(1)), imaginary, real)


@_operation(2, types.uint16)
def at_least(builder: Any, a: Any, bits: Any) -> Any:
    """Where |a| is a NaN, or no less than the float with these bits."""
    limit = _spread(builder, bits, WORDS)
    return builder.bitcast(builder.icmp_signed(">=", _size(builder, a), limit), _MASK)


@_operation(2)
def load_bytes(builder: Any, array: Any, at: Any) -> Any:
    """Sixteen bytes, each as an integer in its lane."""
    return builder.zext(builder.load(_address(builder, array, at, _BYTES), align=1), WORDS)


@_operation(3, types.uint16)
def matches(builder: Any, a: Any, bits: Any, value: Any) -> Any:
    """Where the integer a & bits equals `value`."""
    bits, value = _spread(builder, bits, WORDS), _spread(builder, value, WORDS)
    return builder.bitcast(builder.icmp_signed("==", builder.and_(a, bits), value), _MASK)


@_operation(3)
def choose(builder: Any, mask: Any, a: Any, b: Any) -> Any:
    """a where the mask is set, and elsewhere b."""
    return builder.select(_flags(builder, mask), a, b)


@_operation(1, types.uint16)
def negative(builder: Any, a: Any) -> Any:
    return builder.bitcast(builder.icmp_signed("<", a, _all(0)), _MASK)


@_operation(2, types.uint16)
def same_size(builder: Any, a: Any, b: Any) -> Any:
    """Where |a| = |b|."""
    return builder.bitcast(builder.icmp_signed("==", _size(builder, a), _size(builder, b)), _MASK)


@_operation(2)
def negate(builder: Any, a: Any, mask: Any) -> Any:
    return builder.select(_flags(builder, mask), builder.xor(a, _all(_SIGN)), a)


@_operation(2)
def add(builder: Any, a: Any, b: Any) -> Any:
    total = builder.fadd(builder.bitcast(a, FLOATS), builder.bitcast(b, FLOATS))
    return builder.bitcast(total, WORDS)


@_operation(2)
def box_plus(builder: Any, a: Any, b: Any) -> Any:
    """sign(a)·sign(b)·min(|a|, |b|). Sizes rank as their bits do."""
    sizes = _size(builder, a), _size(builder, b)
    least = builder.select(builder.icmp_signed("<", *sizes), *sizes)
    return builder.or_(least, builder.and_(builder.xor(a, b), _all(_SIGN)))


@_operation(4, types.none)
def transpose(builder: Any, target: Any, target_at: Any, source: Any, source_at: Any) -> None:
    """Turn 16 × 16 floats over. Each place is a pair: the first index, and the rows' stride."""

    def row_address(array: Any, place: Any, row: int) -> Any:
        at, stride = (builder.extract_value(place, n) for n in range(2))
        return _address(builder, array, builder.add(at, builder.mul(stride, at.type(row))), WORDS)

    rows = [builder.load(row_address(source, source_at, i), align=4) for i in range(LANES)]
    for bit in (8, 4, 2, 1):  # each round swaps one bit of a float's row number and lane number
        low = [LANES + lane - bit if lane & bit else lane for lane in range(LANES)]
        picks = ir.Constant(WORDS, low), ir.Constant(WORDS, [lane + bit for lane in low])
        rows = [
            builder.shuffle_vector(rows[i & ~bit], rows[i | bit], picks[bool(i & bit)])
            for i in range(LANES)
        ]
    for i, row in enumerate(rows):
        builder.store(row, row_address(target, target_at, i), align=4)


def _plus(builder: Any, values: Any, partners: Any, flip: Any) -> Any:
    flips = _spread(builder, flip, _LINE)
    return builder.add(values, builder.sub(builder.xor(partners, flips), flips))


@_operation(3, types.none)
def byte_butterflies(builder: Any, array: Any, at: Any, flip: Any) -> None:
    """64 bytes times F^⊗6 in place, modulo 256; with `flip` 255 and not 0, times its inverse."""
    address, places = _address(builder, array, at, _LINE), ir.VectorType(WORDS.element, _LINE.count)
    values = builder.load(address, align=1)
    for bit in (1, 2, 4, 8, 16, 32):
        pick = ir.Constant(places, [64 + i if i & bit else i + bit for i in range(64)])
        partners = builder.shuffle_vector(values, ir.Constant(_LINE, None), pick)
        values = _plus(builder, values, partners, flip)
    builder.store(values, address, align=1)


@_operation(4, types.none)
def add_bytes(builder: Any, array: Any, at: Any, other: Any, flip: Any) -> None:
    """Add the 64 bytes at `other` to those at `at`; with `flip` 255 and not 0, subtract them."""
    target, source = (_address(builder, array, each, _LINE) for each in (at, other))
    values, partners = builder.load(target, align=1), builder.load(source, align=1)
    builder.store(_plus(builder, values, partners, flip), target, align=1)
