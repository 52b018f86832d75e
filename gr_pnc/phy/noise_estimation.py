"""The noise and interference in each OFDM symbol, from the empty subcarriers."""

import numpy as np

from gr_pnc.arrays import Array, Samples, kernel
from gr_pnc.phy.channel_estimation import TINY

_REACH = 6
_ALIKE = 4.0
"""Symbols whose readings differ by less than this factor are taken to have the same noise."""


@kernel
def symbol_noise(bins: Samples, used: int) -> Array:
    """The noise power in a cell, for each row of FFT outputs (symbols, fft_size).

    One symbol's few empty bins read it to 30%. So each is averaged with those of its neighbours
    that are like it, which keeps the edges of a hit sharp.
    """
    symbols, size = bins.shape
    first, stop = used // 2 + 1, size - used // 2
    raw = np.empty(symbols)
    for symbol in range(symbols):
        total = np.float32(0)
        for k in range(first, stop):
            total += bins[symbol, k].real ** 2 + bins[symbol, k].imag ** 2
        raw[symbol] = total * used / (size * size * (stop - first)) + TINY
    noise = np.empty(symbols)
    for symbol in range(symbols):
        near, count = 0.0, 0
        for other in range(max(0, symbol - _REACH), min(symbols, symbol + _REACH + 1)):
            alike = raw[symbol] < _ALIKE * raw[other] and raw[other] < _ALIKE * raw[symbol]
            near += raw[other] if alike else 0.0
            count += alike
        noise[symbol] = near / count
    return noise
