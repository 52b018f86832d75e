"""Gaussian integers modulo φ⁸ = 16, where φ = 1 + j.

An element is one byte, its *digits*: bit l is d_l in Σ d_l·φ^l. So reducing modulo φ^m keeps the
low m bits, and bit l is what level l sees. Addition carries (2 = −jφ²), so it goes by
way of the real and imaginary parts, modulo 16.

>>> one = np.ones((1, 1), np.uint8)
>>> f"{add(one, one)[0, 0] % 16:04b}"  # 1 + 1 = φ² + φ³, modulo φ⁴
'1100'
"""

from collections.abc import Callable

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import inlined, kernel

PHI_POWERS = np.cumprod([1] + [1 + 1j] * 8)
UNITS = np.array([1, 1j, -1, -1j])
VALUES = (((np.arange(256)[:, None] >> np.arange(8)) & 1) * PHI_POWERS[:8]).sum(axis=1)
"""A Gaussian integer for each byte of digits."""

_REAL = (VALUES.real.astype(int) & 15).astype(np.uint8)
_IMAGINARY = (VALUES.imag.astype(int) & 15).astype(np.uint8)
DIGITS = np.argsort(16 * _REAL.astype(int) + _IMAGINARY).astype(np.uint8)
"""For each 16·(real part) + (imaginary part)."""


def digits_of(values: Array) -> Array:
    """The digits of Gaussian integers, given as complex numbers."""
    real, imaginary = np.rint(values.real).astype(int), np.rint(values.imag).astype(int)
    digits: Array = DIGITS[16 * (real & 15) + (imaginary & 15)]
    return digits


_POWERS_REAL, _POWERS_IMAGINARY = (
    part.astype(np.int8) for part in (PHI_POWERS.real, PHI_POWERS.imag)
)


@inlined
def parts(digits: np.uint8) -> tuple[np.int8, np.int8]:
    """The real and imaginary parts of `VALUES[digits]`. Unlike a look-up, this vectorises."""
    real = imaginary = np.int8(0)
    for place in range(8):
        used = np.uint8(digits & (1 << place)) != 0
        real = np.int8(real + (_POWERS_REAL[place] if used else np.int8(0)))
        imaginary = np.int8(imaginary + (_POWERS_IMAGINARY[place] if used else np.int8(0)))
    return real, imaginary


@inlined
def from_parts(real: np.int8, imaginary: np.int8) -> np.uint8:
    """The inverse of `parts`: take off each power of φ, from the lowest, that the rest lacks."""
    digits = np.uint8(0)
    for place in range(8):
        # A multiple of φ^2k is 2^k·(a + jb), and of φ^(2k+1) too if a + b is even.
        used = np.uint8((real if place % 2 else real ^ imaginary) & (1 << place // 2)) != 0
        digits = np.uint8(digits | (np.uint8(1 << place) if used else np.uint8(0)))
        real = np.int8(real - (_POWERS_REAL[place] if used else np.int8(0)))
        imaginary = np.int8(imaginary - (_POWERS_IMAGINARY[place] if used else np.int8(0)))
    return digits


@inlined
def turned(real: np.int8, imaginary: np.int8, turns: int) -> tuple[np.int8, np.int8]:
    """The parts of j^turns times a number."""
    if turns & 1:
        real, imaginary = np.int8(-imaginary), real
    if turns & 2:
        real, imaginary = np.int8(-real), np.int8(-imaginary)
    return real, imaginary


@inlined
def plus_at_level(digits: np.uint8, integer: np.uint8, level: int) -> np.uint8:
    """digits + φ^level·integer."""
    real, imaginary = parts(digits)
    real = np.int8(real + _POWERS_REAL[level] * integer)
    return from_parts(real, np.int8(imaginary + _POWERS_IMAGINARY[level] * integer))


@kernel
def _add_turned(left: Array, right: Array, turns: int) -> Array:
    result = np.empty_like(left)
    a, b, out = left.reshape(-1), right.reshape(-1), result.reshape(-1)
    for i in range(out.size):
        (p, q), (x, y) = parts(a[i]), turned(*parts(b[i]), turns)
        out[i] = from_parts(np.int8(p + x), np.int8(q + y))
    return result


def add(left: Array, right: Array, turns: int = 0) -> Array:
    """left + j^turns·right, for matrices of digits; two turns subtract."""
    return _add_turned(left, right, turns % 4)


@kernel
def add_at_level(digits: Array, integers: Array, level: int) -> Array:
    """digits + φ^level·integers, where `integers` are real and uint8."""
    result = np.empty_like(digits)
    a, b, out = digits.reshape(-1), integers.reshape(-1), result.reshape(-1)
    for i in range(out.size):
        out[i] = plus_at_level(a[i], b[i], level)
    return result


def turn(digits: Array, turns: int) -> Array:
    """j^turns·digits."""
    return add(np.zeros(digits.shape, np.uint8), digits, turns) if turns % 4 else digits


@kernel
def _split(digits: Array) -> Array:
    """Each column as two: its real parts and its imaginary parts."""
    source, pairs = digits.reshape(-1), np.empty(2 * digits.size, np.uint8)
    for i in range(source.size):
        real, imaginary = parts(source[i])
        pairs[2 * i], pairs[2 * i + 1] = real & 15, imaginary & 15
    return pairs.reshape(len(digits), 2 * digits.shape[1])


@kernel
def _merge(pairs: Array) -> Array:
    source, digits = pairs.reshape(-1), np.empty(pairs.size // 2, np.uint8)
    for i in range(digits.size):
        digits[i] = from_parts(np.int8(source[2 * i]), np.int8(source[2 * i + 1]))
    return digits.reshape(len(pairs), pairs.shape[1] // 2)


def apply(linear: Callable[[Array], Array], digits: Array) -> Array:
    """Apply a map of integer columns, such as a code's basis, to columns of digits."""
    return _merge(np.ascontiguousarray(linear(_split(digits)), np.uint8))


@inlined
def _bounded(bits: np.uint32) -> np.float32:
    """The float with these bits, or 0 beyond 2^23. Only the bits tell a NaN under fast maths."""
    sound = np.uint32(bits << 1) < np.uint32(150 << 24)
    return np.uint32(bits if sound else np.uint32(0)).view(np.float32)


@inlined
def nearest_parts(
    real: np.uint32, imaginary: np.uint32, factor: complex, shift: complex
) -> tuple[np.int32, np.int32]:
    """symbol·factor + shift, rounded. The symbol is given by the bits of its two floats."""
    x, y, a, b = (
        _bounded(real),
        _bounded(imaginary),
        np.float32(factor.real),
        np.float32(factor.imag),
    )
    return (
        np.int32(np.rint(x * a - y * b + np.float32(shift.real))),
        np.int32(np.rint(x * b + y * a + np.float32(shift.imag))),
    )


@kernel
def nearest_digits(symbols: Array, factor: complex, shift: complex) -> Array:
    """Round symbols·factor + shift, a block in each row, to digits, a block in each column."""
    blocks, length = symbols.shape
    raw = symbols.reshape(-1).view(np.uint32)
    cells, digits = np.empty(length, np.uint8), np.empty((length, blocks), np.uint8)
    for block in range(blocks):
        row = raw[2 * length * block :]
        for i in range(length):
            real, imaginary = nearest_parts(row[2 * i], row[2 * i + 1], factor, shift)
            cells[i] = 16 * (real & 15) + (imaginary & 15)
        for i in range(length):
            digits[i, block] = DIGITS[cells[i]]
    return digits
