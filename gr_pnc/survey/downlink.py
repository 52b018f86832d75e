"""One end node's downlink channel as time series, with the interference bursts marked.

The channel at the pilot subcarriers is measured once in each group of consecutive OFDM symbols. The
whole frequency response is measured once in each burst, from its training and its decoded header.
"""

import math
from typing import NamedTuple

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.survey.estimates import require_cycles
from gr_pnc.survey.noise import Noise
from gr_pnc.survey.readers import GROUP_SYMBOLS, CycleTable, EndNodeReader

_MAX_NOISE_RATIO = 3
"""A measurement with this many times the median noise power is left out as interference. A smaller
value rejects weaker interference, but also more good measurements."""
FINE_LAG_GROWTH = 1.15
"""The ratio between successive lags on a fine grid. A smaller one gives more, but is slower."""


class Lag(NamedTuple):
    """A time difference between two measurements of the pilots.

    Attributes:
        cycles: Whole cycles, each of which has one downlink burst.
        groups: Further groups of OFDM symbols, within a burst.
    """

    cycles: int
    groups: int


class DownlinkSeries:
    """The channel from the relay to one end node, over time.

    Below, "bursts" counts the downlink bursts whose header was decoded, and "groups" counts the
    groups of OFDM symbols in the longest burst. Powers are linear, relative to full scale.

    Attributes:
        schedule: The run's cycle layout.
        decoded_bursts: A row for each burst, with its timing, carrier and frequency response.
        thermal: The thermal noise power per sample.
        pilots: The channel at the pilots, relative to the end node's own free-running carrier;
            complex, of shape (bursts, groups, pilots). It is NaN where interference corrupted it,
            and past a burst's end.
        pilot_noise: The noise power in each of those values, of shape (bursts, groups).
        clean: Whether each burst's header was free of interference; bool, of shape (bursts,).
        response_noise: The noise power on each subcarrier of a burst's estimated frequency
            response, of shape (bursts,).
    """

    def __init__(self, reader: EndNodeReader, noise: Noise) -> None:
        """Mask the pilots that interference corrupted, and undo the receiver's carrier tracking.

        Args:
            reader: The per-burst measurements from the end node's recording.
            noise: The thermal noise and the interference in the same recording.
        """
        bursts = reader.decoded_bursts
        require_cycles(len(bursts))
        self.schedule = reader.schedule
        self.decoded_bursts = bursts
        self.thermal = noise.thermal
        self._lost_bursts = reader.lost_bursts
        symbol_samples = self.schedule.numerology.symbol_samples
        self._group_samples = GROUP_SYMBOLS * symbol_samples
        # An interference-to-noise ratio below 1 is taken to be a fluctuation of the noise.
        self._inr = np.where(noise.mean_inr < 1, 0, noise.mean_inr)
        self._max_noise_rise = _MAX_NOISE_RATIO * (1 + np.nanmedian(self._inr[bursts["noise_row"]]))

        pilots, self.pilot_noise = self._masked_pilots(bursts)
        # The groups start after the burst's first OFDM symbol, which has no pilots.
        group_centres = symbol_samples + (np.arange(pilots.shape[1]) + 0.5) * self._group_samples
        tracked_phase = bursts["phase"][:, None] + bursts["cfo"][:, None] * group_centres
        self.pilots = pilots * np.exp(1j * tracked_phase)[..., None]

        self.clean = bursts["residual"] < _MAX_NOISE_RATIO * np.median(bursts["residual"])
        self.response_noise = bursts["residual"] / (self.schedule.downlink.head_symbols - 1)

    def _masked_pilots(self, bursts: CycleTable) -> tuple[Array, Array]:
        """Return the channel at the pilots, NaN under strong interference, and its noise power.

        Args:
            bursts: The measurements of some downlink bursts.

        Returns:
            The complex channel, of shape (bursts, groups of OFDM symbols, pilots), and the linear
            power of the noise and interference in each value, of shape (bursts, groups).
        """
        numerology = self.schedule.numerology
        pilots = bursts["pilots"]
        noise_rise = 1 + self._inr[bursts["noise_row"], : pilots.shape[1]]
        noise = noise_rise * self.thermal * numerology.used / numerology.fft_size / GROUP_SYMBOLS
        return np.where((noise_rise <= self._max_noise_rise)[..., None], pilots, np.nan), noise

    def lost_burst_power(self) -> Array:
        """Return the pilots' power in the downlink bursts whose header could not be decoded.

        Returns:
            Linear powers with the noise subtracted, of shape (lost bursts, groups of OFDM symbols).
            They are NaN under strong interference, and past a burst's end.
        """
        if not len(self._lost_bursts):
            return np.zeros((0, 1))
        pilots, noise = self._masked_pilots(self._lost_bursts)
        return np.asarray(np.mean(np.abs(pilots) ** 2, axis=2) - noise)

    def seconds(self, lag: Lag) -> float:
        """Convert a lag in cycles and groups of OFDM symbols to seconds."""
        samples = lag.cycles * self.schedule.cycle + lag.groups * self._group_samples
        return samples / self.schedule.sample_rate

    def lags(self, max_s: float, steps: int, growth: float) -> list[Lag]:
        """Return roughly geometrically spaced lags at which the pilots can be compared.

        The list rises. The short lags lie within a burst, and the long ones are whole cycles.

        Args:
            max_s: The longest lag, in seconds.
            steps: A lag within a burst must fit this many times into a burst of median length.
            growth: The ratio between successive lags, before they are rounded to integers.
        """
        groups = int(np.median(np.isfinite(self.decoded_bursts["pilots"][..., 0]).sum(axis=1)))
        sizes = np.unique(np.rint(growth ** np.arange(100)).clip(0, 1e6).astype(int)).tolist()
        within_burst = [Lag(cycles=0, groups=size) for size in sizes if size * steps < groups]
        across_bursts = [Lag(cycles=size, groups=0) for size in sizes]
        return [lag for lag in within_burst + across_bursts if self.seconds(lag) <= max_s]

    def nearest_lag(self, seconds: float) -> Lag:
        """Return the lag between pilot measurements that is nearest to `seconds`, by ratio."""
        lags = self.lags(math.inf, steps=1, growth=FINE_LAG_GROWTH)
        return min(lags, key=lambda lag: abs(math.log(self.seconds(lag) / seconds)))

    def later(self, values: Array, lag: Lag) -> Array:
        """Shift a time series, so that each element holds the value from `lag` later.

        Args:
            values: Real or complex, of shape (decoded bursts, groups of OFDM symbols, ...).
            lag: The shift, in cycles and groups.

        Returns:
            An array of the same shape. It is NaN where the later value was not received, or where
            the receiver had to synchronise again in between.
        """
        bursts = self.decoded_bursts
        rows = bursts.rows_of(bursts["cycle"] + lag.cycles)
        valid = (rows >= 0) & (bursts["lock_number"][rows] == bursts["lock_number"])
        shifted = np.full_like(values, np.nan)
        remaining_groups = max(0, values.shape[1] - lag.groups)
        shifted[valid, :remaining_groups] = values[rows[valid], lag.groups :]
        return shifted
