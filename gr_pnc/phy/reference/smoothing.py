"""Frequency estimation and smoothing of a gain that is measured once in each OFDM symbol."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.estimation.smoothing import LAG_FACTOR, TIME_CONSTANTS


def estimate_residual_cfo(series: Array) -> float:
    """Return the frequency ω of a complex 1-D series, in radians per step (OFDM symbol).

    ω starts at 0. Each lag L adds arg(R(L) · exp(−jωL)) / L to it, where
    R(L) = Σ_m series[m] · conj(series[m − L]). L starts at 1, and is multiplied by `LAG_FACTOR` for
    as long as it is at most half the length.
    """
    cfo = 0.0
    lag = 1
    while 2 * lag <= len(series):
        remainder = series * np.exp(-1j * cfo * np.arange(len(series)))
        cfo += float(np.angle(np.vdot(remainder[:-lag], remainder[lag:]))) / lag
        lag *= LAG_FACTOR
    return cfo


def smooth(sums: Array, weights: Array, first: int, stop: int) -> Array:
    """Smooth sums / weights with the exponential window that wins leave-one-out cross-validation.

    The output at m is Σ w · sums[n] / Σ w · weights[n], with w = exp(−|m − n| / T). Of several time
    constants T, it takes the one that best predicts each measurement from all the others.

    Args:
        sums: Each OFDM symbol's measurement times its weight, complex, of shape (symbols,).
        weights: The inverse of each measurement's variance, of the same shape.
        first: The first OFDM symbol whose prediction error counts in the choice of the window.
        stop: The OFDM symbol after the last one that counts. The output covers all symbols.

    Returns:
        The smoothed measurements, of the same shape; or zeros if zero predicts best.
    """
    distances = np.abs(np.subtract.outer(np.arange(len(sums)), np.arange(len(sums))))
    candidates = [(0.0, np.zeros_like(sums))]
    for time_constant in TIME_CONSTANTS:
        window = np.exp(-distances / time_constant)
        others = window * (distances > 0)
        predicted = (others @ sums) / (others @ weights)
        # This is weights · |sums / weights − predicted|², without the part that is always the same.
        errors = weights * np.abs(predicted) ** 2 - 2 * (sums * predicted.conj()).real
        candidates.append((errors[first:stop].sum(), (window @ sums) / (window @ weights)))
    return min(candidates, key=lambda candidate: candidate[0])[1]
