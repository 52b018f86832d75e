"""Common phase tracking for air format 1: a gain from each symbol's pilots, smoothed over time.

The channel in OFDM symbol m is modelled as g[m] · H[k], with a fixed frequency response H.
"""

import cmath

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import TINY

_LAG_FACTOR = 4
"""The growth of the lag between the stages of the frequency estimator.

A larger factor needs fewer stages. With a smaller one, noise is less likely to cause a 2π error.
"""


@kernel
def track_common_phase(measured: Array, half_width: int) -> tuple[Array, Array]:
    """Smooth one complex gain per OFDM symbol with a triangular window, and unwrap its phase.

    The residual carrier frequency offset (CFO) is removed first and put back afterwards. Otherwise
    it would bias the phase at both edges of the burst, where the window is one-sided. The NumPy
    version is `phy.reference.format1.track_common_phase`.

    Args:
        measured: The measured gains, complex128, of shape (symbols,).
        half_width: The number of OFDM symbols that the window covers on each side.

    Returns:
        The magnitudes of the smoothed gains, and their unwrapped phases in radians. Both are
        float64, of shape (symbols,).
    """
    # 1. Estimate the CFO, in radians per symbol, from the autocorrelation at lags 1, 4, 16, …
    symbols = len(measured)
    cfo = 0.0
    lag = 1
    while 2 * lag <= symbols:
        correlation = 0j
        for symbol in range(lag, symbols):
            correlation += measured[symbol] * measured[symbol - lag].conjugate()
        cfo += cmath.phase(correlation * cmath.exp(-1j * cfo * lag)) / lag
        lag *= _LAG_FACTOR

    # 2. Remove it.
    derotated = np.empty(symbols, np.complex128)
    step = cmath.exp(-1j * cfo)
    phasor = 1 + 0j
    for symbol in range(symbols):
        derotated[symbol] = measured[symbol] * phasor
        phasor *= step

    # 3. Smooth, unwrap, and put the CFO back.
    magnitudes = np.empty(symbols)
    phases = np.empty(symbols)
    previous = 1 + 0j
    phase = 0.0
    for symbol in range(symbols):
        total = 0j
        total_weight = 0.0
        for other in range(max(0, symbol - half_width), min(symbols, symbol + half_width + 1)):
            weight = half_width + 1.0 - abs(other - symbol)
            total += weight * derotated[other]
            total_weight += weight
        phase += cmath.phase(total * previous.conjugate())
        previous = total
        magnitudes[symbol] = abs(total) / total_weight
        phases[symbol] = phase + cfo * symbol
    return magnitudes, phases


@kernel
def pilot_gains(grid: Samples, sent: Samples, response: Array, pilots: Array) -> Array:
    """Estimate each OFDM symbol's common complex gain from its pilots, by least squares.

    With the expected pilots e = sent · response, the gain is Σ received · conj(e) / Σ |e|². The
    NumPy version is `phy.reference.format1.pilot_gains`.

    Args:
        grid: The received resource elements, complex64, of shape (symbols, subcarriers).
        sent: The transmitted pilots, complex64, of shape (symbols, len(pilots)).
        response: The reference frequency response, complex128, of shape (subcarriers,).
        pilots: The indices of the pilot subcarriers.

    Returns:
        The gains relative to `response`, complex128, of shape (symbols,).
    """
    gains = np.empty(len(grid), np.complex128)
    for symbol in range(len(grid)):
        correlation = 0j
        energy = TINY
        for index, k in enumerate(pilots):
            expected = sent[symbol, index] * response[k]
            correlation += grid[symbol, k] * expected.conjugate()
            energy += expected.real**2 + expected.imag**2
        gains[symbol] = correlation / energy
    return gains
