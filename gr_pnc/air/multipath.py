"""The paths between an end and the relay. They are the same in both directions."""

import numpy as np

from gr_pnc.air.front_end import band_gain
from gr_pnc.arrays import Array
from gr_pnc.config.air import Robot

_ECHOES = 8
_ECHO_SPACING = 0.6
_RAYS = 16


class Multipath:
    """A line of sight, and Rayleigh echoes with an exponential profile and Clarke's spectrum.

    `delay_spread_ns` is the rms spread of the echoes. A link that does not move is scaled to
    unit gain over the band, so that `snr_db` holds for every seed; one that moves has it on
    average.
    """

    def __init__(self, link: Robot, sample_rate: float, rng: np.random.Generator) -> None:
        steps = np.arange(_ECHOES if link.delay_spread_ns else 1) * _ECHO_SPACING
        profile = np.exp(-steps) / np.exp(-steps).sum()
        spread = np.sqrt(profile @ steps**2 - (profile @ steps) ** 2) or 1.0
        self.delays: Array = steps / spread * link.delay_spread_ns * 1e-9 * sample_rate
        """Of each path, in samples after the line of sight."""
        self.moves = link.doppler_hz > 0

        # Column 0 is the line of sight, and the rest are each path's scattered rays.
        k_factor = 10 ** (link.rician_k_db / 10)
        powers = np.zeros((len(steps), 1 + _RAYS))
        powers[0, 0] = k_factor / (k_factor + 1)
        powers[:, 1:] = profile[:, None] / (k_factor + 1) / _RAYS
        self._rays = np.sqrt(powers) * np.exp(2j * np.pi * rng.random(powers.shape))
        angles = 2 * np.pi * (np.arange(1 + _RAYS) + rng.random(powers.shape)) / _RAYS
        angles[:, 0] = rng.uniform(0, 2 * np.pi)
        self._turns = 2 * np.pi * link.doppler_hz / sample_rate * np.cos(angles)
        if not self.moves:
            self._rays /= band_gain(self._rays.sum(axis=1), self.delays)

    def gains(self, true: Array) -> Array:
        """Each path's gain at each true time, shaped (times, paths)."""
        return np.asarray((self._rays * np.exp(1j * self._turns * true[:, None, None])).sum(axis=2))
