"""Measures the tone that a transmitter leaks at its carrier (LO leakage), in the empty DC bin.

The DC bin also holds the receiver's own DC offset, and perhaps a second transmitter's leakage. The
crystals differ, so these tones rotate at different rates. In OFDM symbol n of a burst,

    dc[n] = Σ a_k·exp(j·ω_k·n·T) + noise,

where T is the samples per OFDM symbol. The amplitudes a_k are fitted by least squares.
"""

import math
from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.survey.estimates import (
    TOO_SMALL,
    Unknown,
    estimate_by_parts,
    is_significant,
    require_cycles,
)
from gr_pnc.survey.readers import RecordingReader

_MAX_NOISE_ENHANCEMENT = 4
"""The power ratio by which nearby tones may raise the noise of the fit. A larger value accepts
closer crystals, but gives noisier estimates."""
_MIN_SYMBOLS = 8
"""The minimum length of a fit, in OFDM symbols. Shorter ones leave too little to estimate noise."""
_MIN_BIN_GAIN = 0.1
"""The minimum fraction of the tone's power that must fall in the DC bin. A smaller value accepts
larger frequency offsets, but amplifies the error more."""
_SINGULAR_VALUE_CUTOFF = 1e-3
"""The fit drops singular values below this fraction of the largest, and so merges tones that almost
coincide. A smaller value separates closer tones, but with more noise."""
_MIN_TONE_GAIN = 0.99
"""The fit must pass the wanted tone with at least this amplitude gain, or it has been merged."""
_MAX_NOISE_RATIO = 3
"""A burst whose residual power is this many times the median is left out as interference. A smaller
value rejects weaker interference, but also more good bursts."""
_LENGTH_QUANTILE = 0.25
"""The fraction of the bursts that may be dropped as too short. Dropping more gives a longer fit."""


def tone_power(
    reader: RecordingReader, frequency: float, other_frequencies: Sequence[float]
) -> float:
    """Estimate the power of one tone in the DC bin, by a least-squares fit of several tones.

    Each burst is fitted separately. The noise is subtracted from the fitted power, and the loss of
    a tone that lies off the centre of the bin is undone.

    Args:
        reader: A receiver's measurements, with the DC bin of each OFDM symbol of each burst.
        frequency: The wanted tone's offset from the DC bin, in radians per sample.
        other_frequencies: The offsets of the other tones that are present, in radians per sample.

    Returns:
        The mean received power of the tone, linear, relative to the receiver's full scale.

    Raises:
        Unknown: If the tone is too weak, too far from DC, or too close to another.
    """
    numerology = reader.schedule.numerology
    dc_bins = _cut_to_common_length(reader.noise_by_burst["dc"])
    symbols = dc_bins.shape[1]
    bin_gain = np.sinc(frequency * numerology.fft_size / math.tau) ** 2
    if bin_gain < _MIN_BIN_GAIN or abs(frequency) * numerology.fft_size > math.tau:
        raise Unknown("the carrier frequency offset moves the leakage onto the data subcarriers")

    frequencies = [frequency, *other_frequencies]
    tones = np.exp(1j * numerology.symbol_samples * np.outer(np.arange(symbols), frequencies))
    estimator = np.linalg.pinv(tones, _SINGULAR_VALUE_CUTOFF)
    noise_gain = float(np.sum(np.abs(estimator[0]) ** 2))
    too_noisy = noise_gain * symbols > _MAX_NOISE_ENHANCEMENT
    merged = abs(estimator[0] @ tones[:, 0]) < _MIN_TONE_GAIN
    if symbols < _MIN_SYMBOLS or too_noisy or merged:
        raise Unknown("the carriers are too close to separate the leakage from other DC offsets")

    amplitudes = dc_bins @ estimator.T
    residuals = dc_bins - amplitudes @ tones.T
    noise = np.sum(np.abs(residuals) ** 2, axis=1) / (symbols - len(frequencies))
    clean = noise < _MAX_NOISE_RATIO * np.median(noise)
    power = (np.abs(amplitudes[:, 0]) ** 2 - noise_gain * noise)[clean]
    parts = estimate_by_parts(lambda rows: float(power[rows].mean()), len(power))
    if not is_significant(parts):
        raise Unknown(TOO_SMALL)
    return float(parts.mean() / bin_gain)


def _cut_to_common_length(dc_bins: Array) -> Array:
    """Cut the bursts to a length that most of them reach, and drop the shorter ones.

    Args:
        dc_bins: The DC bin of each OFDM symbol, complex, of shape (bursts, OFDM symbols). A short
            burst is padded with NaN.

    Returns:
        A part of that array with no NaN in it.
    """
    require_cycles(len(dc_bins))
    lengths = np.isfinite(dc_bins).sum(axis=1)
    symbols = int(np.quantile(lengths, _LENGTH_QUANTILE))
    return dc_bins[lengths >= symbols, :symbols]
