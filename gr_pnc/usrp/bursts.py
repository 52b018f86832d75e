"""The last step before a USRP: padding, peak limiting and the phase of the digital mixer."""

import cmath
import math
from fractions import Fraction

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.phy.ofdm import PEAK


class BurstShaper:
    """The preparation of bursts for one USRP.

    A USRP tunes its LO near the centre frequency, and shifts by the rest, `dsp_hz`, digitally. That
    oscillator restarts at phase zero with each burst. So a burst that starts at time t is rotated
    by 2π · dsp_hz · t, the phase that a steady oscillator would have by then.
    """

    def __init__(self, schedule: Schedule, dsp_hz: float) -> None:
        """Prepare for a radio whose digital mixer shifts by `dsp_hz`."""
        radio = schedule.config.radio
        self._pad = radio.pad_samples
        self._tail = radio.tail_samples
        # This is exact, because a clock set from GPS is too large for a float to give a phase.
        self._cycles_per_sample = Fraction(dsp_hz if radio.usrp.dsp_restarts else 0) / Fraction(
            schedule.sample_rate
        )

    def shape(self, start: int, samples: Samples) -> tuple[int, Samples]:
        """Pad a burst with zeros, limit its peaks, and rotate it to keep the carrier continuous.

        Args:
            start: The time of the burst's first sample, in samples.
            samples: The burst, complex64, of shape (samples,).

        Returns:
            The time of the first padding sample, and the padded burst.
        """
        start -= self._pad
        rotation = cmath.exp(1j * math.tau * float(self._cycles_per_sample * start % 1))
        padded = np.zeros(self._pad + len(samples) + self._tail, np.complex64)
        if not np.abs(samples).max() <= PEAK * 1.001:  # Only a user's own burst can exceed it.
            samples = np.where(np.isfinite(samples), samples, 0)
            samples = samples * (PEAK / np.maximum(np.abs(samples), PEAK))
        padded[self._pad : self._pad + len(samples)] = samples * np.complex64(rotation)
        return start, padded
