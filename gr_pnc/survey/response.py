"""The part of a link's frequency response that stands still, and a short filter that has it."""

import math

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.config.air import MOST_TAPS
from gr_pnc.phy.numerology import Numerology
from gr_pnc.survey.channel import power_by_subcarrier
from gr_pnc.survey.downlink import DownlinkSeries

_CLOSE_ENOUGH = 2e-3
"""A filter's error, over the response's power."""
_RIDGE = 1e-3
"""Keeps the filter's gain small outside the band, where nothing was measured."""
_MOST_EARLY = 8


def still_response(series: DownlinkSeries) -> Array:
    """(used,) with unit power: all of a still link, and of a fading one the radios' filters.

    Neither the mean power nor the mean turn from one subcarrier to the next depends on a burst's
    own phase, and fading leaves both flat.
    """
    heard = series.heads["response"][series.clean]
    turns = np.angle(np.sum(heard[:, 1:] * heard[:, :-1].conj(), axis=0, dtype=complex))
    power = power_by_subcarrier(series)
    return np.asarray(np.sqrt(power / power.mean()) * np.exp(1j * np.append(0, turns.cumsum())))


def fit_taps(response: Array, shape: Numerology) -> tuple[Array, int]:
    """The fewest taps, a sample apart, that give it; and how many precede its zero of delay."""
    radians = math.tau * shape.subcarriers / shape.fft_size

    def fit(count: int, early: int) -> tuple[float, Array, int]:
        basis = np.exp(-1j * np.outer(radians, np.arange(count) - early))
        gram = basis.conj().T @ basis + _RIDGE * shape.used * np.eye(count)
        taps = np.linalg.solve(gram, basis.conj().T @ response)
        return float(np.mean(np.abs(basis @ taps - response) ** 2)), taps, early

    for count in range(1, min(MOST_TAPS, shape.prefix + _MOST_EARLY) + 1):
        tried = (fit(count, early) for early in range(min(count, _MOST_EARLY + 1)))
        error, taps, early = min(tried, key=lambda each: each[0])
        if error < _CLOSE_ENOUGH:
            break
    return taps * np.exp(-1j * np.angle(taps[early])), early
