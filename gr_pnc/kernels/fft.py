"""A radix-2 FFT that transforms 16 OFDM symbols at once, for use inside compiled kernels.

    X[k] = Σ x[n] · exp(−j2πkn / N),   n = 0 … N − 1.

A library's FFT would cost a call from Python and three more passes over the burst. Here the data
stays in the fastest CPU cache all the way from the samples to the resource elements.

The data lies in a *tile*, which is a flat float32 array with one OFDM symbol in each SIMD lane.
Row n of a tile holds value n of all 16 symbols: first their 16 real parts, then their 16
imaginary parts.
"""

from typing import Any

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import inlined
from gr_pnc.kernels.simd import LANES, load, new_vector_array, store, transpose
from gr_pnc.kernels.simd_arithmetic import all_lanes

FLOATS_PER_ROW = 2 * LANES
"""The length of one row of a tile: a real and an imaginary part for each SIMD lane."""

ComplexVector = tuple[Any, Any]
"""16 complex numbers as two SIMD vectors of float32: the real parts and the imaginary parts."""

FFT_SIZES = (64, 128, 256)
"""The supported transform lengths."""

_MAX_SIZE = max(FFT_SIZES)
_TWIDDLES = np.exp(-2j * np.pi * np.arange(_MAX_SIZE // 2) / _MAX_SIZE).astype(np.complex64)
_BIT_REVERSED = np.arange(_MAX_SIZE).reshape([2] * (_MAX_SIZE.bit_length() - 1)).T.flatten()


@inlined
def new_tile(rows: int) -> Array:
    """Allocate an uninitialised tile: a flat float32 array for `rows` rows of 16 complex numbers.

    Each row takes 32 floats (16 real parts, then 16 imaginary parts) and starts on a cache line.
    """
    return new_vector_array(2 * rows)


@inlined
def load_row(tile: Array, row: int) -> ComplexVector:
    """Read a row of 16 complex numbers from a flat float32 array, as (real, imaginary) vectors."""
    return load(tile, row * FLOATS_PER_ROW), load(tile, row * FLOATS_PER_ROW + LANES)


@inlined
def store_row(tile: Array, row: int, value: ComplexVector) -> None:
    """Write 16 complex numbers, given as (real, imaginary) vectors, to a row of a float32 array."""
    store(tile, row * FLOATS_PER_ROW, value[0])
    store(tile, row * FLOATS_PER_ROW + LANES, value[1])


@inlined
def broadcast(number: np.complex64) -> ComplexVector:
    """Copy one complex number into all 16 SIMD lanes, as (real, imaginary) vectors."""
    return all_lanes(number.real), all_lanes(number.imag)


@inlined
def multiply(a: ComplexVector, b: ComplexVector) -> ComplexVector:
    """Return the complex product a · b in each SIMD lane of two (real, imaginary) vector pairs."""
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def conjugate(a: ComplexVector) -> ComplexVector:
    """Return the complex conjugate in each SIMD lane of a (real, imaginary) vector pair."""
    return a[0], np.float32(0) - a[1]


@inlined
def to_tile(tile: Array, symbols: Samples, count: int) -> None:
    """Transpose 16 OFDM symbols into a tile, so that each symbol lies in its own SIMD lane.

    Args:
        tile: The output, a flat float32 array with rows of 16 real and 16 imaginary parts. Lane i
            of row n receives symbols[i, n], for n < count.
        symbols: The input, complex64, of shape (16, count or more).
        count: The number of values to take from each symbol, at least 8.
    """
    floats = symbols.view(np.float32)
    for step in range(0, 2 * count, LANES):
        column = min(step, 2 * count - LANES)  # The last 16 × 16 square overlaps the one before.
        transpose(tile, (column * LANES, LANES), floats, (column, floats.shape[1]))


@inlined
def from_tile(symbols: Samples, first: int, tile: Array, count: int) -> None:
    """Transpose a tile, which has one OFDM symbol in each SIMD lane, back into 16 array rows.

    Args:
        symbols: The output, complex64, of shape (first + 16 or more, count or more).
            symbols[first + i, n] receives lane i of the tile's row n, for n < count.
        first: The first row of `symbols` to write.
        tile: The input, a flat float32 array with rows of 16 real and 16 imaginary parts.
        count: The number of values to write for each symbol, at least 8.
    """
    floats = symbols.view(np.float32)
    for step in range(0, 2 * count, LANES):
        column = min(step, 2 * count - LANES)
        width = floats.shape[1]
        transpose(floats, (first * width + column, width), tile, (column * LANES, LANES))


@inlined
def fft(tile: Array, size: int) -> None:
    """Compute 16 unscaled FFTs in place, by radix-2 decimation in frequency.

    In each SIMD lane, X[k] = Σ x[n] · exp(−j2πkn / size). The NumPy version is `numpy.fft.fft`.

    Args:
        tile: A flat float32 array with `size` rows of 16 real and 16 imaginary parts. Row n holds
            x[n] on entry. On return the rows are in bit-reversed order: X[k] is in row
            `row_of_bin(k, size)`.
        size: The transform length: 64, 128 or 256.
    """
    half = size // 2
    twiddle_stride = _MAX_SIZE // size
    while half:
        for n in range(half):
            twiddle = broadcast(_TWIDDLES[n * twiddle_stride])
            row = n
            while row < size:
                a = load_row(tile, row)
                b = load_row(tile, row + half)
                store_row(tile, row, (a[0] + b[0], a[1] + b[1]))
                store_row(tile, row + half, multiply((a[0] - b[0], a[1] - b[1]), twiddle))
                row += 2 * half
        half = half // 2
        twiddle_stride = 2 * twiddle_stride


@inlined
def row_of_bin(bin_number: int, size: int) -> int:
    """Return the row that holds a bin in the bit-reversed output of an FFT of length `size`.

    `bin_number` is taken modulo `size`, so it may be negative.
    """
    row: int = _BIT_REVERSED[bin_number & (size - 1)] * size // _MAX_SIZE
    return row
