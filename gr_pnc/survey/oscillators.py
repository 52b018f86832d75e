"""Estimates the frequency offsets of the crystals, and the phase noise of the carriers.

Phase noise is modelled as a Wiener process: over a lag τ the phase changes with the variance D·τ,
where D is the *diffusion*. It is measured from second differences,

    φ(t + 2τ) − 2φ(t + τ) + φ(t),

in which a constant frequency offset cancels. Their variance is 2·D·τ.
"""

import math

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.survey.downlink import DownlinkSeries, Lag
from gr_pnc.survey.estimates import (
    PARTS,
    TOO_SMALL,
    Unknown,
    estimate_by_parts,
    is_significant,
    require_cycles,
)
from gr_pnc.survey.readers import CycleTable

_MAX_LAG_S = 0.1
"""The longest lag at which the phase is compared, in seconds. A longer one extends the reported
curve, but needs more time and memory."""
_LAG_GROWTH = 1.5
"""The ratio between successive lags. A smaller one gives more lags, at more time and memory."""
_MAX_RMS_RADIANS = 0.7
"""Second differences with a larger rms value may have wrapped, and are not used. A larger bound
admits longer lags, at which wrapping makes the variance too small."""
_MEDIAN_ABS_GAUSSIAN = 0.6745
"""The median of |x| for a standard Gaussian x."""
_MIN_DIFFERENCES = 10
"""The minimum number of values behind a variance. Fewer would give more lags, but noisier ones."""
_MIN_LAGS = 4
"""The minimum number of lags in a fit of the diffusion, which has three parameters."""
_ROUND_TRIP_LAGS = (1, 2, 3, 4, 6)
"""The lags at which the round-trip phase is compared, in cycles. Longer ones wrap more often."""


class Crystal:
    """The frequency offset of an end node's crystal from the relay's.

    Attributes:
        ppm: The median offset of the carrier, in parts per million.
    """

    def __init__(self, downlink: DownlinkSeries) -> None:
        """Convert each downlink burst's carrier frequency offset to ppm, and take the median."""
        self._bursts = downlink.decoded_bursts
        self._schedule = downlink.schedule
        radio = self._schedule.config.radio
        cfo = self._bursts["cfo"]
        self._ppm_by_burst = -cfo / math.tau * radio.sample_rate / radio.center_freq * 1e6
        self.ppm = float(np.median(self._ppm_by_burst))

    def _slopes(self, values: Array) -> Array:
        """Return a quantity's rates of change, between pairs of bursts up to about a second apart.

        Args:
            values: The quantity at each decoded downlink burst, of shape (bursts,).

        Returns:
            The change per sample of the relay's clock, of shape (pairs,). Pairs across a loss of
            synchronisation or a gap in the recording are left out.
        """
        bursts = self._bursts
        apart = max(1, min(self._schedule.cycles_in(1), len(bursts) // 3))
        # Both counters only rise. When either does, the sampling grid may have moved.
        interruptions = bursts["lock_number"] + bursts["capture_number"]
        unbroken = interruptions[apart:] == interruptions[:-apart]
        if unbroken.sum() < PARTS:
            raise Unknown("the end node never stays synchronised for long enough")
        cycles = (bursts["cycles_since_lock"][apart:] - bursts["cycles_since_lock"][:-apart])[
            unbroken
        ]
        changes = (values[apart:] - values[:-apart])[unbroken]
        return np.asarray(changes / (cycles * self._schedule.cycle))

    def clock_ppm(self) -> float:
        """Estimate the sampling clock's offset from the relay's in ppm, from the bursts' timing.

        It differs from the carrier's offset if the carrier has another frequency reference.
        """
        return float(np.median(self._slopes(self._bursts["start"])) - 1) * 1e6

    def ppm_per_s(self) -> float:
        """Estimate the drift of the carrier frequency offset, in ppm per second.

        Raises:
            Unknown: If the drift is not significantly different from zero.
        """
        slopes = self._slopes(self._ppm_by_burst) * self._schedule.sample_rate
        parts = estimate_by_parts(lambda rows: float(np.median(slopes[rows])), len(slopes))
        if not is_significant(np.sign(parts.mean()) * parts):
            raise Unknown(TOO_SMALL)
        return float(parts.mean())


def _robust_variance(differences: Array) -> float:
    """Estimate the variance of zero-mean Gaussian values as (median |x| / 0.6745)².

    The median ignores the few outliers that a deep fade or a lost sample causes.

    Args:
        differences: Phase differences in radians, of any shape. NaN marks a missing value.

    Returns:
        The variance in rad², or NaN if there are too few values.
    """
    valid = differences[np.isfinite(differences)]
    if len(valid) < _MIN_DIFFERENCES:
        return math.nan
    return float(np.median(np.abs(valid)) / _MEDIAN_ABS_GAUSSIAN) ** 2


def _wrap(phase: Array) -> Array:
    """Wrap phases, in radians, to the interval from −π to π."""
    return np.asarray((phase + math.pi) % math.tau - math.pi)


class PhaseNoise:
    """The second differences of the phase between two carriers, at a range of lags.

    Attributes:
        curve: Pairs of a lag in milliseconds and the rms phase change over it in degrees.
    """

    def __init__(self, series: DownlinkSeries, differences: dict[Lag, Array]) -> None:
        """Compute the rms phase change at each lag at which the phase has not wrapped.

        Args:
            series: The downlink whose bursts give the rows of the arrays.
            differences: For each lag τ, in rising order, φ(t + 2τ) − 2φ(t + τ) + φ(t) in radians.
                The shape is (bursts, groups of OFDM symbols), with NaN for a missing value.
        """
        self._series = series
        self._differences = differences
        self.curve: list[tuple[float, float]] = []
        for lag, at_lag in differences.items():
            variance = _robust_variance(at_lag)
            if variance < _MAX_RMS_RADIANS**2:
                rms_deg = math.degrees(math.sqrt(variance / 2))
                self.curve.append((1e3 * series.seconds(lag), rms_deg))

    @classmethod
    def from_downlink(cls, series: DownlinkSeries) -> "PhaseNoise":
        """Measure the phase noise between the relay and one end node, from the downlink pilots.

        At each lag τ, the correlation s(t) = Σ h(t + τ)·conj(h(t)) is summed over the channel h at
        the pilots. The second difference of the phase is then arg(s(t + τ)·conj(s(t))).
        """
        differences = {}
        for lag in series.lags(_MAX_LAG_S, steps=2, growth=_LAG_GROWTH):
            step = np.sum(series.later(series.pilots, lag) * series.pilots.conj(), axis=2)
            differences[lag] = np.angle(series.later(step, lag) * step.conj()).astype(np.float32)
        return cls(series, differences)

    def minus(self, other: "PhaseNoise") -> "PhaseNoise":
        """Return the phase noise between the two end nodes, from their two downlinks.

        Both receive the same bursts, so the relay's phase noise cancels when their second
        differences of phase are subtracted.

        Args:
            other: The phase noise between the relay and the other end node.
        """
        rows = other._series.decoded_bursts.rows_of(self._series.decoded_bursts["cycle"])
        require_cycles(int(np.sum(rows >= 0)))
        differences = {}
        for lag, own in self._differences.items():
            theirs = other._differences.get(lag)
            if theirs is not None:
                groups = min(own.shape[1], theirs.shape[1])
                relative = _wrap(own[:, :groups] - theirs[rows, :groups])
                differences[lag] = np.where(rows[:, None] >= 0, relative, np.nan)
        return PhaseNoise(self._series, differences)

    def diffusion(self, max_lag_s: float) -> tuple[float, Array]:
        """Fit a Wiener process to the variance of the phase's second differences against lag.

        Args:
            max_lag_s: The longest lag to use, in seconds.

        Returns:
            The growth of the phase's variance in rad² per millisecond: for the whole recording, and
            for each of its consecutive parts, of shape (PARTS,).
        """
        variances = self._variances_by_lag(max_lag_s)
        if len(variances) < _MIN_LAGS:
            raise Unknown("the phase changes too fast to be measured at enough lags")
        estimator = self._diffusion_estimator(variances)

        def estimate_part(rows: Array) -> float:
            """Return the phase diffusion in rad² per millisecond, from the bursts `rows` alone."""
            of_part = [_robust_variance(self._differences[lag][rows]) for lag in variances]
            return float(estimator @ of_part)

        whole = float(estimator @ list(variances.values()))
        return whole, estimate_by_parts(estimate_part, len(self._series.decoded_bursts))

    def _variances_by_lag(self, max_lag_s: float) -> dict[Lag, float]:
        """Return the variance of the phase's second differences, in rad², at each usable lag.

        The lags end at `max_lag_s` seconds, or where the phase may begin to wrap.
        """
        variances = {}
        for lag, at_lag in self._differences.items():
            variance = _robust_variance(at_lag)
            if self._series.seconds(lag) > max_lag_s or variance >= _MAX_RMS_RADIANS**2:
                break
            if math.isfinite(variance):
                variances[lag] = variance + 1e-20  # The fit divides by it, so it must not be zero.
        return variances

    def _diffusion_estimator(self, variances: dict[Lag, float]) -> Array:
        """Return the weighted least-squares estimator of the phase diffusion D.

        The model for the variance of a second difference of phase is

            V(τ) = 2·D·(τ − T/2) + c + k·τ⁴.

        Each phase is a mean over a time T, which hides T/2 of the random walk. Thermal noise adds
        c, and smooth motion adds k·τ⁴. That last term is dropped if its fit is negative.

        Args:
            variances: V at each lag τ, in rad².

        Returns:
            The coefficients, of shape (lags,), whose dot product with V is D in rad² per
            millisecond.
        """
        seconds = np.array([self._series.seconds(lag) for lag in variances])
        half_group_s = self._series.seconds(Lag(cycles=0, groups=1)) / 2
        model = np.column_stack((2e3 * (seconds - half_group_s), np.ones(len(seconds)), seconds**4))
        # A variance's standard error is proportional to it, and falls with the root of the number
        # of independent values. Differences that overlap in time are not independent.
        measured = list(variances.values())
        overlaps = np.array([max(lag.cycles, 1) for lag in variances])
        counts = np.array([np.isfinite(self._differences[lag][:, 0]).sum() for lag in variances])
        weights = np.sqrt(counts / overlaps) / measured
        weighted = model * weights[:, None]
        norms = np.linalg.norm(weighted, axis=0)
        estimators = np.linalg.pinv(weighted / norms) / norms[:, None] * weights
        if estimators[2] @ measured < 0:
            estimators = np.linalg.pinv(weighted[:, :2] / norms[:2]) / norms[:2, None] * weights
        return np.asarray(estimators[0])


def separate_fraction(
    series: DownlinkSeries,
    carriers: CycleTable,
    probes: CycleTable,
    arrivals: CycleTable,
    diffusion: float,
) -> float:
    """Estimate the fraction of a link's phase noise that transmitters and receivers do not share.

    In the round-trip phase, the noise that a node's transmitter and receiver share cancels, and the
    rest occurs twice. So for a fraction s, the variance of that phase's second differences is
    4·s·D·τ plus a constant. This function fits the slope against the lag τ.

    Args:
        series: The downlink, as the end node received it.
        carriers: The timing, frequency and phase with which the end node sent each uplink burst.
        probes: The end node's ranging probes, as the relay received them.
        arrivals: The relay's measurements of the end node's uplink bursts.
        diffusion: D, the link's one-way phase noise, in rad² per millisecond.

    Returns:
        The fraction s of the variance, from 0 to 1.
    """
    # The replay reproduces the end node's transmit phase only if it starts before the first probe.
    if (
        not len(carriers)
        or not len(probes)
        or probes["cycle"][0] not in carriers["cycle"][carriers["probe"]]
    ):
        raise Unknown("the recordings must begin before the end node joins the link")
    phase = _round_trip_phase(series, carriers, arrivals)
    padded = np.append(phase, np.nan)  # A missing cycle has the row −1, and so reads as NaN.
    lags = np.array(_ROUND_TRIP_LAGS)
    variances = np.empty(len(lags))
    for index, lag in enumerate(lags):
        after_one = padded[carriers.rows_of(carriers["cycle"] + lag)]
        after_two = padded[carriers.rows_of(carriers["cycle"] + 2 * lag)]
        variances[index] = _robust_variance(_wrap(after_two - 2 * after_one + phase))
    usable = variances < 4 * _MAX_RMS_RADIANS**2
    if usable.sum() < 2:
        raise Unknown("the round-trip phase changes too fast to be measured")
    lags_ms = 1e3 * series.schedule.cycle_seconds * lags[usable]
    variances = variances[usable]
    slope = np.polyfit(lags_ms, variances, 1, w=1 / (variances * np.sqrt(lags_ms)))[0]
    return float(np.clip(slope / (4 * diffusion), 0, 1))


def _round_trip_phase(series: DownlinkSeries, carriers: CycleTable, arrivals: CycleTable) -> Array:
    """Return the phase of each uplink burst's channel plus that of the next downlink burst's.

    The phase that the end node itself applied to the uplink burst is removed.

    Args:
        series: The downlink, as the end node received it.
        carriers: The timing, frequency and phase with which the end node sent each uplink burst.
        arrivals: The relay's measurements of those bursts.

    Returns:
        The phases in radians, up to a constant, of shape (rows of `carriers`,). A burst that cannot
        be used gives NaN.
    """
    bursts = series.decoded_bursts
    schedule = series.schedule
    uplink_rows = arrivals.rows_of(carriers["cycle"])
    downlink_rows = bursts.rows_of(carriers["cycle"] + 1)
    # Precoding rotates a burst by a fixed angle, so only the more common kind of burst is used.
    mostly_precoded = carriers["precoded"].mean() > 0.5
    comparable = ~carriers["probe"] & (carriers["precoded"] == mostly_precoded)
    in_first_lock = bursts["lock_number"][downlink_rows] == 1
    usable = (uplink_rows >= 0) & (downlink_rows >= 0) & comparable & in_first_lock
    require_cycles(int(usable.sum()))

    # Both of the end node's phases are taken at the time of its downlink channel estimate.
    centre = schedule.downlink.head_centre * schedule.numerology.symbol_samples
    common_phase = np.angle(bursts["response"] @ _principal_response(bursts["response"]).conj())
    downlink_phase = (bursts["phase"] + bursts["cfo"] * centre + common_phase)[downlink_rows]
    elapsed = bursts["start"][downlink_rows] + centre - carriers["start"]
    transmit_phase = carriers["phase"] + carriers["cfo"] * elapsed
    uplink_phase = arrivals["phase"][uplink_rows] - transmit_phase
    return np.where(usable, uplink_phase + downlink_phase, np.nan)


def _principal_response(responses: Array) -> Array:
    """Return a static channel's frequency response, from estimates with unknown common phases.

    It is the principal eigenvector of Σ h·hᴴ over the estimates h.

    Args:
        responses: The estimates, complex, of shape (bursts, used subcarriers).

    Returns:
        A vector with unit norm and an arbitrary common phase, of shape (used subcarriers,).
    """
    return np.asarray(np.linalg.eigh(responses.T @ responses.conj())[1][:, -1])
