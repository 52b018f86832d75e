"""OFDM modulation and demodulation, on a sample clock and a carrier that may be off.

Cells of unit power make samples of unit power.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.errors import BadInput
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.kernels.fft import (
    ROW,
    conjugate,
    fft,
    from_tile,
    get,
    new_tile,
    put,
    row_of,
    spread,
    times,
    to_tile,
)
from gr_pnc.kernels.simd import LANES, negative, store
from gr_pnc.kernels.simd_arithmetic import all_lanes, square_root
from gr_pnc.phy.estimation.channel import TINY
from gr_pnc.phy.estimation.noise import symbol_noise
from gr_pnc.phy.numerology import Numerology

PEAK = 0.7
"""No sample that we send is larger, so that the radio's own filters have room."""

_F = np.float32
_U = np.uint64  # an unsigned index needs no check for a negative one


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
    numerology: Numerology,
    grid: Samples,
    timing: Timing,
    amplitude: float,
    weights: Samples | None = None,
) -> tuple[int, Samples]:
    """The time of the first sample, and the samples, of a grid (OFDM symbols, used).

    `weights` (used,) multiplies each subcarrier.
    """
    start, sfo, cfo, phase = timing
    first, used = round(start), numerology.used
    if weights is None:
        weights = numerology.flat
    if grid.shape[1] != used or len(weights) != used:
        raise BadInput(f"a burst has {used} subcarriers, and needs a cell and a weight for each")
    clock = float(start - first), numerology.symbol_samples * (1.0 + sfo), float(cfo), float(phase)
    size, prefix = numerology.fft_size, numerology.prefix
    return first, _modulate(grid, weights, size, prefix, *clock, amplitude / math.sqrt(used))


def demodulate_with_noise(
    numerology: Numerology, samples: Samples, timing: Timing, symbols: int
) -> tuple[Samples, Array]:
    """A grid (symbols, used), and the noise power in a cell of each OFDM symbol.

    `timing.start` counts from `samples[0]`, and samples that are missing read as zero.
    """
    start, sfo, cfo, phase = timing
    clock = float(start), numerology.symbol_samples * (1.0 + sfo), float(cfo), float(phase)
    size, prefix, early = numerology.fft_size, numerology.prefix, numerology.early
    return _demodulate(samples, symbols, size, prefix, early, *clock)


def demodulate(numerology: Numerology, samples: Samples, timing: Timing, symbols: int) -> Samples:
    return demodulate_with_noise(numerology, samples, timing, symbols)[0]


@kernel
def fill(grid: Samples, data: Array, first: int, symbols: Samples, scale: float) -> None:
    """Put scaled symbols into the columns `data`, from the data cell numbered `first` on."""
    if first < 0 or first + len(symbols) > len(grid) * len(data):
        raise ValueError("the symbols do not fit the burst")
    (row, cell), factor, done = divmod(first, len(data)), _F(scale), 0
    while done < len(symbols):
        count = min(len(data) - cell, len(symbols) - done)
        for n in range(count):
            symbol = symbols[_U(done + n)]
            scaled = complex(symbol.real * factor, symbol.imag * factor)
            grid[_U(row), _U(data[_U(cell + n)])] = scaled
        row, cell, done = row + 1, 0, done + count


@kernel
def data_cells(grid: Samples, data: Array) -> Samples:
    cells = np.empty((len(grid), len(data)), np.complex64)
    source, target = grid.view(np.uint64), cells.view(np.uint64)
    for row in range(len(grid)):
        for cell in range(len(data)):
            target[row, cell] = source[row, _U(data[cell])]
    return cells.ravel()


@inlined
def _place(start: float, period: float, symbol: int) -> tuple[int, float]:
    """The sample nearest to an OFDM symbol's start, and the fraction that is left."""
    exact = start + symbol * period
    whole = math.floor(exact + 0.5)
    return whole, exact - whole


@inlined
def _phasors(radians: float, count: int) -> Samples:
    phasors = np.empty(count, np.complex64)
    step, phasor = cmath.exp(1j * radians), 1 + 0j
    for n in range(count):
        phasors[n] = phasor
        phasor *= step
    return phasors


@inlined
def _small_turn(radians: float) -> complex:
    """exp(j·radians), by a series that is as exact as a float32 up to 0.2 radians."""
    square = radians * radians
    real = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720)))
    return complex(real, radians * (1 - square * (1 / 6 - square * (1 / 120 - square / 5040))))


@inlined
def _carriers(first: complex, cfo: float, start: float, period: float, symbols: int) -> Array:
    """At the sample nearest to each OFDM symbol's start, from `first` at that of symbol 0."""
    shorter, carriers = math.floor(period), np.empty(symbols, np.complex128)
    short, long = cmath.exp(1j * cfo * shorter), cmath.exp(1j * cfo * (shorter + 1))
    before = _place(start, period, 0)[0]
    for symbol in range(symbols):
        carriers[symbol], begin = first, _place(start, period, symbol + 1)[0]
        if begin - before == shorter:
            first *= short
        else:
            first *= long if begin - before > shorter else short * short / long
        before = begin
    return carriers


@inlined
def _set_ramps(ramps: Array, lane: int, carrier: complex, step: complex) -> None:
    """Row 0 of the tile `ramps` takes a symbol's carrier, and row 1 its turn a subcarrier."""
    ramps[lane], ramps[LANES + lane] = carrier.real, carrier.imag
    ramps[ROW + lane], ramps[ROW + LANES + lane] = step.real, step.imag


@kernel
def _modulate(
    grid: Samples,
    weights: Samples,
    size: int,
    prefix: int,
    start: float,
    period: float,
    cfo: float,
    phase: float,
    scale: float,
) -> Samples:
    """A symbol that starts between two samples gets that delay as a slope over its subcarriers."""
    symbols, used = grid.shape
    edge, longest = used // 2, (int(period) + 9) // 8 * 8
    samples, phasors = (
        np.empty(_place(start, period, symbols)[0], np.complex64),
        _phasors(cfo, longest),
    )
    bins, tile, ramps = new_tile(size), new_tile(max(size, longest)), new_tile(2)
    rows = np.empty((LANES, max(size, longest)), np.complex64)
    carrier = cmath.rect(scale, phase - cfo * _place(start, period, 0)[1])
    carriers = _carriers(carrier, cfo, start, period, symbols)
    for first in range(0, symbols, LANES):
        group = min(LANES, symbols - first)
        for lane in range(LANES):
            symbol = first + min(lane, group - 1)
            fraction = _place(start, period, symbol)[1]
            _set_ramps(ramps, lane, carriers[symbol], _small_turn(-math.tau * fraction / size))
            for k in range(used):
                rows[lane, k] = grid[symbol, k]
        to_tile(tile, rows, used)
        for index in range(size * ROW):
            bins[index] = 0
        # The inverse transform is the forward one with the bins mirrored.
        up, down, step = get(ramps, 0), get(ramps, 0), get(ramps, 1)
        for k in range(1, edge + 1):
            up, down = times(up, step), times(down, conjugate(step))
            above, below = edge - 1 + k, edge - k
            put(bins, size - k, times(times(get(tile, above), spread(weights[above])), up))
            put(bins, k, times(times(get(tile, below), spread(weights[below])), down))
        fft(bins, size)
        for n in range(longest):
            real, imag = times(get(bins, row_of(n - prefix, size)), spread(phasors[n]))
            power = real * real + imag * imag
            if negative(_F(PEAK**2) - power):
                limit = min(_F(1), _F(PEAK) / square_root(power + _F(TINY)))
                real, imag = real * limit, imag * limit
            put(tile, n, (real, imag))
        from_tile(rows, 0, tile, longest)
        for lane in range(group):
            begin = _place(start, period, first + lane)[0]
            out = samples[begin : _place(start, period, first + lane + 1)[0]]
            for n in range(min(len(out), longest)):
                out[n] = rows[lane, n]
    return samples


@kernel
def _demodulate(
    samples: Samples,
    symbols: int,
    size: int,
    prefix: int,
    early: int,
    start: float,
    period: float,
    cfo: float,
    phase: float,
) -> tuple[Samples, Array]:
    used, padded = size * 13 // 16, -(-symbols // LANES) * LANES
    edge, phasors = used // 2, _phasors(-cfo, size)
    grid, empty = np.empty((padded, used), np.complex64), np.empty(padded, np.float32)
    bins, tile, ramps = new_tile(size), new_tile(used), new_tile(2)
    rows, advance = np.empty((LANES, size), np.complex64), cmath.exp(1j * math.tau * early / size)
    into_symbol = prefix - early - _place(start, period, 0)[1]
    carrier = cmath.rect(math.sqrt(used) / size, -phase - cfo * into_symbol)
    carriers = _carriers(carrier, -cfo, start, period, symbols)
    for first in range(0, symbols, LANES):
        for lane in range(LANES):
            symbol = min(first + lane, symbols - 1)
            begin, fraction = _place(start, period, symbol)
            begin += prefix - early
            turn = advance * _small_turn(math.tau * fraction / size)
            _set_ramps(ramps, lane, carriers[symbol], turn)
            if begin >= 0 and begin <= len(samples) - size:
                for n in range(size):
                    rows[lane, n] = samples[_U(begin + n)]
            else:
                for n in range(size):
                    rows[lane, n] = samples[begin + n] if 0 <= begin + n < len(samples) else 0
        to_tile(bins, rows, size)
        for n in range(size):
            put(bins, n, times(get(bins, n), spread(phasors[n])))
        fft(bins, size)
        up, down, step = get(ramps, 0), get(ramps, 0), get(ramps, 1)
        for k in range(1, edge + 1):
            up, down = times(up, step), times(down, conjugate(step))
            put(tile, edge - 1 + k, times(get(bins, row_of(k, size)), up))
            put(tile, edge - k, times(get(bins, row_of(-k, size)), down))
        from_tile(grid, first, tile, used)
        power = all_lanes(_F(0))
        for k in range(edge + 1, size - edge):
            real, imag = get(bins, row_of(k, size))
            power = power + real * real + imag * imag
        store(empty, first, power * _F(used / (size * size * (size - used - 1))))
    return grid[:symbols], symbol_noise(empty[:symbols])
