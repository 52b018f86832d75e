"""From a burst to the samples that a USRP must be given."""

import cmath
import math
from fractions import Fraction

import numpy as np

from gr_pnc.arrays import Samples
from gr_pnc.link.format.schedule import Schedule
from gr_pnc.phy.ofdm import PEAK


class BurstShaper:
    """Pads a burst, keeps its peaks in bounds, and keeps the carrier's phase continuous.

    A USRP tunes its LO near the centre frequency, and shifts by the rest, `dsp_hz`, digitally.
    That oscillator restarts at zero with each burst, so a burst that starts at time t is
    turned by 2π · dsp_hz · t, which a steady oscillator would have reached by then.
    """

    def __init__(self, schedule: Schedule, dsp_hz: float) -> None:
        radio, rate = schedule.config.radio, schedule.sample_rate
        usrp, self._pad, self._tail = radio.usrp, radio.pad_samples, radio.tail_samples
        # Exact, because a clock set from GPS counts beyond what a float can turn into a phase.
        self._turns_a_sample = Fraction(dsp_hz if usrp.dsp_restarts else 0) / Fraction(rate)

    def shape(self, start: int, samples: Samples) -> tuple[int, Samples]:
        start -= self._pad
        turn = cmath.exp(1j * math.tau * float(self._turns_a_sample * start % 1))
        padded = np.zeros(self._pad + len(samples) + self._tail, np.complex64)
        if not np.abs(samples).max() <= PEAK * 1.001:  # our own bursts never are
            samples = np.where(np.isfinite(samples), samples, 0)
            samples = samples * (PEAK / np.maximum(np.abs(samples), PEAK))
        padded[self._pad : self._pad + len(samples)] = samples * np.complex64(turn)
        return start, padded
