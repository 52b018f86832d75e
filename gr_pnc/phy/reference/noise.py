"""Estimates of the noise, the distortion and the effective SNR."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.estimation.noise import (
    MAX_NOISE_RATIO,
    NOISE_NEIGHBOURS,
    SEGMENTS,
    SNR_SYMBOL_STEP,
)


def symbol_noise(measured: Array) -> Array:
    """Average each OFDM symbol's measured noise power with the similar ones near it in time.

    Output m is the mean of measured[n] over all n with |m − n| ≤ `NOISE_NEIGHBOURS` whose value
    differs from measured[m] by less than a factor of `MAX_NOISE_RATIO`. That includes n = m. The
    input and the result are linear powers, of shape (symbols,).
    """
    symbols = np.arange(len(measured))
    near = np.abs(symbols[:, None] - symbols) <= NOISE_NEIGHBOURS
    similar = np.abs(np.log(measured[:, None] / measured)) < np.log(MAX_NOISE_RATIO)
    return np.asarray((near & similar) @ measured / (near & similar).sum(axis=1))


def estimate_distortion(received: Array, sent: Array, channel: Array, noise: Array) -> float:
    """Return the pilots' mean error power in excess of the noise, weighted by 1 / noise².

    The error is received − sent · channel. The result is a linear power per resource element, and
    is never negative.

    Args:
        received: The received pilots, of shape (symbols, pilot subcarriers).
        sent: The transmitted ones, of the same shape. Zeros are skipped.
        channel: The estimated channel at them, of the same shape.
        noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
    """
    excess = np.abs(received - sent * channel) ** 2 - noise[:, None]
    return max(0.0, float(np.average(excess, weights=(sent != 0) / noise[:, None] ** 2)))


def segment_snrs(gains: Array, noise: Array, distortion: float) -> Array:
    """Return the linear SNR after an MMSE equaliser in each quarter of a payload, of shape (4,).

    The SNR is 1 / mean(N / (N + |gains|²)) − 1, with N = noise + distortion. The mean covers all
    subcarriers of one in every `SNR_SYMBOL_STEP` OFDM symbols of that quarter.

    Args:
        gains: The complex channel gains, of shape (OFDM symbols, subcarriers), with four symbols or
            more.
        noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
        distortion: A further linear error power per resource element.
    """
    errors = 1 / (1 + np.abs(gains) ** 2 / (noise[:, None] + distortion))
    segments = np.split(errors, np.arange(1, SEGMENTS) * len(gains) // SEGMENTS)
    return np.array([1 / segment[::SNR_SYMBOL_STEP].mean() - 1 for segment in segments])
