"""A radio's way from its antenna to the host's samples."""

import cmath
import math
from collections.abc import Iterable

import numpy as np

from gr_pnc.air.channel.interference import Background
from gr_pnc.air.channel.noise import add_noise
from gr_pnc.air.channel.propagation import Burst
from gr_pnc.air.radio.front_end import FrontEnd
from gr_pnc.air.radio.impairments import Habits
from gr_pnc.arrays import Samples
from gr_pnc.config.radio import Radio
from gr_pnc.kernels.decorators import kernel

_LATE_NOISE = 0.1
"""The share of the noise, at the rated gain, that enters after the receive amplifier."""


class ReceiveChain:
    """`key` seeds the noise that enters after the amplifier."""

    def __init__(
        self, front_end: FrontEnd, habits: Habits, radio: Radio, background: Background, key: int
    ) -> None:
        self.front_end, self._background, self._key = front_end, background, key
        self.gain = 1 + 0j
        """Of the analogue chain, against the rated gain."""
        self.turn = 1 + 0j
        """Of the digital oscillator, since it last restarted."""
        self.slip = 0.0
        """How much later than its times it samples."""
        self._delay = habits.filter_delay_samples
        leakage_db = habits.own_leakage_db
        self._leakage = np.float32(0 if leakage_db is None else 10 ** (leakage_db / 20))

        offset = radio.usrp.lo_offset / radio.sample_rate
        self._notch_turn, self._notch_step, self._dc = cmath.rect(1, -math.tau * offset), 0.0, 0j
        if habits.dc_notch_ms and abs(offset) < 0.5:
            self._notch_step = -math.expm1(-1e3 / (habits.dc_notch_ms * radio.sample_rate))

    def receive(self, samples: Samples, start: int, own: Iterable[Burst], noise: float) -> None:
        """Turn what reaches the antenna from time `start` into the host's samples, in place.

        `own` are this node's bursts, and `noise` is the thermal noise's power.
        """
        # The switch is thrown at the burst's own time, so only the receive filters delay that.
        deaf, echo = start - round(self._delay / 2), start - round(self._delay)
        for first, stop, sent in own:
            if stop > echo and first < start + len(samples):
                samples[max(0, first - deaf) : max(0, stop - deaf)] = 0
                if self._leakage:
                    into, sent = samples[max(0, first - echo) :], sent[max(0, echo - first) :]
                    into[: len(sent)] += self._leakage * sent[: len(into)]
        self._background.add(samples, start, noise)
        if (gain := self.gain * self.turn) != 1:
            samples *= np.complex64(gain)
            if (exposed := 1 - abs(self.gain) ** 2) > 0:
                add_noise(samples, _LATE_NOISE * exposed * noise, self._key, start)
        self.front_end.distort(samples)
        if self._notch_step:
            self._dc = _notch(samples, self._dc, self._notch_step, self._notch_turn)


@kernel
def _notch(samples: Samples, dc: complex, step: float, turn: complex) -> complex:
    """The FPGA's DC removal: it takes away a running mean of what lies at the LO."""
    for n in range(len(samples)):
        rest = samples[n] - dc
        samples[n], dc = rest, (dc + step * rest) * turn
    return dc
