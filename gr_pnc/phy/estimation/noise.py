"""The noise and interference in each OFDM symbol, from the empty subcarriers."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import TINY

_REACH = 6
_ALIKE = 4.0
"""Symbols whose readings differ by less than this factor are taken to have the same noise."""


@kernel
def symbol_noise(empty: Array) -> Array:
    """The noise power in a cell of each OFDM symbol, from the mean power of its empty bins.

    One symbol's few empty bins read it to 30%. So each is averaged with those of its neighbours
    that are like it, which keeps the edges of a hit sharp.
    """
    symbols = len(empty)
    padded = np.zeros(symbols + 2 * _REACH)  # a zero is like no reading
    for symbol in range(symbols):
        padded[_REACH + symbol] = empty[symbol] + TINY
    noise = np.empty(symbols)
    for symbol in range(symbols):
        own, near, count = padded[symbol + _REACH], 0.0, 0.0
        for offset in range(2 * _REACH + 1):
            other = padded[symbol + offset]
            alike = (own < _ALIKE * other) & (other < _ALIKE * own)
            near += other if alike else 0.0
            count += 1.0 if alike else 0.0
        noise[symbol] = near / count
    return noise
