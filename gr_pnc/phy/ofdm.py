"""OFDM between a grid of cells and samples, on a clock and a carrier that may be off.

A grid has one row for each OFDM symbol and one column for each used subcarrier.
Cells of unit power make samples of unit power.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np
import scipy.fft

from gr_pnc.arrays import Samples, kernel

FFT = 64
PREFIX = 16
ROW = FFT + PREFIX
EDGE = 26
SUBCARRIERS = np.array([k for k in range(-EDGE, EDGE + 1) if k])
USED = len(SUBCARRIERS)
PILOTS = np.flatnonzero(np.isin(np.abs(SUBCARRIERS), (7, 21)))
DATA = np.setdiff1d(np.arange(USED), PILOTS)
CELLS = len(DATA)
"""Data cells in a row."""

PEAK = 0.7
"""No sample that we send is larger, so that the radio's own filters have room."""

# The FFT window opens this early, which leaves the prefix room for precursors and for echoes.
_EARLY = 6


class Timing(NamedTuple):
    """Where a burst lies in a node's own samples."""

    start: float
    """Of the first row's prefix."""
    stretch: float = 0.0
    """A row lasts ROW × (1 + stretch) samples."""
    frequency: float = 0.0
    """Of the carrier, in radians a sample."""
    phase: float = 0.0
    """Of the carrier at `start`."""

    def at_row(self, row: float) -> "Timing":
        """The same clock and carrier, for a burst that begins `row` rows later."""
        shift = row * ROW * (1 + self.stretch)
        return self._replace(start=self.start + shift, phase=self.phase + self.frequency * shift)


def rows_for(cells: int) -> int:
    return -(-cells // CELLS)


def modulate(grid: Samples, timing: Timing, amplitude: float) -> tuple[int, Samples]:
    """Return the time of the first sample, and the samples."""
    first = round(timing.start)
    offset = float(timing.start - first)
    bins = _to_bins(grid, offset, float(timing.stretch), amplitude / math.sqrt(USED))
    rows = scipy.fft.ifft(bins, norm="forward", overwrite_x=True)
    return first, _to_samples(rows, offset, *map(float, timing[1:]))


def demodulate(samples: Samples, timing: Timing, rows: int) -> Samples:
    """Return a grid. `timing.start` counts from `samples[0]`; missing samples read as zero."""
    windows = _from_samples(samples, rows, *map(float, timing))
    bins = scipy.fft.fft(windows, overwrite_x=True)
    return _from_bins(bins, float(timing.start), float(timing.stretch))


@kernel
def fill(grid: Samples, first: int, symbols: Samples, scale: float) -> None:
    """Put scaled symbols into the data cells, from the cell numbered `first` on."""
    if first < 0 or first + len(symbols) > len(grid) * CELLS:
        raise ValueError("the symbols do not fit the burst")
    row, cell = divmod(first, CELLS)
    for symbol in symbols:
        grid[row, DATA[cell]] = symbol * np.float32(scale)
        cell += 1
        if cell == CELLS:
            row, cell = row + 1, 0


@kernel
def data_cells(grid: Samples) -> Samples:
    cells = np.empty(len(grid) * CELLS, np.complex64)
    for row in range(len(grid)):
        for cell in range(CELLS):
            cells[row * CELLS + cell] = grid[row, DATA[cell]]
    return cells


@kernel
def _place(start: float, stretch: float, row: int) -> tuple[int, float]:
    """The sample nearest to a row's start, and the fraction that is left."""
    exact = start + row * ROW * (1 + stretch)
    whole = math.floor(exact + 0.5)
    return whole, exact - whole


@kernel
def _turns(frequency: float, count: int) -> Samples:
    turns = np.empty(count, np.complex64)
    for n in range(count):
        turns[n] = cmath.exp(1j * frequency * n)
    return turns


@kernel
def _to_bins(grid: Samples, start: float, stretch: float, scale: float) -> Samples:
    bins = np.zeros((len(grid), FFT), np.complex64)
    for row in range(len(grid)):
        step = cmath.exp(-2j * math.pi * _place(start, stretch, row)[1] / FFT)
        slope = scale + 0j
        for k in range(1, EDGE + 1):
            slope *= step
            bins[row, k] = grid[row, EDGE - 1 + k] * slope
            bins[row, FFT - k] = grid[row, EDGE - k] * slope.conjugate()
    return bins


@kernel
def _to_samples(
    rows: Samples, start: float, stretch: float, frequency: float, phase: float
) -> Samples:
    samples = np.zeros(_place(start, stretch, len(rows))[0], np.complex64)
    turns = _turns(frequency, ROW + 1)
    for row in range(len(rows)):
        begin = _place(start, stretch, row)[0]
        carrier = np.complex64(cmath.exp(1j * (phase + frequency * (begin - start))))
        for n in range(_place(start, stretch, row + 1)[0] - begin):
            sample = rows[row, (n - PREFIX) & (FFT - 1)] * carrier * turns[n]
            power = sample.real**2 + sample.imag**2
            if power > PEAK**2:
                sample *= np.float32(PEAK / math.sqrt(power))
            samples[begin + n] = sample
    return samples


@kernel
def _from_samples(
    samples: Samples, rows: int, start: float, stretch: float, frequency: float, phase: float
) -> Samples:
    windows = np.zeros((rows, FFT), np.complex64)
    turns = _turns(-frequency, FFT)
    for row in range(rows):
        begin = _place(start, stretch, row)[0] + PREFIX - _EARLY
        carrier = np.complex64(cmath.exp(-1j * (phase + frequency * (begin - start))))
        for n in range(max(0, -begin), min(FFT, len(samples) - begin)):
            windows[row, n] = samples[begin + n] * carrier * turns[n]
    return windows


@kernel
def _from_bins(bins: Samples, start: float, stretch: float) -> Samples:
    grid = np.empty((len(bins), USED), np.complex64)
    for row in range(len(bins)):
        step = cmath.exp(2j * math.pi * (_place(start, stretch, row)[1] + _EARLY) / FFT)
        slope = math.sqrt(USED) / FFT + 0j
        for k in range(1, EDGE + 1):
            slope *= step
            grid[row, EDGE - 1 + k] = bins[row, k] * slope
            grid[row, EDGE - k] = bins[row, FFT - k] * slope.conjugate()
    return grid
