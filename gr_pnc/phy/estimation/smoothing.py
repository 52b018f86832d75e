"""Smoothing one complex number an OFDM symbol, over a window that the burst itself chooses."""

import cmath

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import TINY

_DECAYS = np.exp(-1 / np.array([64.0, 24, 10, 4, 1.5]))


@kernel
def estimate_residual_cfo(sums: Array) -> float:
    """The steady turn of a series, in radians a step, refined over ever longer lags."""
    cfo, lag = 0.0, 1
    while 2 * lag <= len(sums):
        pairs = 0j
        for at in range(lag, len(sums)):
            pairs += sums[at] * sums[at - lag].conjugate()
        if pairs != 0:
            cfo += cmath.phase(pairs * cmath.exp(-1j * cfo * lag)) / lag
        lag *= 4
    return cfo


@kernel
def _others(sums: Array, weights: Array, decay: float) -> tuple[Array, Array]:
    """At each place, both series summed over all other places, under an exponential window."""
    near, mass = np.empty_like(sums), np.empty_like(weights)
    total, weight = 0j, 0.0
    for at in range(len(sums)):
        near[at], mass[at] = total, weight
        total, weight = decay * (total + sums[at]), decay * (weight + weights[at])
    total, weight = 0j, TINY
    for at in range(len(sums) - 1, -1, -1):
        near[at] += total
        mass[at] += weight
        total, weight = decay * (total + sums[at]), decay * (weight + weights[at]) + TINY
    return near, mass


@kernel
def smooth(sums: Array, weights: Array, first: int, stop: int) -> Array:
    """The series sums / weights, smoothed; a weight is the inverse of that reading's variance.

    Of several windows it takes the one that best predicts each reading from `first` to `stop`
    out of the others. So a still channel is averaged, and a fast one is followed. If none
    predicts better than zero does, the result is zero.
    """
    best, least = -1.0, 0.0
    for decay in _DECAYS:
        near, mass = _others(sums, weights, decay)
        error = 0.0
        for at in range(first, stop):
            guess = near[at] * (1 / mass[at])
            power = guess.real**2 + guess.imag**2
            error += weights[at] * power - 2 * (sums[at] * guess.conjugate()).real
        if error < least:
            best, least = decay, error
    if best < 0:
        return np.zeros_like(sums)
    near, mass = _others(sums, weights, best)
    for at in range(len(sums)):
        near[at] = (near[at] + sums[at]) * (1 / (mass[at] + weights[at]))
    return near
