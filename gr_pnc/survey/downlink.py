"""One end's downlink as series in time: the channel at the pilots, and the clean heads."""

import math

import numpy as np

from gr_pnc.arrays import Array
from gr_pnc.survey.estimates import need_cycles
from gr_pnc.survey.listening import BLOCK, EndListener, Table
from gr_pnc.survey.noise import Noise

_HIT = 3
"""A reading with so many times the usual noise was hit by interference, and is left out."""

Lag = tuple[int, int]
"""In cycles and in blocks."""


class DownlinkSeries:
    """`pilots` is (heads, blocks, pilots), in the end's own carrier, and NaN where unknown.

    `noise` is the power of the noise in each of those, (heads, blocks), and `clean` marks the
    heads that no interference hit.
    """

    def __init__(self, listener: EndListener, noise: Noise) -> None:
        self.schedule = schedule = listener.schedule
        self.heads = heads = listener.heads
        need_cycles(len(heads))
        self.faded, self.thermal, shape = listener.faded, noise.thermal, schedule.numerology
        self.block = BLOCK * shape.symbol_samples
        self._excess = np.where(noise.mean_excess < 1, 0, noise.mean_excess)
        self._most = _HIT * (1 + np.nanmedian(self._excess[heads["burst"]]))
        pilots, self.noise = self._readings(heads)
        elapsed = shape.symbol_samples + (np.arange(pilots.shape[1]) + 0.5) * self.block
        carrier = heads["phase"][:, None] + heads["cfo"][:, None] * elapsed
        self.pilots = pilots * np.exp(1j * carrier)[..., None]
        self.clean = heads["residual"] < _HIT * np.median(heads["residual"])
        self.head_noise = heads["residual"] / (schedule.downlink.head_symbols - 1)
        """In each subcarrier of a head's response."""

    def _readings(self, table: Table) -> tuple[Array, Array]:
        shape, pilots = self.schedule.numerology, table["pilots"]
        over = 1 + self._excess[table["burst"], : pilots.shape[1]]
        noise = over * self.thermal * shape.used / shape.fft_size / BLOCK
        return np.where((over <= self._most)[..., None], pilots, np.nan), noise

    def faded_power(self) -> Array:
        """The power at the pilots, in each block of the bursts whose header was lost."""
        if not len(self.faded):
            return np.zeros((0, 1))
        pilots, noise = self._readings(self.faded)
        return np.asarray(np.mean(np.abs(pilots) ** 2, axis=2) - noise)

    def seconds(self, lag: Lag) -> float:
        return (lag[0] * self.schedule.cycle + lag[1] * self.block) / self.schedule.sample_rate

    def lags(self, longest_s: float, steps: int, growth: float) -> list[Lag]:
        """Rising lags, of which `steps` in a row fit into a usual burst, or into whole cycles."""
        blocks = int(np.median(np.isfinite(self.heads["pilots"][..., 0]).sum(axis=1)))
        sizes = np.unique(np.rint(growth ** np.arange(100)).clip(0, 1e6).astype(int)).tolist()
        lags = [(0, size) for size in sizes if size * steps < blocks] + [
            (size, 0) for size in sizes
        ]
        return [lag for lag in lags if self.seconds(lag) <= longest_s]

    def nearest_lag(self, seconds: float) -> Lag:
        lags = self.lags(math.inf, 1, 1.15)
        return min(lags, key=lambda lag: abs(math.log(self.seconds(lag) / seconds)))

    def later(self, values: Array, lag: Lag) -> Array:
        """Values (heads, blocks, ...) as they are `lag` later; NaN if that was not heard."""
        shifted = np.full_like(values, np.nan)
        rows = self.heads.rows_of(self.heads["cycle"] + lag[0])
        same_lock = (rows >= 0) & (self.heads["lock"][rows] == self.heads["lock"])
        shifted[same_lock, : max(0, values.shape[1] - lag[1])] = values[rows[same_lock], lag[1] :]
        return shifted
