"""A link's SNR each way, its delay spread and distortion, and its round trip."""

import math

import numpy as np
from scipy.ndimage import uniform_filter1d

from gr_pnc.arrays import Array
from gr_pnc.phy.power_control import scale_to_target
from gr_pnc.phy.precoding import ChannelInversion
from gr_pnc.survey.downlink import DownlinkSeries
from gr_pnc.survey.estimates import PARTS, TOO_SMALL, Unknown, by_parts, need_cycles, stands_out
from gr_pnc.survey.listening import Table

_SMOOTH_UNDER = 100
_SPACING = 1 / 16
"""Of the sample rate, between the subcarriers whose correlation gives the delay spread."""


def power_by_subcarrier(series: DownlinkSeries) -> Array:
    """The mean over the heads that decoded, with the noise taken out."""
    power = np.abs(series.heads["response"]) ** 2 - series.head_noise[:, None]
    return np.asarray(np.maximum(power[series.clean].mean(axis=0), 1e-20))


def downlink_power(series: DownlinkSeries, fades: bool) -> float:
    """The mean received power. On a link that `fades`, the lost bursts count too."""
    power = float(power_by_subcarrier(series).mean())
    heard = np.mean(np.abs(series.pilots) ** 2, axis=2) - series.noise
    lost = series.faded_power()
    if fades and np.isfinite(lost).any():
        share = len(lost) / (len(lost) + len(heard))
        power *= 1 - share + share * max(0.0, float(np.nanmean(lost) / np.nanmean(heard)))
    return power


def uplink_power(arrivals: Table) -> float:
    """The mean power that full power would bring the relay, after precoding."""
    need_cycles(len(arrivals))
    return float(np.mean(arrivals["gain"] ** 2 * 10 ** (arrivals["backoff_db"] / 10)))


def uplink_over_downlink(series: DownlinkSeries, arrivals: Table) -> float:
    """The ratio of the two directions' power gains, in bursts that lie side by side."""
    heads, precoder = series.heads, ChannelInversion(series.schedule.numerology)
    rows = heads.rows_of(arrivals["cycle"] + 1) if len(arrivals) else np.zeros(0, int)
    usable = np.flatnonzero((rows >= 0) & series.clean[rows])
    need_cycles(len(usable))
    ratios = []
    for index in usable[:: math.ceil(len(usable) / 500)]:
        noise = series.head_noise[rows[index]]
        power = np.abs(heads["response"][rows[index]]) ** 2 - noise
        if power.mean() < _SMOOTH_UNDER * noise:  # or the precoder would invert that noise too
            power = uniform_filter1d(power, 7)
        channel = np.sqrt(np.maximum(power, 1e-20)).astype(complex)
        weights = precoder.weights(channel) if arrivals["precoded"][index] else channel**0
        gain = arrivals["gain"][index] * 10 ** (arrivals["backoff_db"][index] / 20)
        ratios.append((gain / scale_to_target(weights, channel, 0.0)[1]) ** 2)
    return float(np.median(ratios))


def _neighbours(responses: Array, fft_size: int) -> tuple[Array, Array]:
    """Each response's correlation between subcarriers _SPACING apart, and their power."""
    apart, half = round(_SPACING * fft_size), responses.shape[-1] // 2
    sides = responses.reshape(*responses.shape[:-1], 2, half)
    low, high = sides[..., :-apart], sides[..., apart:]
    power = (np.abs(low) ** 2 + np.abs(high) ** 2).mean(axis=(-2, -1)) / 2
    return (high * low.conj()).mean(axis=(-2, -1)), power


def _spread(decorrelation: float) -> float:
    return math.sqrt(-2 * math.log(1 - min(max(decorrelation, 0.0), 0.99))) / (math.tau * _SPACING)


def delay_spread(series: DownlinkSeries, without: Array | None = None) -> float:
    """The rms delay spread of the paths and the radios' filters together, in samples.

    `without` is a frequency response to take out first.
    """
    heads, schedule = series.heads, series.schedule
    size = schedule.numerology.fft_size
    inverse = schedule.numerology.flat if without is None else 1 / without
    correlation, power = _neighbours(heads["response"] * inverse, size)
    power = power - series.head_noise * _neighbours(inverse, size)[1]
    delay = heads["start"] - heads["count"] * schedule.cycle
    delay -= np.angle(correlation) / (math.tau * _SPACING)

    def part(rows: Array) -> float:
        """The mean delay moves as the paths fade. Only the clocks' straight line is taken out."""
        lock = heads["lock"][rows]
        rows = rows[series.clean[rows] & (lock == lock[len(lock) // 2])]
        if len(rows) < 3:
            return math.nan
        counts, size = heads["count"][rows], np.abs(correlation[rows])
        line = np.polyfit(counts - counts[0], delay[rows], 1, w=np.sqrt(size) + 1e-12)
        off = math.tau * _SPACING * (delay[rows] - np.polyval(line, counts - counts[0]))
        return float(1 - size @ np.cos(off) / power[rows].sum())

    # Runs of about a second, since a crystal's drift bends that line.
    runs = max(PARTS, len(heads) // schedule.cycles_in(1))
    parts = np.array([part(rows) for rows in np.array_split(np.arange(len(heads)), runs)])
    if not stands_out(parts):
        raise Unknown(TOO_SMALL)
    return _spread(float(np.nanmedian(parts)))


def distortion(series: DownlinkSeries) -> float:
    """The error in the header's cells that is not noise, over their power: the EVM², in effect."""
    shape, heads = series.schedule.numerology, series.heads
    quiet = np.flatnonzero(series.clean & (series.noise[:, 0] <= np.nanmin(series.noise)))
    need_cycles(len(quiet))
    error = heads["residual"][quiet] - series.thermal * shape.used / shape.fft_size
    power = np.mean(np.abs(heads["response"][quiet]) ** 2, axis=1)
    parts = by_parts(lambda rows: float(np.median(error[rows] / power[rows])), len(quiet))
    # The thermal noise is itself known only to a few per cent.
    if not stands_out(parts) or np.median(error) < 0.15 * series.thermal:
        raise Unknown(TOO_SMALL)
    return float(np.median(parts))


def round_trip(heard: Table, sent: Table) -> float:
    """In samples: how late the uplinks arrive, and how early they were sent."""
    rows = sent.rows_of(heard["cycle"])
    if not (both := rows >= 0).any():
        raise Unknown("the end never finds its timing advance")
    return float(np.median(heard["delay"][both] + sent["advance"][rows[both]]))
