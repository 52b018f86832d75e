"""A radio's way from the host's samples to its antenna."""

import cmath
import math

import numpy as np

from gr_pnc.air.radio.front_end import FrontEnd
from gr_pnc.air.radio.impairments import Habits
from gr_pnc.arrays import Array, Samples
from gr_pnc.config.radio import Radio
from gr_pnc.kernels.decorators import kernel

_TIME_CONSTANTS = math.log(100)
"""In `switch_on_us`, after which the error is 1%."""
_ONE_DB = math.sqrt(10**0.2 - 1)
"""The power, over the saturated one, that Rapp's amplifier with p = 2 compresses by 1 dB."""


class Transmitter:
    """`padded` says that bursts come with their pad and tail. Otherwise those are assumed."""

    def __init__(self, front_end: FrontEnd, habits: Habits, radio: Radio, padded: bool) -> None:
        self.front_end, self._habits = front_end, habits
        self.gain = 1 + 0j
        """Of the analogue chain, against the rated gain."""
        self._pad, tail = (0, 0) if padded else (radio.pad_samples, radio.tail_samples)
        self._lost = max(0, habits.lost_tail_samples - tail)
        self._held = np.zeros(0, np.complex64)

        settling = habits.switch_on_us * 1e-6 * radio.sample_rate / _TIME_CONSTANTS
        since = np.arange(self._pad, 2 * _TIME_CONSTANTS * settling) / (settling or 1)
        self._switch_on = (1 - np.exp((-1 + 1j) * since)).astype(np.complex64)

        offset = radio.usrp.lo_offset / radio.sample_rate
        self._leakage, self._leakage_turn = 0.0, -math.tau * offset
        if habits.lo_leakage_db is not None and abs(offset) < 0.5:
            self._leakage = 10 ** (habits.lo_leakage_db / 20)
        self._saturation = 0.0
        if habits.compression_db is not None:
            self._saturation = radio.amplitude**2 * 10 ** (habits.compression_db / 10) / _ONE_DB

    def send(self, start: int, samples: Samples) -> Samples:
        """The burst as it leaves the antenna."""
        sent = np.empty(len(samples), np.complex64)
        sent[:] = samples
        _make_finite(sent.view(np.uint32))
        if self._lost:
            stale, self._held = self._held[self._pad :][: len(sent)], sent[-self._lost :].copy()
            sent[-self._lost :] = 0
            if self._habits.holds_tail:
                sent[: len(stale)] += stale
        self.front_end.distort(sent)
        if self._leakage:
            first = cmath.rect(self._leakage, self._leakage_turn * start)
            _add_tone(sent, first, cmath.rect(1, self._leakage_turn))
        if self.gain != 1:
            sent *= np.complex64(self.gain)
        if self._saturation:
            _compress(sent, np.float32(self._saturation))
        if len(self._switch_on):
            sent[: len(self._switch_on)] *= self._switch_on[: len(sent)]
        return sent


@kernel
def _make_finite(bits: Array) -> None:
    """Infinity becomes ±1 and NaN 0. By their bits, since kernels assume that neither occurs."""
    u32 = np.uint32
    for n in range(len(bits)):
        size = u32(bits[n] & u32(0x7FFFFFFF))
        mended = u32(bits[n] & u32(0xBF800000)) if size == u32(0x7F800000) else u32(0)
        bits[n] = bits[n] if size < u32(0x7F800000) else mended


@kernel
def _add_tone(samples: Samples, tone: complex, step: complex) -> None:
    for n in range(len(samples)):
        samples[n] += tone
        tone *= step


@kernel
def _compress(samples: Samples, saturation: np.float32) -> None:
    for n in range(len(samples)):
        drive = (samples[n].real ** 2 + samples[n].imag ** 2) / saturation
        samples[n] *= np.float32(1) / np.sqrt(np.sqrt(np.float32(1) + drive * drive))
