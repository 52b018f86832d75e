"""Common phase tracking from the pilots, by a triangular window."""

import cmath

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import TINY


@kernel
def track_common_phase(measured: Array, reach: int) -> tuple[Array, Array]:
    """Sizes and unwrapped phases of one gain a symbol, smoothed over `reach` symbols each way.

    The residual CFO is taken out first, or it would bend the two ends.
    """
    symbols = len(measured)
    cfo = 0.0
    lag = 1
    while 2 * lag <= symbols:
        pairs = 0j
        for symbol in range(lag, symbols):
            pairs += measured[symbol] * measured[symbol - lag].conjugate()
        cfo += cmath.phase(pairs * cmath.exp(-1j * cfo * lag)) / lag
        lag *= 4
    still = np.empty(symbols, np.complex128)
    spin, turned = cmath.exp(-1j * cfo), 1 + 0j
    for symbol in range(symbols):
        still[symbol] = measured[symbol] * turned
        turned *= spin
    sizes, phases = np.empty(symbols), np.empty(symbols)
    before, phase = 1 + 0j, 0.0
    for symbol in range(symbols):
        total, weights = 0j, 0.0
        for near in range(max(0, symbol - reach), min(symbols, symbol + reach + 1)):
            weight = reach + 1.0 - abs(near - symbol)
            total += weight * still[near]
            weights += weight
        phase += cmath.phase(total * before.conjugate())
        before = total
        sizes[symbol], phases[symbol] = abs(total) / weights, phase + cfo * symbol
    return sizes, phases


@kernel
def pilot_gains(grid: Samples, sent: Samples, response: Array, columns: Array) -> Array:
    """For each symbol, the one gain that best takes the expected pilots to the received ones."""
    gains = np.empty(len(grid), np.complex128)
    for symbol in range(len(grid)):
        match, energy = 0j, TINY
        for index, k in enumerate(columns):
            expected = sent[symbol, index] * response[k]
            match += grid[symbol, k] * expected.conjugate()
            energy += expected.real**2 + expected.imag**2
        gains[symbol] = match / energy
    return gains
