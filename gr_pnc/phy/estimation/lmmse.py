"""Linear minimum mean square error (LMMSE) channel estimation across the subcarriers.

A least-squares estimate h has independent noise on each subcarrier, whereas the true channel is
smooth. Let the channel's prior covariance have the eigenvectors v_i and the eigenvalues λ_i. Then
the LMMSE (Wiener) estimate is

    ĥ = Σ_i λ_i / (λ_i + 1 / SNR) · (v_iᴴ h) · v_i.

The prior has its strongest path at delay 0, so that path's delay is removed from h first.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.estimation.channel import TINY, inner, mean_gain, split_response
from gr_pnc.phy.numerology import Numerology

# The assumed power delay profile. Delays are in samples from the strongest path. A longer profile
# fits more channels without bias, and a shorter one removes more noise.
_NOMINAL_PREFIX = 16
"""The cyclic prefix, in samples, that the next four values are for. They scale with the prefix."""
_MIN_DELAY_SCALE = 0.5
"""A shorter prefix does not scale them below this factor."""
_MAX_DELAY = 12
"""The delay of the last echo."""
_ECHO_DECAY = 2.0
"""The delay over which the power of the echoes falls by a factor e."""
_PRECURSOR_DECAY = 0.7
"""The same, for the paths that arrive before the strongest one."""
_MIN_DELAY = -5
"""The delay of the earliest path, for any prefix."""
_DELAY_STEP = 0.25
"""The spacing of the paths. It is well below one sample, so the profile is nearly continuous."""
_MAIN_PATH_POWER = 10
"""The power of the strongest path, relative to that of all other paths together.

A larger value shrinks the mean gain less at low SNR. A smaller one removes more of its noise.
"""
_MIN_EIGENVALUE = 1e-9
"""Weaker components of the prior are dropped. A higher limit saves time, and adds bias."""

_SNR_STEP_DB = 3
"""The filter is designed for the SNR rounded to a multiple of this. Finer steps fit it closer."""
_MAX_SNR_STEPS = 16
"""The design SNR is limited to 0 … 48 dB. A higher limit would smooth a strong signal less."""
_LOG10_NOISE_PER_STEP = -_SNR_STEP_DB / 10


class DelayPrior(NamedTuple):
    """The eigendecomposition of a channel's prior covariance between subcarriers."""

    eigenvectors: Array
    """One in each row: complex128, of shape (rank, used subcarriers)."""
    eigenvalues: Array
    """The power along each eigenvector: float64, of shape (rank,)."""


@cache
def delay_prior(numerology: Numerology) -> DelayPrior:
    """Return the eigenvectors and eigenvalues of the channel's prior covariance over frequency.

    Between the subcarriers k and l, the covariance is 10 + Σ_τ p(τ) · exp(−j2π(k − l)τ / fft_size).
    The 10 is one strong path, at delay 0. The other paths' powers p(τ) are proportional to
    exp(−|τ| / (c · d)), and sum to 1. Here d is `_PRECURSOR_DECAY` for τ < 0 and `_ECHO_DECAY`
    otherwise, and c = max(prefix / 16, 0.5). The delay τ runs from −5 to 12 · c samples, in steps
    of 0.25. `numerology` gives the used subcarriers, the FFT size and the prefix.

    Returns:
        The covariance's eigenvectors, complex128, of shape (rank, used subcarriers), and the
        eigenvalues, of shape (rank,). Eigenvalues below 1e-9 are dropped.
    """
    scale = max(numerology.prefix / _NOMINAL_PREFIX, _MIN_DELAY_SCALE)
    delays = np.arange(_MIN_DELAY, _MAX_DELAY * scale + 0.01, _DELAY_STEP)  # With the last delay.
    decays = np.where(delays < 0, _PRECURSOR_DECAY, _ECHO_DECAY) * scale
    profile = np.exp(-np.abs(delays) / decays)
    paths = np.exp(-2j * np.pi * np.outer(numerology.subcarriers / numerology.fft_size, delays))
    covariance = (paths * profile / profile.sum()) @ paths.conj().T + _MAIN_PATH_POWER
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    kept = eigenvalues > _MIN_EIGENVALUE
    return DelayPrior(np.ascontiguousarray(eigenvectors.T[kept]), eigenvalues[kept])


@kernel
def lmmse_smooth(
    estimate: Array, variance: float, eigenvectors: Array, eigenvalues: Array
) -> tuple[Array, float, float]:
    """Smooth a noisy channel estimate across the subcarriers with an LMMSE (Wiener) filter.

    The strongest path's phase and delay are removed first. The component of the remainder along
    each eigenvector of the prior is then scaled by λ / (λ + 1 / SNR). The SNR is that path's gain²
    / variance, rounded to a multiple of 3 dB from 0 to 48 dB. A plain NumPy version is
    `phy.reference.channel.lmmse_smooth`.

    Args:
        estimate: A least-squares frequency response, complex128, of shape (subcarriers,).
        variance: The linear noise power in each of its values.
        eigenvectors: The eigenvectors of the channel's prior covariance between subcarriers, of
            shape (rank, subcarriers).
        eigenvalues: Their eigenvalues λ, of shape (rank,).

    Returns:
        The smoothed response without its phase and delay, complex128, of shape (subcarriers,); the
        phase, in radians; and the delay, in samples. On subcarrier k (signed), the channel is that
        response times exp(j · (phase − 2πk · delay / FFT size)).
    """
    derotated, phase, delay = split_response(estimate)
    snr_db = 10 * math.log10(mean_gain(derotated) ** 2 / (variance + TINY) + TINY)
    snr_steps = min(max(int(snr_db / _SNR_STEP_DB + 0.5), 0), _MAX_SNR_STEPS)
    inverse_snr = 10 ** (_LOG10_NOISE_PER_STEP * snr_steps)
    smoothed = np.zeros(len(derotated), np.complex128)
    for index in range(len(eigenvalues)):
        component = inner(eigenvectors[index], derotated)
        filtered = component * (eigenvalues[index] / (eigenvalues[index] + inverse_snr))
        for k in range(len(derotated)):
            smoothed[k] += filtered * eigenvectors[index, k]
    return smoothed, phase, delay


@kernel
def lmmse_residual_noise(variance: float, power: float, eigenvalues: Array, used: int) -> float:
    """Return the noise power per subcarrier that remains in a channel estimate after smoothing.

    For an LMMSE filter this is variance / used · Σ (λ / (λ + variance / power))².

    Args:
        variance: The linear noise power per subcarrier before smoothing.
        power: The channel's mean power gain, mean |H|², on the same scale.
        eigenvalues: The eigenvalues λ of the channel's prior covariance between subcarriers, of
            shape (rank,).
        used: The number of subcarriers.
    """
    noise_gain = 0.0
    for eigenvalue in eigenvalues:
        noise_gain += (eigenvalue / (eigenvalue + variance / (power + TINY))) ** 2
    return variance * noise_gain / used


@kernel
def estimate_channel(
    received: Samples, sent: Samples, noise: Array, eigenvectors: Array, eigenvalues: Array
) -> tuple[tuple[Array, float, float], float, float]:
    """Estimate the channel from training symbols, by weighted least squares and LMMSE smoothing.

    Each OFDM symbol m is weighted by the inverse of its noise power:

        h[k] = Σ_m received[m, k] · conj(sent[m, k]) / noise[m]  /  Σ_m 1 / noise[m].

    A plain NumPy version is `phy.reference.channel.estimate_channel`.

    Args:
        received: The received resource elements, complex64, of shape (symbols, subcarriers).
        sent: The transmitted ones, each of magnitude 1, of the same type and shape.
        noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
        eigenvectors: The eigenvectors of the channel's prior covariance between subcarriers, of
            shape (rank, subcarriers).
        eigenvalues: Their eigenvalues, of shape (rank,).

    Returns:
        Three values:

        - The smoothed estimate, a tuple of `derotated` (complex, (subcarriers,)), `phase` (radians)
          and `delay` (samples). On the signed subcarrier k, the channel is
          derotated[k] · exp(j · (phase − 2πk · delay / FFT size)).
        - The noise variance of h, 1 / Σ_m (1 / noise[m]): one number for all subcarriers.
        - The *coherence* |mean(derotated)|² / mean |h|². This is the strongest path's share of the
          power, about 1 / subcarriers for noise alone.
    """
    estimate = np.zeros(received.shape[1], np.complex128)
    precision = (1 / noise).sum()
    for symbol in range(len(received)):
        weight = 1 / (noise[symbol] * precision)
        for k in range(len(estimate)):
            estimate[k] += received[symbol, k] * sent[symbol, k].conjugate() * weight
    derotated, phase, delay = lmmse_smooth(estimate, 1 / precision, eigenvectors, eigenvalues)
    coherence = abs(derotated.sum()) ** 2 / (len(estimate) * inner(estimate, estimate).real + TINY)
    return (derotated, phase, delay), 1 / precision, coherence
