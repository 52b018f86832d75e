"""The paths between an end and the relay. They are the same in both directions."""

import cmath
import math

import numpy as np

from gr_pnc.air.channel import tdl
from gr_pnc.air.radio.front_end import band_gain
from gr_pnc.arrays import Array
from gr_pnc.config.air import Robot
from gr_pnc.kernels.decorators import kernel

_ECHOES = 8
_ECHO_SPACING = 0.6
_RAYS = 16
_KNOT_RADIANS = 0.5
_TERMS = 11
"""Of the Taylor series about a knot. Half a knot away, the first one left out is 6e-15."""


class Multipath:
    """A line of sight, if there is one, and Rayleigh echoes with Clarke's Doppler spectrum.

    The mean power gain is 1. A `rician` link that does not move is scaled to have exactly that
    over the band, so that `snr_db` holds for every seed. On a TDL each seed is another place.
    """

    def __init__(self, link: Robot, sample_rate: float, rng: np.random.Generator) -> None:
        rician = link.channel == "rician"
        spreads, los, echoes = _exponential_profile(link) if rician else _tdl_profile(link)
        self.delays: Array = spreads * link.delay_spread_ns * 1e-9 * sample_rate
        """Of each path, in samples after the first."""
        self.moves = link.doppler_hz > 0

        # Column 0 is the line of sight, and the rest are each path's scattered rays.
        powers = np.zeros((len(spreads), 1 + _RAYS))
        powers[0, 0] = los
        powers[:, 1:] = echoes[:, None] / _RAYS
        self._rays = np.sqrt(powers) * np.exp(2j * np.pi * rng.random(powers.shape))
        angles = 2 * np.pi * (np.arange(1 + _RAYS) + rng.random(powers.shape)) / _RAYS
        angles[:, 0] = rng.uniform(0, 2 * np.pi) if rician else math.acos(tdl.LOS_DOPPLER)
        fastest = 2 * np.pi * link.doppler_hz / sample_rate
        self._turns = fastest * np.cos(angles)
        self._knot = _KNOT_RADIANS / max(fastest, 1e-15)
        self._series = np.zeros((_TERMS, len(spreads)), complex)
        self._series_at = np.array([1 << 62])
        if rician and not self.moves:
            self._rays /= band_gain(self._rays.sum(axis=1), self.delays)

    def gains(self, true: Array) -> Array:
        """Each path's gain at each true time, shaped (times, paths)."""
        if not self.moves:
            return np.tile(self._rays.sum(axis=1), (len(true), 1))
        return _sum_rays(self._rays, self._turns, self._knot, self._series, self._series_at, true)


def _exponential_profile(link: Robot) -> tuple[Array, float, Array]:
    """The echoes' delays in units of their own rms spread, the direct power, and theirs."""
    steps = np.arange(_ECHOES if link.delay_spread_ns else 1) * _ECHO_SPACING
    profile = np.exp(-steps) / np.exp(-steps).sum()
    spread = np.sqrt(profile @ steps**2 - (profile @ steps) ** 2) or 1.0
    k_factor = 10 ** (link.rician_k_db / 10)
    return steps / spread, k_factor / (k_factor + 1), profile / (k_factor + 1)


def _tdl_profile(link: Robot) -> tuple[Array, float, Array]:
    model = tdl.MODELS[link.channel]
    spreads, decibels = np.array(model.taps).T
    los, echoes = 10 ** (model.los_db / 10), 10 ** (decibels / 10)
    total = los + echoes.sum()
    return spreads, los / total, echoes / total


@kernel
def _sum_rays(
    rays: Array, turns: Array, knot: float, series: Array, series_at: Array, true: Array
) -> Array:
    """Σ ray · exp(j · turn · t), by a Taylor series about the nearest knot, kept in `series`."""
    paths = len(rays)
    gains = np.zeros((len(true), paths), np.complex128)
    for n in range(len(true)):
        nearest = math.floor(true[n] / knot + 0.5)
        if nearest != series_at[0]:
            series_at[0], series[:] = nearest, 0
            for path in range(paths):
                for ray in range(rays.shape[1]):
                    turn = turns[path, ray] * knot
                    term = rays[path, ray] * cmath.exp(1j * turn * nearest)
                    for order in range(_TERMS):
                        series[order, path] += term
                        term *= 1j * (turn / (order + 1))
        away = true[n] / knot - nearest
        parts, terms = gains[n].view(np.float64), series.view(np.float64)
        for order in range(_TERMS - 1, -1, -1):
            for part in range(2 * paths):
                parts[part] = parts[part] * away + terms[order, part]
    return gains
