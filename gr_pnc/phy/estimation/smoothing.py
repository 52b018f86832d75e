"""Smoothing of a complex gain that is measured once in each OFDM symbol.

The smoother is a weighted mean under a two-sided exponential window. The window's width is chosen
for each burst by leave-one-out cross-validation. A static channel is so averaged over many
symbols, and a fast one is still followed.
"""

import cmath

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import TINY

TIME_CONSTANTS = (64.0, 24.0, 10.0, 4.0, 1.5)
"""The widths of the windows that are tried, in OFDM symbols.

A wide window removes more noise, and a narrow one follows faster fading. Each costs one pass.
"""
_DECAYS = np.exp(-1 / np.array(TIME_CONSTANTS))

LAG_FACTOR = 4
"""The factor by which the lag grows from one stage of the frequency estimator to the next.

A larger factor needs fewer stages. With a smaller one, noise is less likely to cause a 2π error.
"""


@kernel
def estimate_residual_cfo(series: Array) -> float:
    """Estimate the frequency of a noisy complex series, from its autocorrelation at growing lags.

    At each lag L = 1, 4, 16, … up to half the length, the estimate ω is refined by arg(R(L) ·
    exp(−jωL)) / L, where R(L) = Σ series[m] · conj(series[m − L]). The short lags resolve the
    ambiguity of the long ones. A plain NumPy version is
    `phy.reference.smoothing.estimate_residual_cfo`.

    Args:
        series: One gain for each OFDM symbol, at any scale, complex128, of shape (symbols,).

    Returns:
        The residual carrier frequency offset ω, in radians per OFDM symbol.
    """
    cfo = 0.0
    lag = 1
    while 2 * lag <= len(series):
        correlation = 0j
        for symbol in range(lag, len(series)):
            correlation += series[symbol] * series[symbol - lag].conjugate()
        if correlation != 0:
            cfo += cmath.phase(correlation * cmath.exp(-1j * cfo * lag)) / lag
        lag *= LAG_FACTOR
    return cfo


@kernel
def _leave_one_out_sums(sums: Array, weights: Array, decay: float) -> tuple[Array, Array]:
    """Filter two series with a two-sided exponential window that leaves out its own centre.

    For each series x, the output at m is the sum of decay^|m − n| · x[n] over all n ≠ m. It is
    computed by one recursion forwards and one backwards.

    Args:
        sums: The first series, complex128, of shape (symbols,).
        weights: The second series, float64, of the same shape.
        decay: The window's factor per step, from 0 to 1.

    Returns:
        The two filtered series, of the same types and shapes. A tiny constant keeps the second
        above zero, if no weight is negative.
    """
    other_sums = np.empty_like(sums)
    other_weights = np.empty_like(weights)
    total = 0j
    weight = 0.0
    for symbol in range(len(sums)):
        other_sums[symbol] = total
        other_weights[symbol] = weight
        total = decay * (total + sums[symbol])
        weight = decay * (weight + weights[symbol])
    total = 0j
    weight = TINY
    for symbol in range(len(sums) - 1, -1, -1):
        other_sums[symbol] += total
        other_weights[symbol] += weight
        total = decay * (total + sums[symbol])
        weight = decay * (weight + weights[symbol]) + TINY
    return other_sums, other_weights


@kernel
def smooth(sums: Array, weights: Array, first: int, stop: int) -> Array:
    """Smooth the measurements sums / weights over time, with a window chosen by cross-validation.

    The output at m is Σ_n d^|m − n| · sums[n] / Σ_n d^|m − n| · weights[n]. Let p[m] be the same
    ratio without the terms n = m. The decay d is the one in `_DECAYS` that minimises
    Σ_m weights[m] · |sums[m] / weights[m] − p[m]|². If none does better than p = 0, the output is
    zero. A plain NumPy version is `phy.reference.smoothing.smooth`.

    Args:
        sums: Each OFDM symbol's measurement times its weight, complex128, of shape (symbols,).
        weights: The inverse of each measurement's variance, float64, of the same shape. A weight
            of zero means that there is no measurement.
        first: The first OFDM symbol whose prediction error counts in the choice of the window.
        stop: The OFDM symbol after the last one that counts. The output covers all symbols.

    Returns:
        The smoothed measurements, complex128, of shape (symbols,).
    """
    best_decay = -1.0  # Negative while no window predicts better than zero.
    min_error = 0.0
    for decay in _DECAYS:
        other_sums, other_weights = _leave_one_out_sums(sums, weights, decay)
        # The weighted squared error of the predictions, minus that of predicting zero.
        error = 0.0
        for symbol in range(first, stop):
            predicted = other_sums[symbol] * (1 / other_weights[symbol])
            power = predicted.real**2 + predicted.imag**2
            error += weights[symbol] * power - 2 * (sums[symbol] * predicted.conjugate()).real
        if error < min_error:
            best_decay = decay
            min_error = error
    if best_decay < 0:
        return np.zeros_like(sums)
    smoothed, other_weights = _leave_one_out_sums(sums, weights, best_decay)
    for symbol in range(len(sums)):
        total = smoothed[symbol] + sums[symbol]
        smoothed[symbol] = total * (1 / (other_weights[symbol] + weights[symbol]))
    return smoothed
