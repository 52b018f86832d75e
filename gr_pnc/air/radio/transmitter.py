"""A radio's transmit chain, from the host's samples to its antenna.

Samples are relative to full scale. The stages are, in order:

1. The lost tail. The last `lost_tail_samples` of a burst stay in the up-converter, unless zeros
   follow them. Some radios send them at the start of the next burst.
2. IQ imbalance, DC offset, clipping and quantisation (`front_end.py`).
3. Leakage of the local oscillator: x[n] + L · exp(jωn), where L is `lo_leakage_db` as an amplitude
   and ω = −2π · lo_offset / sample_rate.
4. The amplifier's complex gain, relative to the rated gain.
5. Compression, by Rapp's model with the smoothness p = 2: y = x / (1 + (|x|² / P_sat)²)^¼.
6. The switch-on transient: y[n] · (1 − exp((−1 + j) · n / T)), where n counts from the start of the
   zero padding before the burst. T, in samples, is such that the error is 1% after `switch_on_us`.
"""

import cmath
import math

import numpy as np

from gr_pnc.air.radio.front_end import FrontEnd
from gr_pnc.air.radio.impairments import HardwareImpairments
from gr_pnc.arrays import Array, Samples
from gr_pnc.config.radio import Radio
from gr_pnc.kernels.decorators import kernel

_SETTLING_TIME_CONSTANTS = math.log(100)
"""The number of time constants in `switch_on_us`, after which the error is 1%."""
_RAPP_1_DB_DRIVE = math.sqrt(10**0.2 - 1)
"""The input power, over the saturated power, at which Rapp's amplifier compresses by 1 dB."""


class TransmitChain:
    """One node's transmitter.

    Attributes:
        front_end: Its frequency response and converter.
        gain: The amplifier's complex amplitude gain, relative to the rated gain.
    """

    def __init__(
        self, front_end: FrontEnd, impairments: HardwareImpairments, radio: Radio, padded: bool
    ) -> None:
        """Build the model of a transmitter's hardware impairments, with an amplifier gain of 1.

        Args:
            front_end: The transmit direction's frequency response and converter.
            impairments: Gives the number of samples that the radio cuts from a burst's end, the
                switch-on time, the local oscillator's leakage, and the 1 dB compression point.
            radio: Gives the sample rate, the bursts' amplitude and padding, and the offset of the
                local oscillator.
            padded: Whether bursts arrive with their zeros before and after. If not, the chain acts
                as if those zeros had been sent.
        """
        self.front_end = front_end
        self.gain = 1 + 0j
        self._assumed_pad = 0 if padded else radio.pad_samples
        assumed_tail = 0 if padded else radio.tail_samples
        self._lost_samples = max(0, impairments.lost_tail_samples - assumed_tail)
        self._sends_tail_later = impairments.sends_tail_later
        self._held_tail = np.zeros(0, np.complex64)

        settling_samples = impairments.switch_on_us * 1e-6 * radio.sample_rate
        self._switch_on_gains = _switch_on_transient(settling_samples, self._assumed_pad)

        lo_offset = radio.usrp.lo_offset / radio.sample_rate  # In turns per sample.
        self._leakage_frequency = -math.tau * lo_offset
        self._leakage_amplitude = 0.0
        # Beyond half the sample rate, the leakage is outside the simulated band.
        if impairments.lo_leakage_db is not None and abs(lo_offset) < 0.5:
            self._leakage_amplitude = 10 ** (impairments.lo_leakage_db / 20)

        self._saturated_power = 0.0
        if impairments.compression_db is not None:
            one_db_power = radio.amplitude**2 * 10 ** (impairments.compression_db / 10)
            self._saturated_power = one_db_power / _RAPP_1_DB_DRIVE

    def transmit(self, start: int, samples: Samples) -> Samples:
        """Apply the transmitter's impairments to a burst, except for its linear filters.

        In order, they are: the loss of the burst's last samples; IQ imbalance, DC offset, clipping
        and quantisation; the local oscillator's leakage; the amplifier's gain and compression; and
        the switch-on transient. First, NaN becomes 0 and ±infinity becomes ±1. Some radios keep the
        lost samples, and add them to the next burst.

        Args:
            start: The time of the first sample, as a sample count of the node's crystal.
            samples: The host's burst, complex, of shape (n,), with full scale at 1.

        Returns:
            The burst as it leaves the antenna: a new complex64 array of the same shape.
        """
        sent = np.empty(len(samples), np.complex64)
        sent[:] = samples
        _make_finite(sent.view(np.uint32))
        if self._lost_samples:
            self._lose_tail(sent)
        self.front_end.distort(sent)
        if self._leakage_amplitude:
            first_value = cmath.rect(self._leakage_amplitude, self._leakage_frequency * start)
            _add_tone(sent, first_value, cmath.rect(1, self._leakage_frequency))
        if self.gain != 1:
            sent *= np.complex64(self.gain)
        if self._saturated_power:
            _compress(sent, np.float32(self._saturated_power))
        if len(self._switch_on_gains):
            sent[: len(self._switch_on_gains)] *= self._switch_on_gains[: len(sent)]
        return sent

    def _lose_tail(self, sent: Samples) -> None:
        """Zero the last samples of a burst, which stay in the radio's up-converter, in place.

        `sent` is complex64, of shape (n,). Its last `_lost_samples` samples (the tail) are saved
        for the next call. Some radios (`_sends_tail_later`) send the previous burst's tail now, so
        it is added to this burst's start. The first `_assumed_pad` samples of that tail are left
        out, because they fall into the zeros that a real radio sends before the burst, and that
        `sent` lacks.
        """
        previous_tail = self._held_tail[self._assumed_pad :][: len(sent)]
        self._held_tail = sent[-self._lost_samples :].copy()
        sent[-self._lost_samples :] = 0
        if self._sends_tail_later:
            sent[: len(previous_tail)] += previous_tail


def _switch_on_transient(settling_samples: float, pad_samples: int) -> Samples:
    """Return a transmitter's complex gain as it switches on: 1 − exp((−1 + j) · n / T).

    Args:
        settling_samples: The samples until the error is 1%. The time constant T is this / ln 100.
        pad_samples: The number of zeros that are sent before the burst, which starts at this n.

    Returns:
        The linear gains, complex64, one for each n from `pad_samples` up to 2 · `settling_samples`.
        The array is empty if the padding lasts that long.
    """
    time_constant = settling_samples / _SETTLING_TIME_CONSTANTS
    duration = 2 * _SETTLING_TIME_CONSTANTS * time_constant
    elapsed = np.arange(pad_samples, duration) / (time_constant or 1)
    return np.asarray(1 - np.exp((-1 + 1j) * elapsed), np.complex64)


@kernel
def _make_finite(bits: Array) -> None:
    """Replace ±infinity with ±1, and NaN with 0, in float32 values that are viewed as uint32.

    It works in place and on the bits, because compiled arithmetic assumes that neither occurs.
    """
    u32 = np.uint32
    for n in range(len(bits)):
        # 0x7F800000 is infinity, and a larger magnitude is NaN. The mask 0xBF800000 clears the
        # exponent's top bit, which turns ±infinity into ±1.
        magnitude = u32(bits[n] & u32(0x7FFFFFFF))
        replacement = u32(bits[n] & u32(0xBF800000)) if magnitude == u32(0x7F800000) else u32(0)
        bits[n] = bits[n] if magnitude < u32(0x7F800000) else replacement


@kernel
def _add_tone(samples: Samples, phasor: complex, rotation: complex) -> None:
    """Add the complex tone phasor · rotationⁿ to sample n, in place.

    Args:
        samples: Complex64, of shape (n,).
        phasor: The tone's value at the first sample.
        rotation: exp(jω), for the tone's frequency ω in radians per sample.
    """
    for n in range(len(samples)):
        samples[n] += phasor
        phasor *= rotation


@kernel
def _compress(samples: Samples, saturated_power: np.float32) -> None:
    """Apply Rapp's amplifier model with p = 2, in place: y = x / (1 + (|x|² / P_sat)²)^¼.

    Args:
        samples: Complex64, of shape (n,).
        saturated_power: P_sat, the limit of the output power, linear, against full scale.
    """
    for n in range(len(samples)):
        drive = (samples[n].real ** 2 + samples[n].imag ** 2) / saturated_power
        samples[n] *= np.float32(1) / np.sqrt(np.sqrt(np.float32(1) + drive * drive))
