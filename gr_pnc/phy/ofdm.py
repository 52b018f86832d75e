"""OFDM modulation and demodulation, on a sample clock and a carrier that may be off.

Cells of unit power make samples of unit power.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from gr_pnc.arrays import Array, Samples, kernel
from gr_pnc.phy.noise_estimation import symbol_noise
from gr_pnc.phy.numerology import Numerology

PEAK = 0.7
"""No sample that we send is larger, so that the radio's own filters have room."""


class Timing(NamedTuple):
    """Where a burst lies in a node's own samples."""

    start: float
    """Of the first OFDM symbol's cyclic prefix."""
    sfo: float = 0.0
    """Sampling frequency offset: one of the burst's samples lasts 1 + sfo of the node's."""
    cfo: float = 0.0
    """Carrier frequency offset, in radians a sample."""
    phase: float = 0.0
    """Of the carrier at `start`."""

    def after(self, samples: float) -> "Timing":
        """The same clock and carrier, for a burst that begins this many of its samples later."""
        shift = samples * (1 + self.sfo)
        return Timing(self.start + shift, self.sfo, self.cfo, self.phase + self.cfo * shift)


def modulate(
    numerology: Numerology, grid: Samples, timing: Timing, amplitude: float
) -> tuple[int, Samples]:
    """The time of the first sample, and the samples, of a grid (OFDM symbols, used)."""
    start, sfo, cfo, phase = map(float, timing)
    first, period = round(start), numerology.symbol_samples * (1 + sfo)
    scale = amplitude / math.sqrt(numerology.used)
    bins = _to_bins(grid, numerology.fft_size, start - first, period, scale)
    symbols = scipy.fft.ifft(bins, norm="forward", overwrite_x=True)
    return first, _add_prefixes(symbols, numerology.prefix, start - first, period, cfo, phase)


def demodulate_with_noise(
    numerology: Numerology, samples: Samples, timing: Timing, symbols: int
) -> tuple[Samples, Array]:
    """A grid (symbols, used), and the noise power in a cell of each OFDM symbol.

    `timing.start` counts from `samples[0]`, and samples that are missing read as zero.
    """
    start, sfo, cfo, phase = map(float, timing)
    period, skip = numerology.symbol_samples * (1 + sfo), numerology.prefix - numerology.early
    windows = _drop_prefixes(samples, symbols, numerology.fft_size, skip, start, period, cfo, phase)
    bins = scipy.fft.fft(windows, overwrite_x=True)
    grid = _from_bins(bins, numerology.used, numerology.early, start, period)
    return grid, symbol_noise(bins, numerology.used)


def demodulate(numerology: Numerology, samples: Samples, timing: Timing, symbols: int) -> Samples:
    return demodulate_with_noise(numerology, samples, timing, symbols)[0]


@kernel
def fill(grid: Samples, data: Array, first: int, symbols: Samples, scale: float) -> None:
    """Put scaled symbols into the columns `data`, from the data cell numbered `first` on."""
    if first < 0 or first + len(symbols) > len(grid) * len(data):
        raise ValueError("the symbols do not fit the burst")
    row, cell = divmod(first, len(data))
    for symbol in symbols:
        grid[row, data[cell]] = symbol * np.float32(scale)
        cell += 1
        if cell == len(data):
            row, cell = row + 1, 0


@kernel
def data_cells(grid: Samples, data: Array) -> Samples:
    cells = np.empty((len(grid), len(data)), np.complex64)
    for row in range(len(grid)):
        for cell in range(len(data)):
            cells[row, cell] = grid[row, data[cell]]
    return cells.ravel()


@kernel
def _place(start: float, period: float, symbol: int) -> tuple[int, float]:
    """The sample nearest to an OFDM symbol's start, and the fraction that is left."""
    exact = start + symbol * period
    whole = math.floor(exact + 0.5)
    return whole, exact - whole


@kernel
def _phasors(radians: float, count: int) -> Samples:
    phasors = np.empty(count, np.complex64)
    step, phasor = cmath.exp(1j * radians), 1 + 0j
    for n in range(count):
        phasors[n] = phasor
        phasor *= step
    return phasors


@kernel
def _to_bins(grid: Samples, size: int, start: float, period: float, scale: float) -> Samples:
    bins, edge = np.zeros((len(grid), size), np.complex64), grid.shape[1] // 2
    for symbol in range(len(grid)):
        step = cmath.exp(-2j * math.pi * _place(start, period, symbol)[1] / size)
        slope = scale + 0j
        for k in range(1, edge + 1):
            slope *= step
            bins[symbol, k] = grid[symbol, edge - 1 + k] * slope
            bins[symbol, size - k] = grid[symbol, edge - k] * slope.conjugate()
    return bins


@kernel
def _add_prefixes(
    symbols: Samples, prefix: int, start: float, period: float, cfo: float, phase: float
) -> Samples:
    size = symbols.shape[1]
    samples = np.zeros(_place(start, period, len(symbols))[0], np.complex64)
    phasors = _phasors(cfo, int(period) + 2)
    for symbol in range(len(symbols)):
        begin = _place(start, period, symbol)[0]
        carrier = np.complex64(cmath.exp(1j * (phase + cfo * (begin - start))))
        for n in range(_place(start, period, symbol + 1)[0] - begin):
            sample = symbols[symbol, (n - prefix) & (size - 1)] * carrier * phasors[n]
            power = sample.real**2 + sample.imag**2
            if power > PEAK**2:
                sample *= np.float32(PEAK / math.sqrt(power))
            samples[begin + n] = sample
    return samples


@kernel
def _drop_prefixes(
    samples: Samples,
    symbols: int,
    size: int,
    skip: int,
    start: float,
    period: float,
    cfo: float,
    phase: float,
) -> Samples:
    windows = np.zeros((symbols, size), np.complex64)
    phasors = _phasors(-cfo, size)
    for symbol in range(symbols):
        begin = _place(start, period, symbol)[0] + skip
        carrier = np.complex64(cmath.exp(-1j * (phase + cfo * (begin - start))))
        for n in range(max(0, -begin), min(size, len(samples) - begin)):
            windows[symbol, n] = samples[begin + n] * carrier * phasors[n]
    return windows


@kernel
def _from_bins(bins: Samples, used: int, early: int, start: float, period: float) -> Samples:
    grid, size, edge = np.empty((len(bins), used), np.complex64), bins.shape[1], used // 2
    for symbol in range(len(bins)):
        step = cmath.exp(2j * math.pi * (_place(start, period, symbol)[1] + early) / size)
        slope = math.sqrt(used) / size + 0j
        for k in range(1, edge + 1):
            slope *= step
            grid[symbol, edge - 1 + k] = bins[symbol, k] * slope
            grid[symbol, edge - k] = bins[symbol, size - k] * slope.conjugate()
    return grid
