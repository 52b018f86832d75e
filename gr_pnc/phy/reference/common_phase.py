"""Tracking of a common gain g and a tilt s, in the model H[m, k] = A[k] · (g[m] + s[m] · x[k])."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.reference.smoothing import estimate_residual_cfo, smooth


def band_positions(used: int) -> Array:
    """Return the centres of `used` subcarriers, of shape (used,), with the band's edges at ±1."""
    return (2 * np.arange(used) + 1) / used - 1


def correlate_pilots(
    grid: Array, sent: Array, noise: Array, reference: Array
) -> tuple[Array, Array]:
    """Return the sums for a weighted least-squares fit of a gain and a tilt in each OFDM symbol.

    The model is grid ≈ expected · (gain + tilt · x), where expected = sent · reference.

    Args:
        grid: The received resource elements, of shape (symbols, subcarriers).
        sent: The transmitted pilots and training symbols, of the same shape, with zeros elsewhere.
        noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
        reference: The reference frequency response, of shape (subcarriers,).

    Returns:
        Σ_k grid · conj(expected) · xⁿ / noise for n = 0, 1, of shape (2, symbols); and
        Σ_k |expected|² · xⁿ / noise for n = 0, 1, 2, of shape (3, symbols). Here x runs from −1 to
        1 across the band.
    """
    expected = sent * reference
    x_powers = band_positions(grid.shape[1]) ** np.arange(3)[:, None]
    sums = x_powers[:2] @ (grid * expected.conj()).T / noise
    weights = x_powers @ (np.abs(expected) ** 2).T / noise
    return sums, weights


def track_common_phase(
    sums: Array, weights: Array, first: int, stop: int
) -> tuple[Array, Array, Array]:
    """Return the channel's smoothed common gain, its tilt over the band, and its unwrapped phase.

    In OFDM symbol m, the model is received ≈ expected · (g[m] + s[m] · x), with x from −1 to 1
    across the band. With sums over all OFDM symbols i,

        g[m] = Σ_i d^|m − i| · exp(jω(m − i)) · sums[0, i] / Σ_i d^|m − i| · weights[0, i].

    Here ω is the residual frequency offset, in radians per OFDM symbol. The decay d is chosen by
    cross-validation. s is the same average, with sums[1] − g · weights[1] and `weights[2]` in place
    of `sums[0]` and `weights[0]`, and with its own d. Only errors within the payload count in the
    choice of d, and ω comes from the payload alone.

    Args:
        sums: Row n is Σ received · conj(expected) · xⁿ / noise over the pilots, of shape
            (2, symbols).
        weights: Row n is Σ |expected|² · xⁿ / noise, of shape (3, symbols).
        first: The payload's first OFDM symbol.
        stop: The OFDM symbol after the payload.

    Returns:
        The complex g, the complex s, and the phase of g in radians, each of shape (symbols,).
    """
    ramp = estimate_residual_cfo(sums[0, first:stop]) * np.arange(sums.shape[1])
    carrier = np.exp(1j * ramp)
    gain = smooth(sums[0] / carrier, weights[0], first, stop)
    tilt = smooth(sums[1] / carrier - gain * weights[1], weights[2], first, stop)
    return gain * carrier, tilt * carrier, np.unwrap(np.angle(gain)) + ramp
