"""The FFT of sixteen OFDM symbols at once, for kernels.

A library's FFT costs a call from Python and three more passes over the burst. Here a *tile* stays
in the nearest cache from the samples to the cells. Its row n holds value n of each of sixteen
symbols: their real parts, and then their imaginary parts. A *value* is such a pair of lanes.
"""

from typing import Any

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import inlined
from gr_pnc.kernels.simd import LANES, load, new_rows, store, transpose
from gr_pnc.kernels.simd_arithmetic import all_lanes

ROW = 2 * LANES
Value = tuple[Any, Any]

FFT_SIZES = (64, 128, 256)
_LARGEST = max(FFT_SIZES)
_TWIDDLES = np.exp(-2j * np.pi * np.arange(_LARGEST // 2) / _LARGEST).astype(np.complex64)
_BIT_REVERSED = np.arange(_LARGEST).reshape([2] * (_LARGEST.bit_length() - 1)).T.flatten()


@inlined
def new_tile(rows: int) -> Array:
    return new_rows(2 * rows)


@inlined
def get(tile: Array, row: int) -> Value:
    return load(tile, row * ROW), load(tile, row * ROW + LANES)


@inlined
def put(tile: Array, row: int, value: Value) -> None:
    store(tile, row * ROW, value[0])
    store(tile, row * ROW + LANES, value[1])


@inlined
def spread(number: np.complex64) -> Value:
    return all_lanes(number.real), all_lanes(number.imag)


@inlined
def times(a: Value, b: Value) -> Value:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


@inlined
def conjugate(a: Value) -> Value:
    return a[0], np.float32(0) - a[1]


@inlined
def to_tile(tile: Array, symbols: Samples, count: int) -> None:
    """The first `count` values, at least 8, of each of the sixteen rows of `symbols`."""
    floats = symbols.view(np.float32)
    for step in range(0, 2 * count, LANES):
        at = min(step, 2 * count - LANES)  # the last square overlaps the one before
        transpose(tile, (at * LANES, LANES), floats, (at, floats.shape[1]))


@inlined
def from_tile(symbols: Samples, first: int, tile: Array, count: int) -> None:
    """The inverse of `to_tile`, into the sixteen rows from `first` on."""
    floats = symbols.view(np.float32)
    for step in range(0, 2 * count, LANES):
        at, width = min(step, 2 * count - LANES), floats.shape[1]
        transpose(floats, (first * width + at, width), tile, (at * LANES, LANES))


@inlined
def fft(tile: Array, size: int) -> None:
    """In place and unscaled, by decimation in frequency. `row_of` says where each bin ends up."""
    half, stride = size // 2, _LARGEST // size
    while half:
        for n in range(half):
            twiddle, row = spread(_TWIDDLES[n * stride]), n
            while row < size:
                a, b = get(tile, row), get(tile, row + half)
                put(tile, row, (a[0] + b[0], a[1] + b[1]))
                put(tile, row + half, times((a[0] - b[0], a[1] - b[1]), twiddle))
                row += 2 * half
        half, stride = half // 2, 2 * stride


@inlined
def row_of(bin_number: int, size: int) -> int:
    """After `fft`, the row of a bin, which is counted modulo `size`."""
    row: int = _BIT_REVERSED[bin_number & (size - 1)] * size // _LARGEST
    return row
