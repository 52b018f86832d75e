"""Estimates a link's received power in each direction, delay spread, distortion and round trip.

Powers are linear and per sample, relative to the receiver's full scale. Most estimates use the
frequency response that an end node measures from the training and header of each downlink burst.
"""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from gr_pnc.arrays import Array
from gr_pnc.phy.power_control import scale_to_target
from gr_pnc.phy.precoding import ChannelInversion
from gr_pnc.survey.downlink import DownlinkSeries
from gr_pnc.survey.estimates import (
    PARTS,
    TOO_SMALL,
    Unknown,
    estimate_by_parts,
    is_significant,
    require_cycles,
)
from gr_pnc.survey.readers import CycleTable

_MIN_POWER = 1e-20
"""The floor of a power from which noise has been subtracted, which keeps it positive."""
_SMOOTH_BELOW_SNR = 100
"""A channel estimate with a lower SNR (a linear power ratio) is smoothed before it is inverted. A
larger value removes more noise, but blurs the notches of more channels."""
_SMOOTHING_SUBCARRIERS = 7
"""The width of that moving average. A wider one removes more noise, but blurs notches more."""
_MAX_COMPARED_BURSTS = 500
"""The maximum number of bursts in a comparison of the two directions. More are slower."""
_CORRELATION_SPACING = 1 / 16
"""The distance between the subcarriers whose correlation gives the delay spread, in cycles per
sample. A wider one resolves smaller spreads, but saturates sooner on large ones."""
_MAX_DECORRELATION = 0.99
"""The bound on 1 − |correlation|, which keeps the delay spread finite."""
_MIN_DISTORTION = 0.15
"""The smallest distortion that is reported, as a fraction of the thermal noise power. That power is
itself known only to a few per cent, so a smaller value would report its error as distortion."""


def power_by_subcarrier(series: DownlinkSeries) -> Array:
    """Estimate the mean received downlink power |H|² on each subcarrier, with noise subtracted.

    The mean is over the bursts whose header was decoded and was free of interference.

    Returns:
        Linear powers relative to the receiver's full scale, of shape (used subcarriers,).
    """
    power = np.abs(series.decoded_bursts["response"]) ** 2 - series.response_noise[:, None]
    return np.asarray(np.maximum(power[series.clean].mean(axis=0), _MIN_POWER))


def downlink_power(series: DownlinkSeries, fades: bool) -> float:
    """Estimate the mean received downlink power; linear, relative to the receiver's full scale.

    Args:
        series: The downlink, as the end node received it.
        fades: Whether the link fades. If so, the decoded bursts are the stronger ones, and the
            power of the pilots in the lost bursts is used to remove that bias.
    """
    power = float(power_by_subcarrier(series).mean())
    decoded = np.mean(np.abs(series.pilots) ** 2, axis=2) - series.pilot_noise
    lost = series.lost_burst_power()
    if fades and np.isfinite(lost).any():
        lost_fraction = len(lost) / (len(lost) + len(decoded))
        relative_power = max(0.0, float(np.nanmean(lost) / np.nanmean(decoded)))
        power *= 1 - lost_fraction + lost_fraction * relative_power
    return power


def uplink_power(arrivals: CycleTable) -> float:
    """Estimate the mean power that the relay would receive from an end node with no power back-off.

    Args:
        arrivals: For each uplink burst, the amplitude gain that the relay measured, and the
            back-off in dB that the end node reported.

    Returns:
        The power, linear, relative to the relay's full scale. It includes the effect of precoding.
    """
    require_cycles(len(arrivals))
    return float(np.mean(arrivals["gain"] ** 2 * 10 ** (arrivals["backoff_db"] / 10)))


def uplink_over_downlink(series: DownlinkSeries, arrivals: CycleTable) -> float:
    """Estimate the ratio of the uplink's power gain to the downlink's, as a linear ratio.

    Each uplink burst is paired with the downlink burst that follows it, so that fading cancels. The
    downlink predicts the gain that a reciprocal uplink would have at full power, with the same
    precoding. The result is the median of (measured / predicted)².

    Args:
        series: The downlink, as the end node received it.
        arrivals: The relay's measurements of that end node's uplink bursts.
    """
    precoder = ChannelInversion(series.schedule.numerology)
    rows = (
        series.decoded_bursts.rows_of(arrivals["cycle"] + 1) if len(arrivals) else np.zeros(0, int)
    )
    usable = np.flatnonzero((rows >= 0) & series.clean[rows])
    require_cycles(len(usable))
    ratios = []
    for index in usable[:: math.ceil(len(usable) / _MAX_COMPARED_BURSTS)]:
        channel = _magnitude_response(series, rows[index]).astype(complex)
        precoded = arrivals["precoded"][index]
        weights = precoder.weights(channel) if precoded else np.ones_like(channel)
        predicted = scale_to_target(weights, channel, 0.0)[1]
        measured = arrivals["gain"][index] * 10 ** (arrivals["backoff_db"][index] / 20)
        ratios.append((measured / predicted) ** 2)
    return float(np.median(ratios))


def _magnitude_response(series: DownlinkSeries, row: int) -> Array:
    """Return |H| of the downlink burst `row`, of shape (used subcarriers,), with noise subtracted.

    At a low SNR it is smoothed across subcarriers, so that a precoder does not invert the noise.
    """
    noise = series.response_noise[row]
    power = np.abs(series.decoded_bursts["response"][row]) ** 2 - noise
    if power.mean() < _SMOOTH_BELOW_SNR * noise:
        power = uniform_filter1d(power, _SMOOTHING_SUBCARRIERS)
    return np.asarray(np.sqrt(np.maximum(power, _MIN_POWER)))


def _frequency_correlation(responses: Array, fft_size: int) -> tuple[Array, Array]:
    """Return the mean of H[k + Δ]·conj(H[k]) over the subcarriers k, and the matching mean power.

    The spacing Δ is a fixed fraction of the FFT size. No pair straddles the empty DC bin.

    Args:
        responses: Frequency responses H, complex, of shape (..., used subcarriers).
        fft_size: The number of FFT bins.

    Returns:
        The complex correlation, and the mean of |H|² over the same pairs. Both have shape (...).
    """
    spacing = round(_CORRELATION_SPACING * fft_size)
    sidebands = responses.reshape(*responses.shape[:-1], 2, responses.shape[-1] // 2)
    lower = sidebands[..., :-spacing]
    upper = sidebands[..., spacing:]
    power = (np.abs(lower) ** 2 + np.abs(upper) ** 2).mean(axis=(-2, -1)) / 2
    return (upper * lower.conj()).mean(axis=(-2, -1)), power


def _spread_from_decorrelation(decorrelation: float) -> float:
    """Convert 1 − |ρ| to an rms delay spread σ in samples, where ρ is the frequency correlation.

    This assumes a Gaussian power delay profile, for which |ρ| = exp(−(2π·Δf·σ)² / 2). Δf is the
    distance between the correlated subcarriers, in cycles per sample.
    """
    correlation = 1 - min(max(decorrelation, 0.0), _MAX_DECORRELATION)
    return math.sqrt(-2 * math.log(correlation)) / (math.tau * _CORRELATION_SPACING)


def delay_spread(series: DownlinkSeries, without: Array | None = None) -> float:
    """Estimate the rms delay spread, in samples, from the correlation between subcarriers.

    It covers the propagation paths and the radios' filters together.

    Args:
        series: The downlink, as the end node received it.
        without: A frequency response to divide out first; complex, of shape (used subcarriers,).
    """
    bursts = series.decoded_bursts
    schedule = series.schedule
    fft_size = schedule.numerology.fft_size
    inverse = schedule.numerology.flat if without is None else 1 / without
    correlation, power = _frequency_correlation(bursts["response"] * inverse, fft_size)
    power = power - series.response_noise * _frequency_correlation(inverse, fft_size)[1]
    # A burst's mean delay is its timing offset plus the delay that its phase slope shows.
    delay = bursts["start"] - bursts["cycles_since_lock"] * schedule.cycle
    delay -= np.angle(correlation) / (math.tau * _CORRELATION_SPACING)

    def decorrelation(rows: Array) -> float:
        """Return 1 − |ρ| for the frequency correlation ρ, averaged over the bursts `rows`.

        The mean delay moves as the paths fade, and that movement belongs to the delay spread. So
        only a straight line in time, which the clock offset causes, is removed from the delays. The
        result is NaN if too few of the bursts are usable.
        """
        lock = bursts["lock_number"][rows]
        rows = rows[series.clean[rows] & (lock == lock[len(lock) // 2])]
        if len(rows) < 3:
            return math.nan
        cycles = bursts["cycles_since_lock"][rows] - bursts["cycles_since_lock"][rows[0]]
        magnitude = np.abs(correlation[rows])
        line = np.polyfit(cycles, delay[rows], 1, w=np.sqrt(magnitude) + 1e-12)
        phase = math.tau * _CORRELATION_SPACING * (delay[rows] - np.polyval(line, cycles))
        return float(1 - magnitude @ np.cos(phase) / power[rows].sum())

    # The parts last about a second at most, because a crystal's drift bends the straight line.
    count = max(PARTS, len(bursts) // schedule.cycles_in(1))
    parts = [decorrelation(rows) for rows in np.array_split(np.arange(len(bursts)), count)]
    if not is_significant(parts):
        raise Unknown(TOO_SMALL)
    return _spread_from_decorrelation(float(np.nanmedian(parts)))


def distortion(series: DownlinkSeries) -> float:
    """Estimate the downlink's squared error vector magnitude (EVM²), without the thermal noise.

    The error is measured on the resource elements of the training and the decoded header, in the
    bursts with the least interference.

    Returns:
        The error power that thermal noise does not explain, over the signal power; a linear ratio.
    """
    numerology = series.schedule.numerology
    bursts = series.decoded_bursts
    has_lowest_noise = series.pilot_noise[:, 0] <= np.nanmin(series.pilot_noise)
    quiet = np.flatnonzero(series.clean & has_lowest_noise)
    require_cycles(len(quiet))
    error = bursts["residual"][quiet] - series.thermal * numerology.used / numerology.fft_size
    power = np.mean(np.abs(bursts["response"][quiet]) ** 2, axis=1)
    parts = estimate_by_parts(lambda rows: float(np.median(error[rows] / power[rows])), len(quiet))
    if not is_significant(parts) or np.median(error) < _MIN_DISTORTION * series.thermal:
        raise Unknown(TOO_SMALL)
    return float(np.median(parts))


def round_trip(arrivals: CycleTable, advances: CycleTable) -> float:
    """Estimate the round-trip delay in samples, as the median of arrival delay plus timing advance.

    Args:
        arrivals: For each uplink burst, how many samples late it reached the relay.
        advances: For each uplink burst, how many samples early the end node sent it.
    """
    rows = advances.rows_of(arrivals["cycle"])
    in_both = rows >= 0
    if not in_both.any():
        raise Unknown("the end node never finds its timing advance in this recording")
    return float(np.median(arrivals["delay"][in_both] + advances["advance"][rows[in_both]]))
