"""The compiled kernels of OFDM modulation and demodulation. `ofdm` has the model.

Each kernel works on 16 OFDM symbols at a time, one in each SIMD lane of a tile (see
`kernels.fft`). The FFT, the carrier and the fractional delay are fused into one pass.

An OFDM symbol may start between two samples. It is then placed at the nearest sample, and the
remaining fraction d becomes the phase ramp exp(−j2πkd / N) over its subcarriers k.
"""

import cmath
import math

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.kernels.fft import (
    FLOATS_PER_ROW,
    broadcast,
    conjugate,
    fft,
    from_tile,
    load_row,
    multiply,
    new_tile,
    row_of_bin,
    store_row,
    to_tile,
)
from gr_pnc.kernels.simd import LANES, sign_bits, store
from gr_pnc.kernels.simd_arithmetic import all_lanes, square_root
from gr_pnc.phy.estimation.channel import TINY
from gr_pnc.phy.estimation.noise import symbol_noise

PEAK = 0.7
"""The maximum magnitude of a transmitted sample, where full scale is 1.

A larger value clips fewer OFDM peaks. A smaller one leaves more room for the overshoot of the
radio's own filters.
"""

_unsigned = np.uint64  # With an unsigned index, Numba leaves out its check for a negative one.


@inlined
def _symbol_start(start: float, period: float, symbol: int) -> tuple[int, float]:
    """Split an OFDM symbol's start, start + symbol · period, into whole and fractional samples.

    `start` is the start of OFDM symbol 0 and `period` is the length of one OFDM symbol, both in
    (fractional) samples. `symbol` is the index of the OFDM symbol.

    Returns:
        The nearest whole sample, and the remainder, from −0.5 to 0.5 samples.
    """
    exact = start + symbol * period
    whole = math.floor(exact + 0.5)
    return whole, exact - whole


@inlined
def _phasors(radians: float, count: int) -> Samples:
    """Return exp(j · radians · n) for n = 0 … count − 1: complex64, of shape (count,)."""
    phasors = np.empty(count, np.complex64)
    step = cmath.exp(1j * radians)
    phasor = 1 + 0j
    for n in range(count):
        phasors[n] = phasor
        phasor *= step
    return phasors


@inlined
def _small_angle_phasor(radians: float) -> complex:
    """Return exp(j · radians) by its Taylor series, with float32 accuracy up to 0.2 radians."""
    square = radians * radians
    real = 1 - square * (1 / 2 - square * (1 / 24 - square * (1 / 720)))
    return complex(real, radians * (1 - square * (1 / 6 - square * (1 / 120 - square / 5040))))


@inlined
def _symbol_carriers(
    carrier: complex, cfo: float, start: float, period: float, symbols: int
) -> Array:
    """Return the carrier's phasor at the first sample of each OFDM symbol.

    It is carrier · exp(j · cfo · (b_m − b_0)), where b_m is the whole sample nearest to
    start + m · period. A recursion over the symbols avoids an exponential for each.

    Args:
        carrier: The phasor at the first sample of symbol 0.
        cfo: The carrier frequency offset, in radians per sample.
        start: The start of symbol 0, in samples.
        period: The length of an OFDM symbol with its cyclic prefix, in (fractional) samples.
        symbols: The number of OFDM symbols.

    Returns:
        The phasors, complex128, of shape (symbols,).
    """
    short_length = math.floor(period)
    carriers = np.empty(symbols, np.complex128)
    short_step = cmath.exp(1j * cfo * short_length)
    long_step = cmath.exp(1j * cfo * (short_length + 1))
    begin = _symbol_start(start, period, 0)[0]
    for symbol in range(symbols):
        carriers[symbol] = carrier
        end = _symbol_start(start, period, symbol + 1)[0]
        if end - begin == short_length:
            carrier *= short_step
        elif end - begin > short_length:
            carrier *= long_step
        else:  # Rounding has made this symbol one sample shorter still.
            carrier *= short_step * short_step / long_step
        begin = end
    return carriers


@inlined
def _set_phase_ramp(ramps: Array, lane: int, carrier: complex, step: complex) -> None:
    """Store one OFDM symbol's phase ramp over its subcarriers k, which is carrier · step^k.

    The caller processes 16 OFDM symbols at once, one in each SIMD lane (vector position). Only the
    ramp's two parameters are stored here.

    Args:
        ramps: The output, a flat float32 array with two rows of 16 real and 16 imaginary parts.
            Row 0 receives `carrier` and row 1 receives `step`.
        lane: The SIMD lane of this OFDM symbol, from 0 to 15.
        carrier: The ramp's value at the DC subcarrier.
        step: The unit phasor from one subcarrier to the next.
    """
    ramps[lane] = carrier.real
    ramps[LANES + lane] = carrier.imag
    ramps[FLOATS_PER_ROW + lane] = step.real
    ramps[FLOATS_PER_ROW + LANES + lane] = step.imag


@kernel
def modulate_symbols(
    grid: Samples,
    weights: Samples,
    fft_size: int,
    prefix: int,
    start: float,
    period: float,
    cfo: float,
    phase: float,
    scale: float,
) -> Samples:
    """Modulate OFDM symbols: precode, inverse FFT, add the cyclic prefix, mix and clip.

    Symbol m starts at t_m = start + m · period. With N = fft_size and the carrier
    c(t) = exp(j · (phase + cfo · (t − start))), its samples are

        x[t] = scale · c(t) · Σ_k weights[k] · grid[m, k] · exp(j2πk · (t − t_m − prefix) / N),

    clipped to the magnitude PEAK (0.7 of full scale). Here k is the signed subcarrier number. A
    plain NumPy version is `phy.reference.ofdm.modulate`.

    Args:
        grid: The resource elements, complex64, of shape (symbols, used subcarriers). The
            subcarriers lie on both sides of an empty DC bin, from the lowest frequency up.
        weights: The precoding weights, complex64, of shape (used subcarriers,).
        fft_size: The length of the FFT, in samples.
        prefix: The length of the cyclic prefix, in samples.
        start: The start of symbol 0 relative to the first output sample, from −0.5 to 0.5 samples.
        period: The length of an OFDM symbol with its cyclic prefix, in (fractional) samples.
        cfo: The carrier frequency offset, in radians per sample.
        phase: The carrier's phase at `start`, in radians.
        scale: The amplitude factor for all samples.

    Returns:
        The samples, complex64, of shape (round(start + symbols · period),).
    """
    symbols, used = grid.shape
    edge = used // 2  # The number of used subcarriers on each side of DC.
    max_length = (int(period) + 9) // 8 * 8  # More than any symbol's length, and a multiple of 8.
    samples = np.empty(_symbol_start(start, period, symbols)[0], np.complex64)
    cfo_phasors = _phasors(cfo, max_length)
    # A tile is a work array. Each row holds one complex value of each of 16 OFDM symbols (lanes).
    bins = new_tile(fft_size)
    tile = new_tile(max(fft_size, max_length))
    ramps = new_tile(2)
    rows = np.empty((LANES, max(fft_size, max_length)), np.complex64)
    carrier = cmath.rect(scale, phase - cfo * _symbol_start(start, period, 0)[1])
    carriers = _symbol_carriers(carrier, cfo, start, period, symbols)
    for first in range(0, symbols, LANES):
        # 1. Load up to 16 OFDM symbols, one into each lane. Spare lanes repeat the last symbol.
        group_size = min(LANES, symbols - first)
        for lane in range(LANES):
            symbol = first + min(lane, group_size - 1)
            fraction = _symbol_start(start, period, symbol)[1]
            delay_step = _small_angle_phasor(-math.tau * fraction / fft_size)
            _set_phase_ramp(ramps, lane, carriers[symbol], delay_step)
            for k in range(used):
                rows[lane, k] = grid[symbol, k]
        to_tile(tile, rows, used)

        # 2. Apply the weights and the phase ramp, from DC outwards. Subcarrier k goes to bin −k,
        #    so that the forward FFT computes the inverse transform.
        for index in range(fft_size * FLOATS_PER_ROW):
            bins[index] = 0
        upper_ramp = load_row(ramps, 0)
        lower_ramp = load_row(ramps, 0)
        step = load_row(ramps, 1)
        for k in range(1, edge + 1):
            upper_ramp = multiply(upper_ramp, step)
            lower_ramp = multiply(lower_ramp, conjugate(step))
            upper = multiply(load_row(tile, edge - 1 + k), broadcast(weights[edge - 1 + k]))
            store_row(bins, fft_size - k, multiply(upper, upper_ramp))
            lower = multiply(load_row(tile, edge - k), broadcast(weights[edge - k]))
            store_row(bins, k, multiply(lower, lower_ramp))
        fft(bins, fft_size)

        # 3. Read the result cyclically, which adds the prefix. Apply the CFO, and clip.
        for n in range(max_length):
            sample = load_row(bins, row_of_bin(n - prefix, fft_size))
            real, imag = multiply(sample, broadcast(cfo_phasors[n]))
            power = real * real + imag * imag
            if sign_bits(np.float32(PEAK**2) - power):  # Some lane is above PEAK.
                limit = min(np.float32(1), np.float32(PEAK) / square_root(power + np.float32(TINY)))
                real = real * limit
                imag = imag * limit
            store_row(tile, n, (real, imag))

        # 4. Copy each lane to its symbol's place in the burst.
        from_tile(rows, 0, tile, max_length)
        for lane in range(group_size):
            begin = _symbol_start(start, period, first + lane)[0]
            output = samples[begin : _symbol_start(start, period, first + lane + 1)[0]]
            for n in range(min(len(output), max_length)):
                output[n] = rows[lane, n]
    return samples


@kernel
def demodulate_symbols(
    samples: Samples,
    symbols: int,
    fft_size: int,
    prefix: int,
    early: int,
    start: float,
    period: float,
    cfo: float,
    phase: float,
) -> tuple[Samples, Array]:
    """Demodulate OFDM symbols: remove the carrier and the prefix, take the FFT, measure the noise.

    Symbol m starts at t_m = start + m · period. With the carrier
    c(t) = exp(j · (phase + cfo · (t − start))), N = fft_size and K = 13N / 16 used subcarriers,

        Y[m, k] = √K / N · Σ_t samples[t] · conj(c(t)) · exp(−j2πk · (t − t_m − prefix) / N),

    over the N samples from round(t_m) + prefix − early on. A symbol's noise power is the mean of
    |Y|² over the empty bins, |k| > K/2. `symbol_noise` then averages it with the similar values of
    nearby symbols. A plain NumPy version is `phy.reference.ofdm.demodulate_with_noise`.

    Args:
        samples: The received samples, complex64, 1-D. Samples outside the array count as zero.
        symbols: The number of OFDM symbols to demodulate.
        fft_size: The length of the FFT, in samples.
        prefix: The length of the cyclic prefix, in samples.
        early: The number of samples by which the FFT window opens before the prefix ends.
        start: The start of symbol 0, in (fractional) samples from `samples[0]`.
        period: The length of an OFDM symbol with its cyclic prefix, in (fractional) samples.
        cfo: The carrier frequency offset, in radians per sample.
        phase: The carrier's phase at `start`, in radians.

    Returns:
        Y on the used subcarriers, complex64, of shape (symbols, K), for k = −K/2 … K/2 without 0;
        and the linear noise power per resource element, float64, of shape (symbols,).
    """
    used = fft_size * 13 // 16
    padded_symbols = -(-symbols // LANES) * LANES  # Rounded up to a multiple of 16.
    edge = used // 2  # The number of used subcarriers on each side of DC.
    cfo_phasors = _phasors(-cfo, fft_size)
    grid = np.empty((padded_symbols, used), np.complex64)
    empty_bin_power = np.empty(padded_symbols, np.float32)
    # A tile is a work array. Each row holds one complex value of each of 16 OFDM symbols (lanes).
    bins = new_tile(fft_size)
    tile = new_tile(used)
    ramps = new_tile(2)
    rows = np.empty((LANES, fft_size), np.complex64)
    early_step = cmath.exp(1j * math.tau * early / fft_size)
    window_offset = prefix - early - _symbol_start(start, period, 0)[1]
    carrier = cmath.rect(math.sqrt(used) / fft_size, -phase - cfo * window_offset)
    carriers = _symbol_carriers(carrier, -cfo, start, period, symbols)
    for first in range(0, symbols, LANES):
        # 1. Load up to 16 FFT windows, one into each lane. Spare lanes repeat the last symbol.
        for lane in range(LANES):
            symbol = min(first + lane, symbols - 1)
            begin, fraction = _symbol_start(start, period, symbol)
            begin += prefix - early
            delay_step = early_step * _small_angle_phasor(math.tau * fraction / fft_size)
            _set_phase_ramp(ramps, lane, carriers[symbol], delay_step)
            if begin >= 0 and begin <= len(samples) - fft_size:
                for n in range(fft_size):
                    rows[lane, n] = samples[_unsigned(begin + n)]
            else:
                for n in range(fft_size):
                    rows[lane, n] = samples[begin + n] if 0 <= begin + n < len(samples) else 0
        to_tile(bins, rows, fft_size)

        # 2. Remove the CFO within each window, and transform.
        for n in range(fft_size):
            store_row(bins, n, multiply(load_row(bins, n), broadcast(cfo_phasors[n])))
        fft(bins, fft_size)

        # 3. Take the used subcarriers, from DC outwards. The phase ramp removes the carrier's
        #    phase, the early opening of the window, and the fractional delay.
        upper_ramp = load_row(ramps, 0)
        lower_ramp = load_row(ramps, 0)
        step = load_row(ramps, 1)
        for k in range(1, edge + 1):
            upper_ramp = multiply(upper_ramp, step)
            lower_ramp = multiply(lower_ramp, conjugate(step))
            upper = load_row(bins, row_of_bin(k, fft_size))
            store_row(tile, edge - 1 + k, multiply(upper, upper_ramp))
            lower = load_row(bins, row_of_bin(-k, fft_size))
            store_row(tile, edge - k, multiply(lower, lower_ramp))
        from_tile(grid, first, tile, used)

        # 4. Measure the mean power of the empty bins outside the band, on the grid's scale.
        power = all_lanes(np.float32(0))
        for k in range(edge + 1, fft_size - edge):
            real, imag = load_row(bins, row_of_bin(k, fft_size))
            power = power + real * real + imag * imag
        # The square of √K / N, divided by the number of empty bins without DC.
        power_scale = np.float32(used / (fft_size * fft_size * (fft_size - used - 1)))
        store(empty_bin_power, first, power * power_scale)
    return grid[:symbols], symbol_noise(empty_bin_power[:symbols])
