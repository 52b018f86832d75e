"""The estimators that only the receivers of air format 1 use."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.reference.channel import ls_estimate
from gr_pnc.phy.reference.smoothing import estimate_residual_cfo


def pilot_gains(received: Array, expected: Array) -> Array:
    """Return the least-squares gain from the expected to the received pilots of each OFDM symbol.

    It is Σ received · conj(expected) / Σ |expected|², with sums over the pilots. Both inputs have
    the shape (symbols, pilot subcarriers). The result is complex, of shape (symbols,).
    """
    energy = np.sum(np.abs(expected) ** 2, axis=1)
    return np.asarray(np.sum(received * expected.conj(), axis=1) / energy)


def track_common_phase(measured: Array, half_width: int) -> tuple[Array, Array]:
    """Smooth one complex channel gain per OFDM symbol over time, with a triangular window.

    The smoothed gain at symbol m is Σ_n w · measured[n] · exp(jω(m − n)) / Σ_n w, with
    w = max(half_width + 1 − |m − n|, 0). Here ω is the estimated frequency of `measured`, in
    radians per OFDM symbol. `measured` has the shape (symbols,).

    Returns:
        The smoothed gains' linear magnitudes, and their unwrapped phases in radians, each of shape
        (symbols,).
    """
    symbols = np.arange(len(measured))
    ramp = estimate_residual_cfo(measured) * symbols
    window = np.maximum(half_width + 1 - np.abs(symbols[:, None] - symbols), 0)
    smoothed = window @ (measured * np.exp(-1j * ramp)) / window.sum(axis=1)
    return np.abs(smoothed), np.unwrap(np.angle(smoothed)) + ramp


def estimate_channel_and_cfo(grid: Array, sent: Array, coarse: Array) -> tuple[Array, float, float]:
    """Estimate the carrier frequency offset (CFO) from training symbols, and then the channel.

    OFDM symbol m has the gain g[m] = Σ_k grid[m, k] · conj(sent[m, k] · coarse[k]). With
    h = symbols // 2, the CFO is arg(Σ conj(g[m]) · g[m + h]) / h, summed over m < h. The response
    is the mean of grid / sent over the symbols, after that CFO is removed.

    Args:
        grid: The received resource elements, of shape (symbols, subcarriers).
        sent: The transmitted ones, of the same shape.
        coarse: A first estimate of the frequency response, of shape (subcarriers,).

    Returns:
        The least-squares response in the middle of the symbols, of shape (subcarriers,); the linear
        noise power per resource element; and the CFO, in radians per OFDM symbol.
    """
    gains = np.sum(grid * (sent * coarse).conj(), axis=1)
    # The CFO is the phase advance from the first half of the symbols to the second.
    half = len(grid) // 2
    cfo = float(np.angle(np.vdot(gains[:half], gains[half : 2 * half]))) / half
    carrier = np.exp(1j * cfo * (np.arange(len(grid)) - (len(grid) - 1) / 2))
    return *ls_estimate(grid, sent * carrier[:, None]), cfo
