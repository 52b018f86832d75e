"""Estimates the Doppler frequency, the Rician K factor and the shadowing from the received power.

The power is used because phase noise and frequency offsets do not change it. The model has a line
of sight of power a, at the angle θ to the motion, and scattered paths of power b = 1 − a that
follow Clarke's model with the Doppler frequency ω. At the lag τ, the power has the autocovariance

    C(τ) = b²·J₀²(ωτ) + 2ab·J₀(ωτ)·cos(ωτ·cos θ).

Fading gives the power a mean squared change of 2·(C(0) − C(τ)). Shadowing adds a term in proportion
to τ, and noise adds a constant.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.special import j0

from gr_pnc.arrays import Array
from gr_pnc.survey.downlink import FINE_LAG_GROWTH, DownlinkSeries, Lag
from gr_pnc.survey.estimates import PARTS, Unknown

_MAX_LAG_S = 2
"""The longest lag in the fit, in seconds. A longer one shows slower fading, but takes more time."""
_MIN_PAIR_FRACTION = 1 / 8
"""A lag is used if it can be measured from this fraction of the bursts. A smaller value gives more
lags, but noisier ones."""
_MIN_LAGS = 6
"""The minimum number of lags in a fit. With fewer, almost any model would match."""
_MIN_DOPPLER_PERIODS = 3
"""The minimum number of Doppler periods in the recording. A smaller value finds slower fading, but
confuses it with shadowing more often."""
_MAX_DOPPLER_HZ = 1000
"""The highest Doppler frequency that is tried, which is also the channel emulator's maximum."""
_DOPPLER_STEPS = 200
"""The number of Doppler frequencies that are tried. More give a finer estimate, but are slower."""
_ANGLE_COSINES = (0.0, 0.3, 0.5, 0.7, 0.85, 1.0)
"""The values of cos θ that are tried. More give a closer fit, but are slower."""
_MIN_SCATTERED = 1e-3
"""A link with a smaller scattered fraction of its power counts as static. A smaller value finds
weaker fading, but takes more gain drift for fading."""
_MAX_RICIAN_SCATTERED = 0.6
"""Above this scattered fraction, no line of sight is reported. A larger value reports weaker ones,
but also more false ones."""
_MAYBE_RAYLEIGH_SCATTERED = 0.35
"""Over a few dozen fades, Rayleigh fading can appear to have this scattered fraction. Above it, the
Rayleigh model is fitted too. A smaller value lets that model replace more Rician fits."""
_SHIFT_LAG_RADIANS = 0.5
"""The Doppler rotation over the lag at which the line of sight's shift is measured. A larger one
stands out from noise better, but the small-angle formula holds less well."""
_SHIFT_TOLERANCE = 0.25
"""How far a fit's line-of-sight shift may be from the measured one, relative to the rms width of
the power's spectrum. A smaller value trusts that measurement more."""
_SHADOWING_WINDOW_PERIODS = 10
"""The Doppler periods over which the power is averaged to find the shadowing. More remove the
fading better, but hide fast shadowing."""
_SHADOWING_WINDOW_S = 0.05
"""The same window, in seconds, on a link that does not fade."""
_MIN_SHADOWING_WINDOWS = 6
"""The minimum number of such windows. Fewer would give an unreliable correlation."""
_MIN_SHADOWING_DB2 = 1.0
"""The minimum covariance of adjacent windows' levels, in dB². A smaller value finds weaker
shadowing, but takes more of the remaining fading for it."""
_NO_FADING = "the link does not fade, or it fades too slowly for a recording of this length"


class Fading(NamedTuple):
    """A Rician fading model."""

    doppler_hz: float
    """The maximum Doppler shift."""
    scattered: float
    """The scattered paths' fraction of the power, from 0 to 1. It is 1 for Rayleigh fading."""

    def k_factor(self) -> float:
        """Return the Rician K factor: line-of-sight power over scattered power, as a linear ratio.

        Raises:
            Unknown: If the line of sight is too weak to be detected.
        """
        if self.scattered > _MAX_RICIAN_SCATTERED:
            raise Unknown("no line of sight can be detected")
        return (1 - self.scattered) / self.scattered


class Shadowing(NamedTuple):
    """A log-normal shadowing model, with an exponential autocorrelation."""

    deviation_db: float
    """The standard deviation of the local mean power, in dB."""
    correlation_s: float
    """The lag at which the autocorrelation has fallen to 1/e, in seconds."""


class _Fit(NamedTuple):
    """One candidate model for the mean squared change of the power against lag.

    Attributes:
        error: The norm of the relative errors over the lags.
        doppler_hz: The maximum Doppler shift.
        shift_hz: The Doppler shift of the line of sight, doppler_hz·cos θ.
        scattered: The scattered paths' fraction of the power.
        weights: The sizes of the fading term, the shadowing term (per second) and the noise term.
        curve: The model's value at each lag, of shape (lags,).
    """

    error: float
    doppler_hz: float
    shift_hz: float
    scattered: float
    weights: Array
    curve: Array


class LevelChange:
    """How much a downlink's received power changes with lag, and the fading model that fits it.

    Attributes:
        lags_s: The lags in seconds, of shape (lags,).
        mean_square_change: E[(P(t + τ) − P(t))²] / E[P]² at each lag τ, for the pilots' power P.
        fitted: The best model's value at each lag, or NaN if there are too few lags for a fit.
    """

    def __init__(self, series: DownlinkSeries) -> None:
        """Measure the mean squared change of the downlink pilots' power by lag, and fit a model."""
        self._series = series
        self._duration_s = len(series.decoded_bursts) * series.schedule.cycle_seconds
        power = np.abs(series.pilots) ** 2 - series.pilot_noise[..., None]
        # Each pilot is divided by its own mean, because the radios' filters are not flat.
        self._power = (power / np.nanmean(power, axis=(0, 1))).astype(np.float32)
        points = []
        max_lag_s = min(self._duration_s / 4, _MAX_LAG_S)
        for lag in series.lags(max_lag_s, steps=1, growth=FINE_LAG_GROWTH):
            squares = self._squared_changes(lag)
            if np.isfinite(squares).any(axis=(1, 2)).sum() >= _MIN_PAIR_FRACTION * len(squares):
                # The fit divides by the change, so it must not be zero.
                points.append((series.seconds(lag), np.nanmean(squares) + 1e-12))
        self.lags_s, self.mean_square_change = np.array(points).reshape(-1, 2).T
        self._best = self._find_best_fit() if len(points) >= _MIN_LAGS else None
        self.fitted = (
            self._best.curve if self._best else np.full_like(self.mean_square_change, np.nan)
        )

    def _squared_changes(self, lag: Lag) -> Array:
        """Return (P(t + lag) − P(t))² for each pilot's received power P, normalised to a mean of 1.

        The shape is (bursts, groups of OFDM symbols, pilots), with NaN where a value is missing.
        """
        return np.asarray((self._series.later(self._power, lag) - self._power) ** 2)

    def _find_best_fit(self) -> _Fit:
        """Fit a Rician fading model to the power's mean squared change against lag, by grid search.

        The grid covers the Doppler frequency and the angle of the line of sight. The scattered
        fraction of the power comes from the power's variance.
        """
        # At the shortest lag, almost all of the change is noise.
        scattered = _scattered_fraction(
            float(np.nanvar(self._power)) - self.mean_square_change[0] / 2
        )
        lowest_hz = _MIN_DOPPLER_PERIODS / self._duration_s / 2
        highest_hz = min(0.25 / self.lags_s[0], _MAX_DOPPLER_HZ)
        dopplers_hz = np.geomspace(lowest_hz, highest_hz, _DOPPLER_STEPS)
        fits = [
            self._fit_weights(doppler_hz, cosine, scattered)
            for doppler_hz in dopplers_hz
            for cosine in _ANGLE_COSINES
        ]
        best = min(fits, key=lambda fit: fit.error)
        if _MIN_SCATTERED < scattered < _MAX_RICIAN_SCATTERED:
            # In the power alone, motion along the line of sight looks like motion across it at
            # twice the speed. The line of sight's own Doppler shift separates the two.
            width_hz = math.hypot(best.doppler_hz / math.sqrt(2), best.shift_hz)
            lag_s = _SHIFT_LAG_RADIANS / (math.tau * width_hz)
            shift_hz = self._line_of_sight_shift(lag_s, scattered)
            tolerance_hz = _SHIFT_TOLERANCE * width_hz
            consistent = [fit for fit in fits if abs(fit.shift_hz - shift_hz) < tolerance_hz]
            best = min(consistent, key=lambda fit: fit.error, default=best)
        if scattered > _MAYBE_RAYLEIGH_SCATTERED:
            rayleigh_fits = (self._fit_weights(doppler_hz, 0.0, 1.0) for doppler_hz in dopplers_hz)
            best = min(best, *rayleigh_fits, key=lambda fit: fit.error)
        return best

    def _fit_weights(self, doppler_hz: float, cosine: float, scattered: float) -> _Fit:
        """Fit w₀·(1 − C(τ)/C(0)) + w₁·τ + w₂ to the power's mean squared change at the lags τ.

        The three terms are fading, shadowing and noise. C is the autocovariance of Rician fading
        power, b²·J₀²(ωτ) + 2b(1 − b)·J₀(ωτ)·cos(ωτ·cos θ). The weights are found by non-negative
        least squares on the relative errors.

        Args:
            doppler_hz: The maximum Doppler shift, ω / 2π.
            cosine: cos θ, for the angle θ between the motion and the line of sight.
            scattered: b, the scattered paths' fraction of the power.
        """
        rotation = math.tau * doppler_hz * self.lags_s
        clarke = j0(rotation)
        # This is C(τ) / b, which is 2 − b at τ = 0.
        covariance = clarke * (scattered * clarke + 2 * (1 - scattered) * np.cos(rotation * cosine))
        fading = 1 - covariance / (2 - scattered)
        model = np.column_stack((fading, self.lags_s, np.ones_like(self.lags_s)))
        weights, error = nnls(
            model / self.mean_square_change[:, None], np.ones_like(self.mean_square_change)
        )
        return _Fit(error, doppler_hz, doppler_hz * cosine, scattered, weights, model @ weights)

    def _line_of_sight_shift(self, lag_s: float, scattered: float) -> float:
        """Estimate the magnitude of the line of sight's Doppler shift, f·cos θ, in Hz.

        In a fade the phase follows the scattered paths, and otherwise the line of sight. So over a
        short lag τ, the power and the phase rotation have the covariance (1 − b)²·b·2π·f·τ·cos θ.
        Phase noise does not change that covariance.

        Args:
            lag_s: The approximate lag τ, in seconds.
            scattered: b, the scattered paths' fraction of the power.
        """
        series = self._series
        lag = series.nearest_lag(lag_s)
        pilots = series.pilots / np.sqrt(np.nanmean(np.abs(series.pilots) ** 2, axis=(0, 1)))
        later = series.later(pilots, lag)
        step = later * pilots.conj()
        power = (np.abs(later) ** 2 + np.abs(pilots) ** 2) / 2
        # Remove the mean rotation separately for each second or less, because the crystals drift.
        for rows in np.array_split(np.arange(len(step)), max(PARTS, round(self._duration_s))):
            step[rows] *= np.exp(-1j * np.angle(np.nansum(step[rows])))
        covariance = np.nansum(power * step.imag) / max(np.isfinite(step).sum(), 1)
        sine = abs(covariance) / (scattered * (1 - scattered) ** 2)
        return math.asin(min(sine, 1)) / (math.tau * series.seconds(lag))

    def fading(self) -> Fading:
        """Return the Doppler frequency and the scattered fraction of the power, from the best fit.

        Raises:
            Unknown: If the fading is too slow, is small beside the shadowing or the noise, or is
                confined to a short part of the recording.
        """
        if self._best is None:
            raise Unknown("the power can be compared at too few lags; record for longer")
        doppler_hz = self._best.doppler_hz
        fading, shadowing_per_s, noise = self._best.weights
        too_slow = doppler_hz * self._duration_s < _MIN_DOPPLER_PERIODS
        shadowing_per_period = shadowing_per_s / doppler_hz
        if too_slow or fading < max(shadowing_per_period, noise / 3):
            raise Unknown(_NO_FADING)
        # Once the fading has decorrelated, the mean squared change is twice the power's variance.
        plateau = fading + shadowing_per_s * min(self.lags_s[-1] / 2, 2 / doppler_hz)
        scattered = _scattered_fraction(plateau / 2)
        if scattered < _MIN_SCATTERED:
            raise Unknown(_NO_FADING)
        if not self._changes_throughout(doppler_hz, noise):
            raise Unknown("the received power changes only occasionally, which is not fading")
        return Fading(float(doppler_hz), 1.0 if self._best.scattered == 1 else scattered)

    def _changes_throughout(self, doppler_hz: float, noise: float) -> bool:
        """Return whether the received power changes in most parts of the recording.

        One outage or gain step can cause as much change as fading, but only in one part. So the
        median over the parts must be at least a quarter of their mean.

        Args:
            doppler_hz: The Doppler frequency. The change is measured over a quarter of its period.
            noise: The noise's contribution to the mean squared change of the normalised power.
        """
        squares = self._squared_changes(self._series.nearest_lag(0.25 / doppler_hz))
        parts = [part[np.isfinite(part)] for part in np.array_split(squares, PARTS)]
        means = [part.mean() - noise for part in parts if len(part)]
        return bool(means and np.median(means) >= np.mean(means) / 4)

    def shadowing(self, fading: Fading | None) -> Shadowing:
        """Estimate log-normal shadowing from the mean received power in consecutive time windows.

        The windows' levels in dB are modelled as a first-order autoregressive process.

        Args:
            fading: The link's fast fading, if any, which each window must average out.

        Returns:
            The levels' standard deviation in dB, and their correlation time in seconds.
        """
        cycle_s = self._series.schedule.cycle_seconds
        window_s = _SHADOWING_WINDOW_PERIODS / fading.doppler_hz if fading else _SHADOWING_WINDOW_S
        window_cycles = math.ceil(window_s / cycle_s)
        whole_windows = self._power[: len(self._power) // window_cycles * window_cycles]
        windows = whole_windows.reshape(-1, window_cycles * self._power[0].size)
        windows = windows[np.isfinite(windows).any(axis=1)]
        if len(windows) < _MIN_SHADOWING_WINDOWS:
            raise Unknown("the recording is too short to separate shadowing from fading")
        levels_db = 10 * np.log10(np.maximum(np.nanmean(windows, axis=1), 1e-3))
        # Shadowing is correlated from one window to the next. Leftover fading and noise are not.
        centred = levels_db - levels_db.mean()
        covariance = float(np.mean(centred[1:] * centred[:-1]))
        if covariance < max(_MIN_SHADOWING_DB2, levels_db.var() / 2):
            raise Unknown("the mean received power varies by less than 1 dB")
        # The bounds keep the correlation time below about 1,000 windows.
        decay_per_window = max(-math.log(min(covariance / levels_db.var(), 0.999)), 1e-3)
        return Shadowing(float(levels_db.std()), window_cycles * cycle_s / decay_per_window)


def _scattered_fraction(variance: float) -> float:
    """Return the scattered fraction b of a Rician channel's power, from the power's variance.

    For a mean power of 1, the variance is 1 − (1 − b)². It is clipped to the range from 0 to 1.
    """
    return 1 - math.sqrt(1 - min(max(variance, 0.0), 1.0))
