"""Estimates of the noise, the interference and the distortion in a burst, and of its SNR.

Noise and interference are measured in each OFDM symbol, on the empty subcarriers outside the band.
Distortion is the further error on the pilots, which the empty subcarriers do not show.
"""

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import TINY

SEGMENTS = 4
"""The number of equal parts in time (segments) for which a payload's SNR is reported.

More would resolve shorter fades, but each would be noisier, and rate control would take longer.
"""
SNR_SYMBOL_STEP = 2
"""The SNR is computed from every second OFDM symbol.

A larger step saves time. A smaller one is less likely to miss a short interference burst.
"""
NOISE_NEIGHBOURS = 6
"""The number of OFDM symbols on each side that a noise measurement is averaged with.

More give a steadier estimate. Fewer follow small changes of the noise more closely.
"""
MAX_NOISE_RATIO = 4.0
"""Two measurements are averaged only if their ratio, in linear power, is below this.

A larger ratio blurs weak interference bursts. A smaller one takes random scatter for interference.
"""


@kernel
def symbol_noise(measured: Array) -> Array:
    """Estimate the noise power in each OFDM symbol, with an edge-preserving moving average.

    The few empty subcarriers of one symbol measure its noise only to about 30%. So each measurement
    is averaged with those, up to 6 symbols away, that are within a factor of 4 of it. That keeps
    the edges of an interference burst sharp. A plain NumPy version is
    `phy.reference.noise.symbol_noise`.

    Args:
        measured: The mean power of each symbol's empty subcarriers, float32, of shape (symbols,).

    Returns:
        The linear power of noise and interference per resource element, float64, of shape
        (symbols,).
    """
    symbols = len(measured)
    padded = np.zeros(symbols + 2 * NOISE_NEIGHBOURS)  # A zero is never similar to a measurement.
    for symbol in range(symbols):
        padded[NOISE_NEIGHBOURS + symbol] = measured[symbol] + TINY
    noise = np.empty(symbols)
    for symbol in range(symbols):
        own = padded[symbol + NOISE_NEIGHBOURS]
        total = 0.0
        count = 0.0
        for offset in range(2 * NOISE_NEIGHBOURS + 1):
            other = padded[symbol + offset]
            similar = (own < MAX_NOISE_RATIO * other) & (other < MAX_NOISE_RATIO * own)
            total += other if similar else 0.0
            count += 1.0 if similar else 0.0
        noise[symbol] = total / count
    return noise


@kernel
def estimate_distortion(
    grid: Samples,
    sent: Samples,
    noise: Array,
    pilots: Array,
    first: int,
    stop: int,
    components: Array,
    factors: tuple[Array, Array, Array],
) -> float:
    """Estimate the error power on the pilots that neither the channel nor the noise explains.

    The channel in OFDM symbol m is H[m, k] = Σ_i factors[i][m] · components[i, k]. The result is a
    weighted mean of |grid − sent · H|² − noise over the pilots. The weights are 1 / noise², so the
    symbols with the least noise count most. A plain NumPy version is
    `phy.reference.noise.estimate_distortion`.

    Args:
        grid: The received resource elements, complex64, of shape (symbols, subcarriers).
        sent: The transmitted pilots, of the same type and shape. Zeros are skipped.
        noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
        pilots: The indices of the pilot subcarriers.
        first: The first OFDM symbol to use.
        stop: The OFDM symbol after the last one to use.
        components: Three frequency responses, complex128, of shape (3, subcarriers).
        factors: The factor of each component over time: three complex128 arrays, (symbols,).

    Returns:
        The linear distortion power per resource element. It is never negative.
    """
    excess = 0.0
    total_weight = TINY
    for symbol in range(first, stop):
        weight = 1 / noise[symbol] ** 2
        for k in pilots:
            if sent[symbol, k] != 0:
                channel = factors[0][symbol] * components[0, k]
                channel += factors[1][symbol] * components[1, k]
                channel += factors[2][symbol] * components[2, k]
                error = grid[symbol, k] - sent[symbol, k] * channel
                excess += weight * (error.real**2 + error.imag**2 - noise[symbol])
                total_weight += weight
    return max(excess / total_weight, 0.0)


@kernel
def segment_snrs(gains: Samples, noise: Array, distortion: float) -> Array:
    """Return the effective SNR in each segment (quarter in time) of a payload.

    This is the SNR of the flat channel on which an MMSE equaliser would leave the same mean squared
    error. With N = noise + distortion, and a mean over every second OFDM symbol of the segment,

        SNR = 1 / mean(N / (N + |gains|²)) − 1.

    A plain NumPy version is `phy.reference.noise.segment_snrs`.

    Args:
        gains: The channel, complex64, of shape (symbols, data subcarriers).
        noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
        distortion: A further linear error power per resource element, the same in all symbols.

    Returns:
        The SNRs as linear power ratios, float64, of shape (4,). They are zero with no symbols.
    """
    snr = np.zeros(SEGMENTS)
    count = len(gains)
    for segment in range(SEGMENTS if count else 0):
        # In a very short payload, several segments share one symbol.
        first = min(segment * count // SEGMENTS, count - 1)
        stop = max((segment + 1) * count // SEGMENTS, first + 1)
        symbols = range(first, stop, SNR_SYMBOL_STEP)
        squared_error = 0.0
        for symbol in symbols:
            total_noise = np.float32(noise[symbol] + distortion)
            symbol_error = np.float32(0)
            for gain in gains[symbol]:
                symbol_error += total_noise / (total_noise + gain.real**2 + gain.imag**2)
            squared_error += float(symbol_error)
        snr[segment] = len(symbols) * gains.shape[1] / (squared_error + TINY) - 1
    return snr
