"""Doppler, K factor and shadowing, from how the received power moves. Oscillators leave it alone.

With a line of sight of power a, at an angle θ, and Clarke's echoes of power b = 1 − a, the
power's covariance is b² J₀²(ωτ) + 2ab J₀(ωτ) cos(ωτ cos θ). Shadowing adds to its mean squared
change in proportion to τ, and noise adds a constant.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import j0

from gr_pnc.arrays import Array
from gr_pnc.survey.downlink import DownlinkSeries
from gr_pnc.survey.estimates import PARTS, Unknown

_LEAST_FADES = 3
"""Periods of the Doppler frequency in the recording."""
_LEAST_SCATTER = 1e-3
_COSINES = (0.0, 0.3, 0.5, 0.7, 0.85, 1.0)
_NO_SIGHT = 0.6
"""The echoes' share of the power, above which a line of sight cannot be told."""
_MAYBE_NO_SIGHT = 0.35
"""Over a few dozen fades, echoes alone can look like this share. The curve's shape decides."""
_SHORT_TURN = 0.5
_SHIFT_ERROR = 0.25
"""Of the line of sight's shift, against the rms width of the power's spectrum."""
_STILL = "the level does not fade, or too slowly for so short a recording"


class Fading(NamedTuple):
    doppler_hz: float
    scattered: float
    """The echoes' share of the power."""

    def k_factor(self) -> float:
        if self.scattered > _NO_SIGHT:
            raise Unknown("no line of sight shows")
        return (1 - self.scattered) / self.scattered


class _Fit(NamedTuple):
    error: float
    doppler: float
    shift: float
    scattered: float
    weights: Array
    """Of fading, shadowing and noise."""
    curve: Array


class LevelChange:
    """`change` is the mean squared change of the pilots' power, over its mean², at `seconds`."""

    def __init__(self, series: DownlinkSeries) -> None:
        self._series = series
        self._span = len(series.heads) * series.schedule.cycle_seconds
        power = np.abs(series.pilots) ** 2 - series.noise[..., None]
        # Each pilot against its own mean, since the radios' filters weigh them unequally.
        self._power = power = (power / np.nanmean(power, axis=(0, 1))).astype(np.float32)
        points = []
        for lag in series.lags(min(self._span / 4, 2), 1, 1.15):
            squares = (series.later(power, lag) - power) ** 2
            if np.isfinite(squares).any(axis=(1, 2)).sum() >= len(power) / 8:
                points.append((series.seconds(lag), np.nanmean(squares) + 1e-12))
        self.seconds, self.change = np.array(points).reshape(-1, 2).T
        self.fitted = np.full_like(self.change, np.nan)
        self._best = self._fit() if len(points) >= 6 else None

    def _fit(self) -> _Fit:
        seconds, change = self.seconds, self.change
        scattered = _scattered(float(np.nanvar(self._power)) - change[0] / 2)
        slowest = _LEAST_FADES / self._span / 2
        dopplers = np.geomspace(slowest, min(0.25 / seconds[0], 1000), 200)
        fits = [self._fit_at(each, cosine, scattered) for each in dopplers for cosine in _COSINES]
        best = min(fits, key=lambda fit: fit.error)
        if _LEAST_SCATTER < scattered < _NO_SIGHT:
            # The power alone confuses motion along the line of sight with twice that across it.
            width = math.hypot(best.doppler / math.sqrt(2), best.shift)
            shift = self._shift_of_sight(_SHORT_TURN / (math.tau * width), scattered)
            near = [fit for fit in fits if abs(fit.shift - shift) < _SHIFT_ERROR * width]
            best = min(near, key=lambda fit: fit.error, default=best)
        if scattered > _MAYBE_NO_SIGHT:
            echoes_alone = (self._fit_at(doppler, 0.0, 1.0) for doppler in dopplers)
            best = min(best, *echoes_alone, key=lambda fit: fit.error)
        self.fitted = best.curve
        return best

    def _fit_at(self, doppler: float, cosine: float, scattered: float) -> _Fit:
        seconds, change = self.seconds, self.change
        echoes = j0(turn := math.tau * doppler * seconds)
        kept = echoes * (scattered * echoes + 2 * (1 - scattered) * np.cos(turn * cosine))
        terms = np.column_stack((1 - kept / (2 - scattered), seconds, np.ones_like(seconds)))
        weights, error = nnls(terms / change[:, None], np.ones_like(change))
        return _Fit(error, doppler, doppler * cosine, scattered, weights, terms @ weights)

    def _shift_of_sight(self, lag_s: float, scattered: float) -> float:
        """The size of the line of sight's Doppler shift, f cos θ.

        In a fade the phase follows the echoes, and otherwise the line of sight. So the power and
        the phase's turn over a short τ have the covariance a²b ωτ cos θ, whatever the wander.
        """
        series = self._series
        lag = series.nearest_lag(lag_s)
        pilots = series.pilots / np.sqrt(np.nanmean(np.abs(series.pilots) ** 2, axis=(0, 1)))
        later = series.later(pilots, lag)
        step, power = later * pilots.conj(), (np.abs(later) ** 2 + np.abs(pilots) ** 2) / 2
        # In runs, since the crystals drift.
        for rows in np.array_split(np.arange(len(step)), max(PARTS, round(self._span))):
            step[rows] *= np.exp(-1j * np.angle(np.nansum(step[rows])))
        covariance = np.nansum(power * step.imag) / max(np.isfinite(step).sum(), 1)
        turn = abs(covariance) / (scattered * (1 - scattered) ** 2)
        return math.asin(min(turn, 1)) / (math.tau * series.seconds(lag))

    def fading(self) -> Fading:
        if self._best is None:
            raise Unknown("too few lags show it; record for longer")
        doppler, (fades, slope, noise) = self._best.doppler, self._best.weights
        at_one_fade = slope / doppler
        if doppler * self._span < _LEAST_FADES or fades < max(at_one_fade, noise / 3):
            raise Unknown(_STILL)
        plateau = fades + slope * min(self.seconds[-1] / 2, 2 / doppler)
        if (scattered := _scattered(plateau / 2)) < _LEAST_SCATTER:
            raise Unknown(_STILL)
        # One outage or step can make as much change as fading, but in only one part.
        power, lag = self._power, self._series.nearest_lag(0.25 / doppler)
        squares = (self._series.later(power, lag) - power) ** 2
        parts = [part[np.isfinite(part)] for part in np.array_split(squares, PARTS)]
        means = [part.mean() - noise for part in parts if len(part)]
        if not means or np.median(means) < np.mean(means) / 4:
            raise Unknown("the level moves only now and then")
        return Fading(float(doppler), 1.0 if self._best.scattered == 1 else scattered)

    def shadowing(self, fading: Fading | None) -> tuple[float, float]:
        """The slow level's deviation in dB, and its correlation time in seconds."""
        cycle_s = self._series.schedule.cycle_seconds
        size = math.ceil((10 / fading.doppler_hz if fading else 0.05) / cycle_s)
        groups = self._power[: len(self._power) // size * size].reshape(
            -1, size * self._power[0].size
        )
        groups = groups[np.isfinite(groups).any(axis=1)]
        if len(groups) < 6:
            raise Unknown("the recording is too short to tell it from fading")
        levels = 10 * np.log10(np.maximum(np.nanmean(groups, axis=1), 1e-3))
        # What is left of fading and noise differs from one mean to the next; shadowing does not.
        centred = levels - levels.mean()
        shared = float(np.mean(centred[1:] * centred[:-1]))
        if shared < max(1.0, levels.var() / 2):
            raise Unknown("the mean level moves by less than 1 dB")
        memory = max(-math.log(min(shared / levels.var(), 0.999)), 1e-3)
        return float(levels.std()), size * cycle_s / memory


def _scattered(variance: float) -> float:
    """The echoes' share b, from the power's variance 1 − (1 − b)²."""
    return 1 - math.sqrt(1 - min(max(variance, 0.0), 1.0))
