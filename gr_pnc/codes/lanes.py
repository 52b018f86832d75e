"""Sixteen floats as one value in a kernel, so that sixteen blocks are decoded in step.

A polar decoder's loops are too short for the compiler to vectorise well by itself. These
operations are plain LLVM vectors, which it fits to whatever registers the host has. A *mask* is
an integer with a bit for each lane. Nothing here checks an index.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.extending import intrinsic, models, register_model

LANES = 16

WORDS = ir.VectorType(ir.IntType(32), LANES)
FLOATS = ir.VectorType(ir.FloatType(), LANES)
_BYTES = ir.VectorType(ir.IntType(8), LANES)
_MASK = ir.IntType(LANES)
_SIGN = -(2**31)


class _LanesType(types.Type):  # type: ignore[misc]
    pass


register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, WORDS))
LANES_TYPE = _LanesType("lanes")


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
        }
        return intrinsic(typers[arity])

    return decorate


def _address(builder: Any, array: Any, at: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(array, [at]), vector.as_pointer())


def _all(word: int) -> Any:
    return ir.Constant(WORDS, [word] * LANES)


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


@_operation(3, types.none)
def store_transposed(builder: Any, target: Any, source: Any, stride: Any) -> None:
    """The 16 × 16 floats at the start of `source`, whose rows are `stride` apart, turned over."""
    rows = [
        builder.load(_address(builder, source, builder.mul(stride, stride.type(i)), WORDS), align=4)
        for i in range(LANES)
    ]
    half = LANES // 2
    woven = [lane // 2 + LANES * (lane % 2) for lane in range(LANES)]
    picks = [ir.Constant(WORDS, [lane + shift for lane in woven]) for shift in (0, half)]
    for _ in range(4):  # each round moves one bit from a float's row number to its lane number
        rows = [
            builder.shuffle_vector(rows[i], rows[i + half], pick)
            for i in range(half)
            for pick in picks
        ]
    for i, row in enumerate(rows):
        builder.store(row, _address(builder, target, stride.type(i * LANES), WORDS), align=4)
