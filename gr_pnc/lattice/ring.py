"""Gaussian integers modulo φ⁸ = 16, where φ = 1 + j.

An element is one byte, its *digits*: bit l is d_l in Σ d_l·φ^l. So reducing modulo φ^m keeps the
low m bits, and bit l is what level l sees. Addition carries (2 = −jφ²), so it goes by table.

>>> one = np.ones((1, 1), np.uint8)
>>> f"{add(one, one)[0, 0] % 16:04b}"  # 1 + 1 = φ² + φ³, modulo φ⁴
'1100'
"""

from collections.abc import Callable

import numpy as np

from gr_pnc.arrays import Array, kernel

PHI_POWERS = np.cumprod([1] + [1 + 1j] * 8)
UNITS = np.array([1, 1j, -1, -1j])
VALUES = (((np.arange(256)[:, None] >> np.arange(8)) & 1) * PHI_POWERS[:8]).sum(axis=1)
"""A Gaussian integer for each byte of digits."""

_REAL = (VALUES.real.astype(int) & 15).astype(np.uint8)
_IMAGINARY = (VALUES.imag.astype(int) & 15).astype(np.uint8)
_DIGITS = np.argsort(16 * _REAL.astype(int) + _IMAGINARY).astype(np.uint8)


def digits_of(values: Array) -> Array:
    """The digits of Gaussian integers, given as complex numbers."""
    real, imaginary = np.rint(values.real).astype(int), np.rint(values.imag).astype(int)
    digits: Array = _DIGITS[16 * (real & 15) + (imaginary & 15)]
    return digits


_SUMS = digits_of(VALUES[:, None] + VALUES)
_TURNED = digits_of(UNITS[:, None] * VALUES)
_SCALED = digits_of(PHI_POWERS[:8, None] * np.arange(256))


@kernel
def _add_mapped(left: Array, right: Array, table: Array, sums: Array) -> Array:
    result = np.empty_like(left)
    a, b, out = left.reshape(-1), right.reshape(-1), result.reshape(-1)
    for i in range(out.size):
        out[i] = sums[a[i], table[b[i]]]
    return result


def add(left: Array, right: Array, turns: int = 0) -> Array:
    """left + j^turns·right, for matrices of digits; two turns subtract."""
    return _add_mapped(left, right, _TURNED[turns % 4], _SUMS)


def add_at_level(digits: Array, integers: Array, level: int) -> Array:
    """digits + φ^level·integers, where `integers` are real and uint8."""
    return _add_mapped(digits, integers, _SCALED[level], _SUMS)


def turn(digits: Array, turns: int) -> Array:
    """j^turns·digits."""
    return add(np.zeros_like(digits), digits, turns) if turns % 4 else digits


@kernel
def _split(digits: Array) -> Array:
    length, blocks = digits.shape
    parts = np.empty((length, blocks, 2), np.uint8)
    source, out = digits.reshape(-1), parts.reshape(-1, 2)
    for i in range(source.size):
        out[i, 0], out[i, 1] = _REAL[source[i]], _IMAGINARY[source[i]]
    return parts.reshape(length, 2 * blocks)


@kernel
def _merge(parts: Array) -> Array:
    digits = np.empty((parts.shape[0], parts.shape[1] // 2), np.uint8)
    source, out = parts.reshape(-1, 2), digits.reshape(-1)
    for i in range(out.size):
        out[i] = _DIGITS[16 * (source[i, 0] & 15) + (source[i, 1] & 15)]
    return digits


def apply(linear: Callable[[Array], Array], digits: Array) -> Array:
    """Apply a map of integer columns, such as a code's basis, to columns of digits."""
    return _merge(np.ascontiguousarray(linear(_split(digits)), np.uint8))


@kernel
def nearest_digits(symbols: Array, factor: complex, shift: complex) -> Array:
    """Round symbols·factor + shift, a block in each row, to digits, a block in each column."""
    blocks, length = symbols.shape
    raw = symbols.reshape(-1).view(np.uint32).copy()
    for i in range(len(raw)):
        # Only the bits can tell a NaN under fast maths. This bound is 2^23.
        raw[i] = raw[i] if np.uint32(raw[i] << 1) < np.uint32(150 << 24) else np.uint32(0)
    parts, cells = raw.view(np.float32), np.empty(blocks * length, np.uint8)
    a, b = np.float32(factor.real), np.float32(factor.imag)
    for i in range(len(cells)):
        real = np.rint(parts[2 * i] * a - parts[2 * i + 1] * b + np.float32(shift.real))
        imaginary = np.rint(parts[2 * i] * b + parts[2 * i + 1] * a + np.float32(shift.imag))
        cells[i] = 16 * (np.int32(real) & 15) + (np.int32(imaginary) & 15)
    digits = np.empty((length, blocks), np.uint8)
    for block in range(blocks):
        for i in range(length):
            digits[i, block] = _DIGITS[cells[np.uint64(block * length + i)]]
    return digits
