"""The equaliser's model H[m, k] = A[k] · (g[m] + s[m] · x[k]) + α[m] · L[k], and whitening."""

from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.phy.equaliser import CHANGE_MARGIN, INTERFERENCE_RATIO, Equalised
from gr_pnc.phy.estimation.lmmse import DelayPrior, delay_prior
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.reference.channel import estimate_channel, frequency_response
from gr_pnc.phy.reference.common_phase import band_positions, correlate_pilots, track_common_phase
from gr_pnc.phy.reference.noise import estimate_distortion, segment_snrs


class _Training(NamedTuple):
    """The channel as one of a burst's trainings shows it."""

    response: Array
    """The smoothed frequency response, of shape (subcarriers,)."""
    snr: float
    """Its power over the variance of the estimate before smoothing."""
    error: float
    """The noise power per subcarrier that is left in it."""
    min_noise: float
    """The lowest noise power per resource element within the training."""
    time: int
    """The training's middle OFDM symbol."""


def _measure(grid: Array, sent: Array, noise: Array, rows: slice, prior: DelayPrior) -> _Training:
    """Make an LMMSE channel estimate from the training in some rows of a burst, with its quality.

    `grid` (received) and `sent` have the shape (symbols, subcarriers), and `noise`, the noise power
    per resource element, has the shape (symbols,). `prior` is the channel's prior covariance, as
    eigenvectors and eigenvalues λ. `rows` selects the training's OFDM symbols.

    Returns:
        These fields, where v = 1 / Σ (1 / noise[rows]) is the noise variance before smoothing:

        - `response`: the smoothed frequency response H, of shape (subcarriers,).
        - `snr`: mean |H|² / v.
        - `error`: the noise power left in H, v · Σ (λ / (λ + 1 / snr))² / subcarriers.
        - `min_noise`: the lowest value of `noise[rows]`.
        - `time`: the index in `grid` of the training's middle OFDM symbol.
    """
    estimate, variance, _ = estimate_channel(grid[rows], sent[rows], noise[rows], prior)
    response = frequency_response(*estimate)
    snr = float(np.mean(np.abs(response) ** 2)) / variance
    filter_gains = prior.eigenvalues / (prior.eigenvalues + 1 / snr)
    error = variance * float(np.sum(filter_gains**2)) / len(response)
    return _Training(response, snr, error, noise[rows].min(), (rows.start + rows.stop) // 2)


def equalise(
    numerology: Numerology,
    grid: Array,
    sent: Array,
    noise: Array,
    trainings: list[slice],
    payload: slice,
) -> Equalised:
    """Estimate the channel H over a burst, from its one or two trainings and its pilots.

    For OFDM symbol m and subcarrier k, H[m, k] = A[k] · (g[m] + s[m] · x[k]) + α[m] · L[k].

    - A is the LMMSE estimate from the training with the higher SNR.
    - x runs from −1 to 1 across the band. The complex gain g and the tilt s are fitted to the
      pilots and trainings, and smoothed over time.
    - L is the other training's estimate minus A · (g[t] + s[t] · x), where t is that training's
      middle OFDM symbol.
    - α[m] = exp(j · arg(g[m] / g[t])) · (C · p[m] + a) / (C + a + b). The progress p goes linearly
      from 0 at A's training to 1 at t, and is constant outside. The noise powers a and b are those
      left in A · g[t] and in the other estimate. The power of the true change is
      C = max(0, mean |L|² − CHANGE_MARGIN · (a + b)).
    - α is 0 if the other training is missing, or if its lowest `noise` is at least
      `INTERFERENCE_RATIO` times that of A's training.

    Args:
        numerology: The pilot and data subcarriers.
        grid: The received burst, of shape (symbols, subcarriers).
        sent: The transmitted pilots and training symbols, of the same shape, with zeros elsewhere.
        noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
        trainings: The OFDM symbols of each training, in order. There are one or two.
        payload: The OFDM symbols of the payload.

    Returns:
        These fields:

        - `gains`: H, complex, of shape (payload OFDM symbols, data subcarriers).
        - `snr`: the linear SNR after an MMSE equaliser in each quarter of the payload, (4,).
        - `final_response`: H at the last OFDM symbol, of shape (subcarriers,).
        - `drift`: the change of arg g from the first training to the last symbol, in radians.
        - `distortion`: the pilots' linear error power per element in excess of the noise.
    """
    measured = [_measure(grid, sent, noise, rows, delay_prior(numerology)) for rows in trainings]
    best, *others = sorted(measured, key=lambda training: -training.snr)
    sums, weights = correlate_pilots(grid, sent, noise, best.response)
    gain, tilt, phases = track_common_phase(sums, weights, payload.start, payload.stop)
    channel = best.response * (gain[:, None] + tilt[:, None] * band_positions(numerology.used))

    if others and others[0].min_noise < INTERFERENCE_RATIO * best.min_noise:
        other = others[0]
        residual = other.response - channel[other.time]
        best_error = best.error * abs(gain[other.time]) ** 2
        error = best_error + other.error
        # The part of the power of L that is a true change of the channel, and not noise.
        change = max(0, float(np.mean(np.abs(residual) ** 2)) - CHANGE_MARGIN * error)
        progress = np.clip((np.arange(len(grid)) - best.time) / (other.time - best.time), 0, 1)
        rotation = np.exp(1j * np.angle(gain / gain[other.time]))
        alpha = rotation * (change * progress + best_error) / (change + error)
        channel += np.outer(alpha, residual)

    pilots = payload, numerology.pilots
    distortion = estimate_distortion(grid[pilots], sent[pilots], channel[pilots], noise[payload])
    gains = channel[payload, numerology.data]
    snr = segment_snrs(gains, noise[payload], distortion)
    return Equalised(gains, snr, channel[-1], phases[-1] - phases[measured[0].time], distortion)


def whiten(elements: Array, noise: Array, distortion: float, scale: float) -> tuple[Array, float]:
    """Scale each OFDM symbol so that its noise and distortion equal those of the cleanest symbol.

    Args:
        elements: Resource elements or their gains, of shape (symbols, subcarriers).
        noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
        distortion: A further linear error power per resource element.
        scale: A further amplitude factor.

    Returns:
        The scaled elements, of the same shape; and min(noise + distortion), which is their linear
        noise power for a scale of 1.
    """
    total = noise + distortion
    return scale * elements * np.sqrt(total.min() / total)[:, None], float(total.min())
