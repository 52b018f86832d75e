"""Arithmetic on Gaussian integers (a + jb, with whole a and b) modulo φ⁸ = 16, where φ = 1 + j.

Each number is stored in one byte, as its *digits*: bit l of the byte is d_l in Σ d_l·φ^l. So
reducing modulo φ^m keeps the low m bits, and bit l is what the code at level l protects. Addition
has carries, because 2 = −jφ², so it is done on the real and imaginary parts, modulo 16.

>>> one = np.ones((1, 1), np.uint8)
>>> f"{add(one, one)[0, 0] % 16:04b}"  # 1 + 1 = φ² + φ³, modulo φ⁴
'1100'
"""

from collections.abc import Callable

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import inlined, kernel

PHI_POWERS = np.cumprod([1] + [1 + 1j] * 8)
"""φ^l for l = 0 to 8, complex."""
UNITS = np.array([1, 1j, -1, -1j])
"""j^k for k = 0 to 3: the phase rotations that map the Gaussian integers onto themselves."""
VALUES = (((np.arange(256)[:, None] >> np.arange(8)) & 1) * PHI_POWERS[:8]).sum(axis=1)
"""The Gaussian integer Σ d_l·φ^l for each byte of digits, complex, of shape (256,)."""

_REAL = (VALUES.real.astype(int) & 15).astype(np.uint8)
_IMAGINARY = (VALUES.imag.astype(int) & 15).astype(np.uint8)
DIGITS = np.argsort(16 * _REAL.astype(int) + _IMAGINARY).astype(np.uint8)
"""The inverse of VALUES: the digits at index 16·(real part) + (imaginary part), each modulo 16."""

_POWERS_REAL = PHI_POWERS.real.astype(np.int8)
_POWERS_IMAGINARY = PHI_POWERS.imag.astype(np.int8)
_FLOAT_LIMIT_BITS = (127 + 23) << 23
"""The bit pattern of the float32 2^23, from which on a float32 has no fractional part."""


def digits_of(values: Array) -> Array:
    """Return the lowest eight binary digits, in base φ = 1 + j, of rounded complex numbers.

    Bit l of a result is d_l in a + jb = Σ d_l·φ^l, where a and b are the rounded real and imaginary
    parts, each modulo 16. For example, 2 + j = 1 + φ gives 0b11. Both −1 and 15 give 0b11111101.
    `values` has any shape, and the result is uint8, of the same shape.
    """
    real = np.rint(values.real).astype(int)
    imaginary = np.rint(values.imag).astype(int)
    # The table maps the two parts, each modulo 16 (`& 15`), to the byte of digits.
    digits: Array = DIGITS[16 * (real & 15) + (imaginary & 15)]
    return digits


@inlined
def to_parts(digits: np.uint8) -> tuple[np.int8, np.int8]:
    """Return the real and imaginary parts of Σ d_l·(1 + j)^l, where d_l is bit l of `digits`.

    The parts are signed, and are not reduced modulo 16. Unlike a table look-up, this code
    vectorises.
    """
    real = np.int8(0)
    imaginary = np.int8(0)
    for level in range(8):
        is_one = np.uint8(digits & (1 << level)) != 0
        real = np.int8(real + (_POWERS_REAL[level] if is_one else np.int8(0)))
        imaginary = np.int8(imaginary + (_POWERS_IMAGINARY[level] if is_one else np.int8(0)))
    return real, imaginary


@inlined
def from_parts(real: np.int8, imaginary: np.int8) -> np.uint8:
    """Return the byte whose bit l is d_l in real + j·imaginary = Σ d_l·φ^l, with φ = 1 + j.

    The equation holds with the real and the imaginary part each modulo 16. For example, (2, 1)
    gives 0b11, and (−1, 0) gives 0b11111101. The remainder starts as the input. For l = 0 to 7, d_l
    is 1 if the remainder is not a multiple of φ^(l+1), and d_l·φ^l is then subtracted from it.
    """
    digits = np.uint8(0)
    for level in range(8):
        # A multiple of φ^2k is 2^k·(a + jb). It is also a multiple of φ^(2k+1) if a + b is even,
        # and then of φ^(2k+2) if a is even.
        is_one = np.uint8((real if level % 2 else real ^ imaginary) & (1 << level // 2)) != 0
        digits = np.uint8(digits | (np.uint8(1 << level) if is_one else np.uint8(0)))
        real = np.int8(real - (_POWERS_REAL[level] if is_one else np.int8(0)))
        imaginary = np.int8(imaginary - (_POWERS_IMAGINARY[level] if is_one else np.int8(0)))
    return digits


@inlined
def rotate_parts(real: np.int8, imaginary: np.int8, rotation: int) -> tuple[np.int8, np.int8]:
    """Return the real and imaginary parts of j^rotation·(real + j·imaginary)."""
    if rotation & 1:  # Multiply by j.
        old_real = real
        real = np.int8(-imaginary)
        imaginary = old_real
    if rotation & 2:  # Multiply by −1.
        real = np.int8(-real)
        imaginary = np.int8(-imaginary)
    return real, imaginary


@inlined
def add_one_at_level(digits: np.uint8, integer: np.uint8, level: int) -> np.uint8:
    """Return x + φ^level·integer, for one complex integer x (`digits`) and a real `integer`.

    For example, x = 1 (0b001), integer 1 and level 2 give 1 + 2j (0b101). `level` is from 0 to 7.
    For x and the result, a uint8 holds a + jb = Σ (bit l)·φ^l, where φ = 1 + j and the integers a
    and b are each modulo 16 (so −1 equals 15). `integer` is an ordinary number.
    """
    real, imaginary = to_parts(digits)
    real = np.int8(real + _POWERS_REAL[level] * integer)
    return from_parts(real, np.int8(imaginary + _POWERS_IMAGINARY[level] * integer))


@kernel
def _add_rotated(left: Array, right: Array, rotation: int) -> Array:
    """Return left + j^rotation·right modulo 16, element by element.

    All three are contiguous uint8 arrays of one shape. Each byte is a Gaussian integer, with the
    digit of (1 + j)^l in bit l. The real and the imaginary part are each taken modulo 16.
    """
    result = np.empty_like(left)
    flat_left = left.reshape(-1)
    flat_right = right.reshape(-1)
    flat_result = result.reshape(-1)
    for i in range(flat_result.size):
        left_re, left_im = to_parts(flat_left[i])
        right_re, right_im = rotate_parts(*to_parts(flat_right[i]), rotation)
        flat_result[i] = from_parts(np.int8(left_re + right_re), np.int8(left_im + right_im))
    return result


def add(left: Array, right: Array, rotation: int = 0) -> Array:
    """Return left + j^rotation·right, element by element, for complex integers stored as bytes.

    A uint8 holds a + jb = Σ (bit l)·(1 + j)^l, with the integers a and b each modulo 16 (so −1
    equals 15). For example, 0b01 + 0b10 is 1 + (1 + j) = 0b11. The sum has carries, so it is not an
    XOR: 0b01 + 0b01 = 0b11101100, which is 2.

    Args:
        left: A uint8 matrix of such numbers.
        right: A matrix of the same form and shape. So is the result.
        rotation: The phase rotation of `right`, in steps of 90°. A rotation of 2 subtracts.
    """
    return _add_rotated(left, right, rotation % 4)


def subtract(left: Array, right: Array, rotation: int = 0) -> Array:
    """Return left − j^rotation·right, element by element, for complex integers stored as bytes.

    All three are uint8 matrices of one shape. A uint8 holds a + jb = Σ (bit l)·(1 + j)^l, with the
    integers a and b each modulo 16 (so −1 equals 15). For example, with rotation 0, 0 − 1 gives
    0b11111101.
    """
    return _add_rotated(left, right, (rotation + 2) % 4)  # j² = −1


@kernel
def add_at_level(digits: Array, integers: Array, level: int) -> Array:
    """Return x + φ^level·integers modulo 16, element by element, where φ = 1 + j.

    The real and the imaginary part are each taken modulo 16.

    Args:
        digits: The Gaussian integers x, as a uint8 array with the digit of φ^l in bit l. The result
            has the same form and shape.
        integers: Ordinary real integers, uint8, of the same shape.
        level: The power of φ, from 0 to 7.
    """
    result = np.empty_like(digits)
    flat_digits = digits.reshape(-1)
    flat_integers = integers.reshape(-1)
    flat_result = result.reshape(-1)
    for i in range(flat_result.size):
        flat_result[i] = add_one_at_level(flat_digits[i], flat_integers[i], level)
    return result


def rotate(digits: Array, rotation: int) -> Array:
    """Return j^rotation·x, element by element: a rotation in steps of 90°.

    `digits` holds x, and the result has the same form and shape. A uint8 holds a + jb = Σ (bit
    l)·(1 + j)^l, with the integers a and b each modulo 16 (so −1 equals 15). For example, rotation
    1 turns 1 + j (0b10) into −1 + j (0b11111110). If the rotation is a multiple of 4, the result is
    `digits` itself and not a copy.
    """
    return add(np.zeros(digits.shape, np.uint8), digits, rotation) if rotation % 4 else digits


@kernel
def _split_into_parts(digits: Array) -> Array:
    """Split each column of Gaussian integers into a column of real and one of imaginary parts.

    Args:
        digits: uint8, of shape (rows, columns), with the digit of (1 + j)^l in bit l.

    Returns:
        The parts modulo 16, uint8, of shape (rows, 2·columns). Even columns are the real parts.
    """
    flat_digits = digits.reshape(-1)
    parts = np.empty(2 * digits.size, np.uint8)
    for i in range(flat_digits.size):
        real, imaginary = to_parts(flat_digits[i])
        parts[2 * i] = real & 15
        parts[2 * i + 1] = imaginary & 15
    return parts.reshape(len(digits), 2 * digits.shape[1])


@kernel
def _merge_parts(parts: Array) -> Array:
    """Merge alternate columns of real and imaginary parts into columns of Gaussian integers.

    The real and the imaginary part are each taken modulo 16.

    Args:
        parts: uint8, of shape (rows, 2·columns). Even columns are the real parts.

    Returns:
        uint8, of shape (rows, columns), with the digit of (1 + j)^l in bit l.
    """
    flat_parts = parts.reshape(-1)
    digits = np.empty(parts.size // 2, np.uint8)
    for i in range(digits.size):
        digits[i] = from_parts(np.int8(flat_parts[2 * i]), np.int8(flat_parts[2 * i + 1]))
    return digits.reshape(len(parts), parts.shape[1] // 2)


def apply_linear_map(linear_map: Callable[[Array], Array], digits: Array) -> Array:
    """Return M·Re(z) + j·M·Im(z) for each column z of `digits`, and a real integer matrix M.

    Args:
        linear_map: Returns M·v for each column v of a uint8 matrix of ordinary integers. Its result
            need only be right modulo 16.
        digits: Complex integers, of shape (block length, code blocks). A uint8 holds a + jb = Σ
            (bit l)·(1 + j)^l, with the integers a and b each modulo 16 (so −1 equals 15).

    Returns:
        The products, in the same form and shape as `digits`.
    """
    return _merge_parts(np.ascontiguousarray(linear_map(_split_into_parts(digits)), np.uint8))


@inlined
def _float_or_zero(bits: np.uint32) -> np.float32:
    """Return the float32 with this bit pattern, or 0 if it is a NaN or its magnitude is ≥ 2^23.

    The test reads the bits, because code compiled with fastmath assumes that no float is a NaN.
    """
    # Shifting left by one drops the sign bit.
    in_range = np.uint32(bits << 1) < np.uint32(_FLOAT_LIMIT_BITS << 1)
    return np.uint32(bits if in_range else np.uint32(0)).view(np.float32)


@inlined
def nearest_parts(
    real_bits: np.uint32, imaginary_bits: np.uint32, factor: complex, shift: complex
) -> tuple[np.int32, np.int32]:
    """Return the real and imaginary parts of symbol·factor + shift, rounded to integers.

    The complex64 symbol is given by the bit patterns of its two floats. A part that is a NaN, or
    whose magnitude is 2^23 or more, counts as 0.
    """
    real = _float_or_zero(real_bits)
    imaginary = _float_or_zero(imaginary_bits)
    factor_re = np.float32(factor.real)
    factor_im = np.float32(factor.imag)
    return (
        np.int32(np.rint(real * factor_re - imaginary * factor_im + np.float32(shift.real))),
        np.int32(np.rint(real * factor_im + imaginary * factor_re + np.float32(shift.imag))),
    )


@kernel
def nearest_digits(symbols: Array, factor: complex, shift: complex) -> Array:
    """Round symbols·factor + shift to the nearest Gaussian integers (a hard decision).

    Args:
        symbols: Lattice symbols, complex64, of shape (code blocks, block length). A real or
            imaginary part that is a NaN, or has a magnitude of 2^23 or more, counts as 0.
        factor: The complex factor that brings the symbols to a spacing of 1.
        shift: The offset that then brings them onto whole real and imaginary parts.

    Returns:
        The Gaussian integers, with the real and the imaginary part each modulo 16: uint8, with the
        digit of (1 + j)^l in bit l. The shape is transposed: (block length, code blocks).
    """
    blocks, length = symbols.shape
    float_bits = symbols.reshape(-1).view(np.uint32)
    table_indices = np.empty(length, np.uint8)
    digits = np.empty((length, blocks), np.uint8)
    for block in range(blocks):
        row = float_bits[2 * length * block :]
        for i in range(length):
            real, imaginary = nearest_parts(row[2 * i], row[2 * i + 1], factor, shift)
            # DIGITS maps the two parts, each modulo 16 (`& 15`), to the byte of digits.
            table_indices[i] = 16 * (real & 15) + (imaginary & 15)
        for i in range(length):
            digits[i, block] = DIGITS[table_indices[i]]
    return digits
