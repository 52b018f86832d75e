"""Channel estimation over frequency: least squares, phase and delay, and LMMSE smoothing."""

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.estimation.channel import Response
from gr_pnc.phy.estimation.lmmse import DelayPrior


def subcarrier_frequencies(used: int) -> Array:
    """Return the frequency of each of `used` subcarriers, in radians per sample: shape (used,).

    They rise from the most negative frequency, and fill 13/16 of the FFT's bins, on both sides of
    an empty DC bin.
    """
    bins = np.delete(np.arange(-used // 2, used // 2 + 1), used // 2)
    return np.asarray(2 * np.pi * bins / (used * 16 / 13))


def frequency_response(derotated: Array, phase: float, delay: float) -> Array:
    """Apply a phase, in radians, and a delay, in samples, to a response of shape (subcarriers,).

    The result has the same shape: derotated · exp(j · (phase − ω · delay)), where ω is each
    subcarrier's frequency in radians per sample.
    """
    frequencies = subcarrier_frequencies(len(derotated))
    return np.asarray(derotated * np.exp(1j * (phase - frequencies * delay)))


def split_response(response: Array) -> Response:
    """Remove the strongest path's delay and phase from a response H of shape (subcarriers,).

    The delay τ maximises |Σ H(ω) · exp(jωτ)|². Six steps of Newton's method, each of at most 0.4
    samples, find it from the mean delay.

    Returns:
        The response without that delay and phase, of the same shape; the phase in radians; and the
        delay in samples.
    """
    omega = subcarrier_frequencies(len(response))
    # The mean delay follows from the phase step between neighbours on each side of DC.
    lower, upper = response.reshape(2, -1)
    neighbours = np.vdot(lower[1:], lower[:-1]) + np.vdot(upper[1:], upper[:-1])
    delay = np.angle(neighbours) / (omega[1] - omega[0])
    for _ in range(6):
        terms = response * np.exp(1j * omega * delay)
        # The sum Σ H(ω) · exp(jωτ), and its first and second derivatives by τ.
        value, first, second = (np.sum((1j * omega) ** order * terms) for order in range(3))
        slope = (first * value.conjugate()).real
        curvature = (second * value.conjugate()).real + abs(first) ** 2
        delay += np.clip(slope / max(-curvature, 1e-30), -0.4, 0.4)
    terms = response * np.exp(1j * omega * delay)
    phase = float(np.angle(terms.sum()))
    return Response(terms * np.exp(-1j * phase), phase, float(delay))


def ls_estimate(received: Array, sent: Array) -> tuple[Array, float]:
    """Return the least-squares channel estimate, (subcarriers,), and the noise power per element.

    Both inputs have the shape (symbols, subcarriers), with two symbols or more, and |sent| = 1.
    """
    estimates = received / sent
    return estimates.mean(axis=0), float(estimates.var(axis=0, ddof=1).mean())


def lmmse_smooth(estimate: Array, variance: float, prior: DelayPrior) -> Response:
    """Smooth a channel estimate h with the LMMSE filter R · (R + I / SNR)⁻¹.

    The strongest path's phase and delay are removed first. The SNR is that path's gain² / variance,
    rounded to a multiple of 3 dB from 0 to 48 dB.

    Args:
        estimate: The least-squares estimate h, of shape (subcarriers,).
        variance: The linear noise power in each of its values.
        prior: The channel's prior covariance R between subcarriers, as `eigenvectors`,
            (rank, subcarriers), and `eigenvalues`, (rank,).

    Returns:
        The smoothed response without its phase and delay, of shape (subcarriers,); the phase, in
        radians; and the delay, in samples.
    """
    derotated, phase, delay = split_response(estimate)
    snr_db = 10 * np.log10(derotated.mean().real ** 2 / variance)
    snr = 10 ** (np.clip(3 * np.round(snr_db / 3), 0, 48) / 10)
    covariance = (prior.eigenvectors.T * prior.eigenvalues) @ prior.eigenvectors.conj()
    smoothed = covariance @ np.linalg.solve(covariance + np.eye(len(estimate)) / snr, derotated)
    return Response(smoothed, phase, delay)


def estimate_channel(
    received: Array, sent: Array, noise: Array, prior: DelayPrior
) -> tuple[Response, float, float]:
    """Estimate the channel from training symbols, by weighted least squares and LMMSE smoothing.

    The estimate before smoothing, h, is the mean of received / sent over the OFDM symbols, with the
    weights 1 / noise.

    Args:
        received: The received resource elements, of shape (symbols, subcarriers).
        sent: The transmitted ones, each of magnitude 1, of the same shape.
        noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
        prior: The channel's prior covariance between subcarriers, as `eigenvectors`,
            (rank, subcarriers), and `eigenvalues`, (rank,).

    Returns:
        Three values:

        - The smoothed estimate: `derotated` (complex, (subcarriers,)), `phase` (radians) and
          `delay` (samples). On the signed subcarrier k, the channel is
          derotated[k] · exp(j · (phase − 2πk · delay / FFT size)).
        - The noise variance of h, 1 / Σ (1 / noise): one number for all subcarriers.
        - The strongest path's share of the power, |mean(derotated)|² / mean |h|².
    """
    estimate = np.average(received / sent, axis=0, weights=1 / noise)
    variance = 1 / np.sum(1 / noise)
    response = lmmse_smooth(estimate, variance, prior)
    coherence = abs(response.derotated.mean()) ** 2 / np.mean(np.abs(estimate) ** 2)
    return response, float(variance), float(coherence)
