"""Estimates the static part of a link's frequency response, and fits a short FIR filter to it."""

import math
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.config.air import MAX_FILTER_TAPS
from gr_pnc.phy.numerology import Numerology
from gr_pnc.survey.channel import power_by_subcarrier
from gr_pnc.survey.downlink import DownlinkSeries

_TARGET_ERROR = 2e-3
"""The filter's mean squared error, relative to the response's power, at which no more taps are
added. A smaller value follows the response more closely, including its noise."""
_RIDGE = 1e-3
"""The regularisation per used subcarrier. It keeps the filter's gain small outside the band, where
nothing was measured. A larger value does that more strongly, but biases the fit in the band."""
_MAX_PRECURSORS = 8
"""The maximum number of taps before zero delay. More fit sharper filters, but add more delay."""


class _FilterFit(NamedTuple):
    """An FIR filter that was fitted to a frequency response.

    Attributes:
        error: The mean squared error over the used subcarriers.
        taps: The taps, one sample apart; complex, of shape (taps,).
        precursors: The number of taps before the one at zero delay.
    """

    error: float
    taps: Array
    precursors: int


def static_response(series: DownlinkSeries) -> Array:
    """Estimate the part of a downlink's frequency response that does not change with time.

    The magnitude comes from each subcarrier's mean power. The phase is the running sum of the mean
    phase step from one subcarrier to the next. Neither depends on a burst's common phase, and
    fading leaves both flat. So on a static link this is the whole response, and on a fading link it
    is that of the radios' filters.

    Returns:
        The response with a mean power of 1; complex, of shape (used subcarriers,).
    """
    responses = series.decoded_bursts["response"][series.clean]
    correlation = np.sum(responses[:, 1:] * responses[:, :-1].conj(), axis=0, dtype=complex)
    phase = np.append(0, np.angle(correlation).cumsum())
    power = power_by_subcarrier(series)
    return np.asarray(np.sqrt(power / power.mean()) * np.exp(1j * phase))


def fit_taps(response: Array, numerology: Numerology) -> tuple[Array, int]:
    """Find the shortest FIR filter that matches a frequency response on the used subcarriers.

    If no filter up to the maximum length reaches the target error, the longest one is returned.

    Args:
        response: The response with a mean power of 1; complex, of shape (used subcarriers,).
        numerology: Gives the subcarriers' frequencies and the cyclic prefix.

    Returns:
        The complex taps, one sample apart, and the index of the tap at zero delay. The common phase
        is chosen to make that tap real.
    """
    for count in range(1, min(MAX_FILTER_TAPS, numerology.prefix + _MAX_PRECURSORS) + 1):
        fits = (
            _fit_filter(response, numerology, count, precursors)
            for precursors in range(min(count, _MAX_PRECURSORS + 1))
        )
        best = min(fits, key=lambda fit: fit.error)
        if best.error < _TARGET_ERROR:
            break
    return best.taps * np.exp(-1j * np.angle(best.taps[best.precursors])), best.precursors


def _fit_filter(response: Array, numerology: Numerology, count: int, precursors: int) -> _FilterFit:
    """Fit an FIR filter to a frequency response by ridge regression, h = (FᴴF + λI)⁻¹·Fᴴ·H.

    Args:
        response: H, complex, of shape (used subcarriers,).
        numerology: Gives the subcarriers' frequencies, for the DFT matrix F.
        count: The number of taps, one sample apart.
        precursors: How many of them lie before zero delay.
    """
    frequencies = math.tau * numerology.subcarriers / numerology.fft_size
    basis = np.exp(-1j * np.outer(frequencies, np.arange(count) - precursors))
    gram = basis.conj().T @ basis + _RIDGE * numerology.used * np.eye(count)
    taps = np.linalg.solve(gram, basis.conj().T @ response)
    return _FilterFit(float(np.mean(np.abs(basis @ taps - response) ** 2)), taps, precursors)
