"""The equaliser: the channel at every resource element of a burst, from its training and pilots.

The demappers take the channel gain of each resource element, so nothing is divided by the channel
here. A burst has an early and a late training. With A the frequency response from the one with the
higher SNR, and x from −1 to 1 across the band, the channel in OFDM symbol m is modelled as

    H[m, k] = A[k] · (g[m] + s[m] · x[k]) + α[m] · L[k].

The pilots give the common gain g and the tilt s. The residual L is the part of the other training's
response that these do not explain, and α interpolates it between the two trainings.
"""

import math
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import inlined, kernel
from gr_pnc.phy.estimation.channel import TINY, frequency_response, inner
from gr_pnc.phy.estimation.common_phase import (
    SymbolLayout,
    band_position,
    correlate_pilots,
    track_common_phase,
)
from gr_pnc.phy.estimation.lmmse import estimate_channel, lmmse_residual_noise
from gr_pnc.phy.estimation.noise import estimate_distortion, segment_snrs

INTERFERENCE_RATIO = 4.0
"""The weaker training is not used if its noise power is this many times that of the stronger one.

A larger ratio lets more interference into the estimate. A smaller one discards usable trainings.
"""
CHANGE_MARGIN = 2
"""The residual L counts as a change of the channel only above this multiple of its noise power.

A larger margin adds less noise on a static channel. A smaller one follows weaker changes.
"""
_HUGE = 1e30
"""The noise power of a training that is missing."""


class Equalised(NamedTuple):
    """One sender's channel over a burst, as `equalise` estimates it."""

    gains: Samples
    """The channel at the payload: complex64, of shape (payload symbols, data subcarriers)."""
    snr: Array
    """In each segment, the linear SNR of a flat channel that would do as well: shape (4,)."""
    final_response: Array
    """The frequency response at the burst's last OFDM symbol: complex128, (used subcarriers,)."""
    drift: float
    """The change of the common phase from the early training to the last symbol, in radians."""
    distortion: float
    """The error power per resource element that neither the channel nor the noise explains."""


@kernel
def equalise(
    grid: Samples,
    early_training: Samples,
    pilot_grid: Samples,
    late_training: Samples,
    noise: Array,
    layout: SymbolLayout,
    pilots: Array,
    data: Array,
    eigenvectors: Array,
    eigenvalues: Array,
) -> tuple[Samples, Array, Array, float, float]:
    """Estimate one sender's channel H at every data resource element of a burst.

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

    A plain NumPy version is `phy.reference.equaliser.equalise`.

    Args:
        grid: The received burst, complex64, of shape (symbols, subcarriers).
        early_training: The training sent before the payload, complex64, (its symbols, subcarriers).
        pilot_grid: The transmitted pilots, in an array of the type and shape of `grid`.
        late_training: The training sent after the payload. One of the two may have no symbols.
        noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
        layout: The OFDM symbols at which the early training starts, the payload starts, the payload
            stops, and the late training starts.
        pilots: The indices of the pilot subcarriers.
        data: The indices of the data subcarriers.
        eigenvectors: The eigenvectors of the channel's prior covariance between subcarriers, of
            shape (rank, subcarriers).
        eigenvalues: Their eigenvalues, of shape (rank,).

    Returns:
        Five values, in this order:

        - `gains`: H, complex, of shape (payload OFDM symbols, data subcarriers).
        - `snr`: the linear SNR after an MMSE equaliser in each quarter of the payload, (4,).
        - `final_response`: H at the last OFDM symbol, of shape (subcarriers,).
        - `drift`: the change of arg g from the early training to the last symbol, in radians.
        - `distortion`: the pilots' linear error power per element in excess of the noise.
    """
    used = grid.shape[1]
    early_start, first, stop, late_start = layout

    # 1. Estimate the channel at both trainings. The one with the higher SNR is the reference A.
    trainings = (early_training, early_start), (late_training, late_start)
    responses, powers, variances, min_noise, times = _estimate_at_trainings(
        grid, trainings, noise, eigenvectors, eigenvalues
    )
    best = int(powers[1] / variances[1] > powers[0] / variances[0])
    other = 1 - best
    reference = responses[best]
    residual = responses[other]
    other_time = times[other]

    # 2. Track the common gain g and the tilt s.
    sent = early_training, pilot_grid, late_training
    sums, weights = correlate_pilots(grid, sent, noise, pilots, layout, reference)
    gain, tilt, phases = track_common_phase(sums, weights, first, stop)

    # 3. Find the residual L at the other training, and how much of its power is a true change.
    for k in range(used):
        residual[k] -= reference[k] * (gain[other_time] + tilt[other_time] * band_position(k, used))
    best_noise = lmmse_residual_noise(variances[best], powers[best], eigenvalues, used)
    best_noise *= abs(gain[other_time]) ** 2
    other_noise = lmmse_residual_noise(variances[other], powers[other], eigenvalues, used)
    residual_power = inner(residual, residual).real / used
    change = max(0.0, residual_power - CHANGE_MARGIN * (best_noise + other_noise))

    # 4. Compute α, the Wiener weight of L. The true change is assumed to grow linearly from the
    #    reference (progress 0) to the other training (progress 1). α rotates with the phase of g.
    usable = powers[other] > 0 and min_noise[other] < INTERFERENCE_RATIO * min_noise[best]
    blend = np.zeros(len(grid), np.complex128)
    if usable:
        for symbol in range(len(grid)):
            progress = min(max((symbol - times[best]) / (other_time - times[best]), 0.0), 1.0)
            rotation = gain[symbol] * gain[other_time].conjugate()
            magnitude = math.sqrt(rotation.real**2 + rotation.imag**2)
            denominator = magnitude * (change + best_noise + other_noise) + TINY
            blend[symbol] = rotation * ((change * progress + best_noise) / denominator)

    # 5. Evaluate the model as a sum of three components, each with a factor that varies in time.
    components = np.empty((3, used), np.complex128)
    for k in range(used):
        components[0, k] = reference[k]
        components[1, k] = reference[k] * band_position(k, used)
        components[2, k] = residual[k]
    factors = gain, tilt, blend
    distortion = estimate_distortion(
        grid, pilot_grid, noise, pilots, first, stop, components, factors
    )
    gains = _evaluate_model(components, factors, data, first, stop)
    final = np.empty(used, np.complex128)
    for k in range(used):
        final[k] = (
            gain[-1] * components[0, k] + tilt[-1] * components[1, k] + blend[-1] * components[2, k]
        )
    snr = segment_snrs(gains, noise[first:stop], distortion)
    return gains, snr, final, phases[-1] - phases[times[0]], distortion


@inlined
def _estimate_at_trainings(
    grid: Samples,
    trainings: tuple[tuple[Samples, int], tuple[Samples, int]],
    noise: Array,
    eigenvectors: Array,
    eigenvalues: Array,
) -> tuple[Array, Array, Array, Array, Array]:
    """Make an LMMSE channel estimate at each of a burst's two trainings, the early and the late.

    Args:
        grid: The received burst, complex64, of shape (symbols, subcarriers).
        trainings: For each training, the transmitted resource elements, complex64, of shape
            (its symbols, subcarriers), and the OFDM symbol at which it starts.
        noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
        eigenvectors: The eigenvectors of the channel's prior covariance between subcarriers, of
            shape (rank, subcarriers).
        eigenvalues: Their eigenvalues, of shape (rank,).

    Returns:
        Five arrays. In each, index 0 is the early training and index 1 is the late one.

        - `responses`: the smoothed frequency responses H, complex128, of shape (2, subcarriers).
        - `powers`: mean |H|², of shape (2,), like the next three.
        - `variances`: the noise variance before smoothing, 1 / Σ (1 / noise) over the training.
        - `min_noise`: the lowest value of `noise` within the training.
        - `times`: the index in `grid` of the training's middle OFDM symbol.

        A training with no symbols has H = 0, and `_HUGE` as its variance and its lowest noise.
    """
    used = grid.shape[1]
    responses = np.zeros((2, used), np.complex128)
    variances = np.full(2, _HUGE)
    powers = np.zeros(2)
    times = np.zeros(2, np.int64)
    min_noise = np.full(2, _HUGE)
    for side in range(2):
        sent, begin = trainings[1] if side else trainings[0]
        end = begin + len(sent)
        times[side] = min((begin + end) // 2, len(grid) - 1)
        if end > begin:
            rows = slice(begin, end)
            estimate, variance, _ = estimate_channel(
                grid[rows], sent, noise[rows], eigenvectors, eigenvalues
            )
            variances[side] = variance
            response = frequency_response(*estimate)
            for k in range(used):
                responses[side, k] = response[k]
            powers[side] = inner(response, response).real / used
            min_noise[side] = noise[rows].min()
    return responses, powers, variances, min_noise, times


@kernel
def _evaluate_model(
    components: Array, factors: tuple[Array, Array, Array], data: Array, first: int, stop: int
) -> Samples:
    """Return the channel H[m, k] = Σ_i factors[i][m] · components[i, k] at the data subcarriers.

    A plain NumPy version is part of `phy.reference.equaliser.equalise`.

    Args:
        components: Three frequency responses, complex128, of shape (3, subcarriers).
        factors: The factor of each component over time: three complex128 arrays, (symbols,).
        data: The indices k of the data subcarriers.
        first: The first OFDM symbol m.
        stop: The OFDM symbol after the last.

    Returns:
        H, complex64, of shape (stop − first, len(data)).
    """
    # The real and imaginary parts lie in separate rows, so that the inner loop vectorises.
    parts = np.empty((6, len(data)), np.float32)
    for component in range(3):
        for index, k in enumerate(data):
            parts[2 * component, index] = components[component, k].real
            parts[2 * component + 1, index] = components[component, k].imag
    gains = np.empty((stop - first, 2 * len(data)), np.float32)
    for symbol in range(first, stop):
        a = np.complex64(factors[0][symbol])
        b = np.complex64(factors[1][symbol])
        c = np.complex64(factors[2][symbol])
        output = gains[symbol - first]
        for index in range(len(data)):
            # This is a · (x0 + j·y0) + b · (x1 + j·y1) + c · (x2 + j·y2).
            x0 = parts[0, index]
            y0 = parts[1, index]
            x1 = parts[2, index]
            y1 = parts[3, index]
            x2 = parts[4, index]
            y2 = parts[5, index]
            real = a.real * x0 - a.imag * y0 + b.real * x1 - b.imag * y1 + c.real * x2 - c.imag * y2
            imag = a.real * y0 + a.imag * x0 + b.real * y1 + b.imag * x1 + c.real * y2 + c.imag * x2
            output[2 * index] = real
            output[2 * index + 1] = imag
    return gains.view(np.complex64)


@kernel
def whiten(elements: Samples, noise: Array, distortion: float, scale: float) -> float:
    """Scale each OFDM symbol in place, so that all symbols have the same noise power.

    With N[m] = noise[m] + distortion, row m is multiplied by scale · √(min(N) / N[m]). Apply it to
    the received values and to their channel gains alike. A demapper that assumes one noise power
    then gives a symbol with interference its proper, low weight. A plain NumPy version is
    `phy.reference.equaliser.whiten`.

    Args:
        elements: Resource elements or their gains, complex64, of shape (symbols, subcarriers).
        noise: The linear noise power per resource element in each OFDM symbol, (symbols,).
        distortion: A further linear error power per resource element, the same in all symbols.
        scale: A further amplitude factor for all rows.

    Returns:
        min(N): the linear noise power per resource element after whitening with a scale of 1.
    """
    min_noise = noise.min() + distortion
    floats = elements.view(np.float32)
    for symbol in range(len(elements)):
        weight = np.float32(scale * math.sqrt(min_noise / (noise[symbol] + distortion)))
        for index in range(floats.shape[1]):
            floats[symbol, index] *= weight
    return float(min_noise)
