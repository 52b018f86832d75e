"""Multipath fading between an end node and the relay. It is the same in both directions.

The channel is a tapped delay line, h(t, τ) = Σ_p g_p(t) · δ(τ − τ_p), with t and τ in samples. Each
path's gain is a sum of sinusoids, or *rays*, which approximates Clarke's model of Rayleigh fading:

    g_p(t) = Σ_r c_pr · exp(j · ω_pr · t),    ω_pr = ω_max · cos α_pr

ω_max = 2π · doppler_hz / sample_rate is the maximum Doppler shift in radians per sample, and α_pr
is the ray's angle of arrival. A path's scattered rays have equal powers and random phases, and each
arrives at a random angle within its own sector of the circle. The first path may have one more ray,
the line of sight. The mean power gain, Σ |c_pr|², is 1.

The power delay profile is exponential for a `rician` link, and that of 3GPP for a `tdl-*` link.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from gr_pnc.air.channel import tdl
from gr_pnc.air.radio.front_end import band_gain
from gr_pnc.arrays import Array
from gr_pnc.config.air import Robot
from gr_pnc.kernels.decorators import kernel

_EXPONENTIAL_PATHS = 8
"""The paths of the exponential profile. More follow its tail further, and cost more CPU."""
_EXPONENTIAL_SPACING = 0.6
"""Their spacing, in decay constants. A smaller one is denser, but covers less of the tail."""
_RAYS_PER_PATH = 16
"""More rays come closer to Rayleigh's distribution, and cost more CPU."""
_KNOT_SPACING_RADIANS = 0.5
"""The phase by which the fastest ray advances between two expansion points of the Taylor series.

With a larger value the series is computed less often, but needs more terms.
"""
_TAYLOR_TERMS = 11
"""The terms of that series. Half-way between two points, the first omitted term is 6e-15."""
_NO_KNOT = 1 << 62


class _Profile(NamedTuple):
    """A power delay profile whose powers sum to 1."""

    delays: Array
    """Each path's delay in units of the rms delay spread, of shape (paths,)."""
    los_power: float
    """The linear power of the line of sight, which arrives with the first path."""
    scattered_powers: Array
    """Each path's linear Rayleigh power, of shape (paths,)."""


class Multipath:
    """One link's paths: Rayleigh taps with Clarke's Doppler spectrum, and any line of sight.

    The mean power gain is 1. A static `rician` link is scaled to exactly that over the occupied
    band, so that `snr_db` holds for every seed. On a static TDL, each seed is another place.

    Attributes:
        delays: Each path's delay after the first, in samples, of shape (paths,).
        is_time_varying: Whether the link has a Doppler spread.
    """

    def __init__(self, link: Robot, sample_rate: float, rng: np.random.Generator) -> None:
        """Draw a fading channel in which each path is a sum of sinusoids (rays), by Clarke's model.

        Each ray gets a random phase and angle of arrival, and so a Doppler shift. The mean power
        gain is 1. A Rician channel without Doppler is scaled to exactly 1 over the occupied band.

        Args:
            link: The settings of either end node's channel: the model `channel` (Rician, or a 3GPP
                tapped delay line), the rms `delay_spread_ns`, the maximum `doppler_hz`, and
                `rician_k_db`.
            sample_rate: In samples per second.
            rng: The random generator.
        """
        is_rician = link.channel == "rician"
        profile = _exponential_profile(link) if is_rician else _tdl_profile(link)
        paths = len(profile.delays)
        self.delays: Array = profile.delays * link.delay_spread_ns * 1e-9 * sample_rate
        self.is_time_varying = link.doppler_hz > 0

        # Column 0 is the line of sight, and the other columns are each path's scattered rays.
        powers = np.zeros((paths, 1 + _RAYS_PER_PATH))
        powers[0, 0] = profile.los_power
        powers[:, 1:] = profile.scattered_powers[:, None] / _RAYS_PER_PATH
        self._ray_gains = np.sqrt(powers) * np.exp(2j * np.pi * rng.random(powers.shape))
        sectors = np.arange(1 + _RAYS_PER_PATH)
        angles = 2 * np.pi * (sectors + rng.random(powers.shape)) / _RAYS_PER_PATH
        angles[:, 0] = rng.uniform(0, 2 * np.pi) if is_rician else math.acos(tdl.LOS_DOPPLER_RATIO)
        max_doppler = 2 * np.pi * link.doppler_hz / sample_rate
        self._ray_dopplers = max_doppler * np.cos(angles)

        # `gains` caches a Taylor series about the nearest multiple of this many samples.
        self._knot_spacing = _KNOT_SPACING_RADIANS / max(max_doppler, 1e-15)
        self._series = np.zeros((_TAYLOR_TERMS, paths), complex)
        self._series_knot = np.array([_NO_KNOT])
        if is_rician and not self.is_time_varying:
            self._ray_gains /= band_gain(self._ray_gains.sum(axis=1), self.delays)

    def gains(self, true_times: Array) -> Array:
        """Return each path's complex gain at the given times.

        Args:
            true_times: Times since the emulator started, in samples, float64, of shape (times,).

        Returns:
            The linear amplitude gains, complex128, of shape (times, paths).
        """
        if not self.is_time_varying:
            return np.tile(self._ray_gains.sum(axis=1), (len(true_times), 1))
        return _sum_of_sinusoids(
            self._ray_gains,
            self._ray_dopplers,
            self._knot_spacing,
            self._series,
            self._series_knot,
            true_times,
        )


def _exponential_profile(link: Robot) -> _Profile:
    """Return a Rician power delay profile: a line of sight, and exponentially decaying paths.

    Path p = 0..7 has a Rayleigh power proportional to exp(−0.6 · p), and a delay proportional to p.
    Without a delay spread there is only path 0. For the link's linear Rician factor K, these powers
    sum to 1 / (K + 1).

    Returns:
        - `delays`: in units of the rms delay spread of the Rayleigh paths, of shape (paths,).
        - `los_power`: the linear power of the line of sight, K / (K + 1).
        - `scattered_powers`: the paths' linear Rayleigh powers, of shape (paths,).
    """
    delays = np.arange(_EXPONENTIAL_PATHS if link.delay_spread_ns else 1) * _EXPONENTIAL_SPACING
    powers = np.exp(-delays) / np.exp(-delays).sum()
    rms_spread = np.sqrt(powers @ delays**2 - (powers @ delays) ** 2) or 1.0
    k_factor = 10 ** (link.rician_k_db / 10)
    return _Profile(delays / rms_spread, k_factor / (k_factor + 1), powers / (k_factor + 1))


def _tdl_profile(link: Robot) -> _Profile:
    """Return the power delay profile of the link's 3GPP tapped delay line, scaled to unit power.

    Returns:
        The paths' delays in units of the rms delay spread, of shape (paths,); the linear power of
        the line of sight (0 if there is none); and the paths' linear Rayleigh powers, of shape
        (paths,). All the powers sum to 1.
    """
    model = tdl.MODELS[link.channel]
    delays, powers_db = np.array(model.taps).T
    los_power = 10 ** (model.los_db / 10)
    powers = 10 ** (powers_db / 10)
    total = los_power + powers.sum()
    return _Profile(delays, los_power / total, powers / total)


@kernel
def _sum_of_sinusoids(
    ray_gains: Array,
    ray_dopplers: Array,
    knot_spacing: float,
    series: Array,
    series_knot: Array,
    times: Array,
) -> Array:
    """Return the fading gains g_p(t) = Σ_r ray_gains[p, r] · exp(j · ray_dopplers[p, r] · t).

    The sum is evaluated as a Taylor series about the nearest knot, which is a multiple of
    `knot_spacing`. The NumPy version of this kernel is `gr_pnc.air.reference.sum_of_sinusoids`.

    Args:
        ray_gains: Each ray's gain at time zero, complex128, of shape (paths, rays).
        ray_dopplers: Each ray's Doppler shift in radians per sample, of the same shape.
        knot_spacing: The time between expansion points, in samples.
        series: The Taylor coefficients, complex128, of shape (terms, paths). They are kept between
            calls, and updated in place when the nearest knot changes.
        series_knot: The number of the knot that `series` belongs to, of shape (1,). Also updated.
        times: The times t in samples, float64, of shape (times,).

    Returns:
        The gains, complex128, of shape (times, paths).
    """
    paths = len(ray_gains)
    gains = np.zeros((len(times), paths), np.complex128)
    for n in range(len(times)):
        knot = math.floor(times[n] / knot_spacing + 0.5)
        if knot != series_knot[0]:
            # Expand the sum about this knot, in powers of the distance in knots.
            series_knot[0] = knot
            series[:] = 0
            for path in range(paths):
                for ray in range(ray_gains.shape[1]):
                    radians_per_knot = ray_dopplers[path, ray] * knot_spacing
                    term = ray_gains[path, ray] * cmath.exp(1j * radians_per_knot * knot)
                    for order in range(_TAYLOR_TERMS):
                        series[order, path] += term
                        term *= 1j * (radians_per_knot / (order + 1))
        # Evaluate the series by Horner's rule, for the real and imaginary parts alike.
        distance = times[n] / knot_spacing - knot
        parts = gains[n].view(np.float64)
        coefficients = series.view(np.float64)
        for order in range(_TAYLOR_TERMS - 1, -1, -1):
            for part in range(2 * paths):
                parts[part] = parts[part] * distance + coefficients[order, part]
    return gains
