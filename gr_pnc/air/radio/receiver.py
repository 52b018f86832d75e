"""A radio's receive chain, from its antenna to the samples that the host gets.

Samples are relative to full scale. The stages are, in order:

1. Half duplex. While the node transmits, the other nodes' signals are zero. Its own burst leaks in
   with the gain `own_leakage_db`, after the delay of both of its filters.
2. Thermal noise of power N, and interference (`interference.py`).
3. The amplifier, whose complex gain G is relative to the rated gain, and the phase of the digital
   oscillator. A tenth of the noise enters after the amplifier, so for |G| < 1 noise of power
   0.1 · (1 − |G|²) · N is added.
4. IQ imbalance, DC offset, clipping and quantisation (`front_end.py`).
5. The DC notch: y[n] = x[n] − m[n], with m[n + 1] = (m[n] + α · y[n]) · exp(jω). Here ω is the
   local oscillator's frequency in the baseband, in radians per sample, and α = 1 − exp(−1 / T) for
   the time constant T in samples.
"""

import cmath
import math
from collections.abc import Iterable

import numpy as np

from gr_pnc.air.channel.interference import NoiseAndInterference
from gr_pnc.air.channel.noise import add_noise
from gr_pnc.air.channel.propagation import Burst
from gr_pnc.air.radio.front_end import FrontEnd
from gr_pnc.air.radio.impairments import HardwareImpairments
from gr_pnc.arrays import Samples
from gr_pnc.config.radio import Radio
from gr_pnc.kernels.decorators import kernel

_POST_AMPLIFIER_NOISE = 0.1
"""The fraction of the noise power, at the rated gain, that enters after the receive amplifier.

The figure is a guess. With a larger one, a low receive gain costs more SNR.
"""


class ReceiveChain:
    """One node's receiver.

    Attributes:
        front_end: Its frequency response and converter.
        gain: The amplifier's complex amplitude gain, relative to the rated gain.
        oscillator_phasor: exp(jφ), for the digital oscillator's phase φ since it last restarted.
        sampling_offset: How much later than its clock says it samples, in samples.
    """

    def __init__(
        self,
        front_end: FrontEnd,
        impairments: HardwareImpairments,
        radio: Radio,
        noise_source: NoiseAndInterference,
        key: int,
    ) -> None:
        """Model a receiver's noise and hardware impairments, with an amplifier gain of 1.

        Args:
            front_end: The receive direction's frequency response and converter.
            impairments: Gives the filter delay in samples, the gain in dB from the node's own
                transmitter to this receiver, and the time constant of the DC notch filter in ms.
            radio: Gives the sample rate in S/s, and the local oscillator's offset from the centre
                frequency in Hz.
            noise_source: The thermal noise and interference at the antenna.
            key: The seed of the noise that enters after the amplifier.
        """
        self.front_end = front_end
        self.gain = 1 + 0j
        self.oscillator_phasor = 1 + 0j
        self.sampling_offset = 0.0
        self._noise_source = noise_source
        self._key = key
        self._filter_delay = impairments.filter_delay_samples
        leakage_db = impairments.own_leakage_db
        self._own_leakage = np.float32(0 if leakage_db is None else 10 ** (leakage_db / 20))

        lo_offset = radio.usrp.lo_offset / radio.sample_rate  # In turns per sample.
        self._notch_rotation = cmath.rect(1, -math.tau * lo_offset)
        self._notch_mean = 0j
        self._notch_step = 0.0
        # Beyond half the sample rate, the notch is outside the simulated band.
        if impairments.dc_notch_ms and abs(lo_offset) < 0.5:
            # 1 − exp(−1 / T), for the time constant T in samples.
            self._notch_step = -math.expm1(-1e3 / (impairments.dc_notch_ms * radio.sample_rate))

    def receive(
        self, samples: Samples, start: int, own_bursts: Iterable[Burst], noise_power: float
    ) -> None:
        """Turn the signal at the antenna into the host's samples, in place.

        While the node transmits, the signal is replaced by the leakage of its own burst. Then come
        noise and interference, the amplifier's gain, IQ imbalance, DC offset, clipping at ±1,
        quantisation, and any DC notch filter. That filter keeps its state between calls.

        Args:
            samples: The other nodes' signals, complex64, of shape (n,).
            start: The local time (the count of the node's crystal) of the first sample, in samples.
            own_bursts: The bursts that this node transmits. Each is (local time of its first
                sample, local time after its last, complex64 samples).
            noise_power: The thermal noise power per sample, linear, against full scale.
        """
        self._apply_half_duplex(samples, start, own_bursts)
        self._noise_source.add_to(samples, start, noise_power)
        gain = self.gain * self.oscillator_phasor
        if gain != 1:
            samples *= np.complex64(gain)
            # The gain has also scaled the noise that enters after it, so restore that part.
            lost_fraction = 1 - abs(self.gain) ** 2
            if lost_fraction > 0:
                power = _POST_AMPLIFIER_NOISE * lost_fraction * noise_power
                add_noise(samples, power, self._key, start)
        self.front_end.distort(samples)
        if self._notch_step:
            self._notch_mean = _remove_dc(
                samples, self._notch_mean, self._notch_step, self._notch_rotation
            )

    def _apply_half_duplex(self, samples: Samples, start: int, own_bursts: Iterable[Burst]) -> None:
        """Replace what arrives while the node transmits with its own burst's leakage, in place.

        The leakage is the burst times the linear gain `_own_leakage`, which may be 0.
        `_filter_delay` is the delay of the transmit and receive filters together, in samples.

        Args:
            samples: The signal at the antenna, complex64, of shape (n,).
            start: The local time (the count of the node's crystal) of the first sample, in samples.
            own_bursts: The bursts that this node transmits. Each is (local time of its first
                sample, local time after its last, complex64 samples).
        """
        # The antenna switch acts at the burst's own time, so only the receive filters delay the
        # blanking. The leakage passes through both the transmit and the receive filters.
        blanking_origin = start - round(self._filter_delay / 2)
        leakage_origin = start - round(self._filter_delay)
        for first, stop, sent in own_bursts:
            if stop > leakage_origin and first < start + len(samples):
                samples[max(0, first - blanking_origin) : max(0, stop - blanking_origin)] = 0
                if self._own_leakage:
                    target = samples[max(0, first - leakage_origin) :]
                    leaking = sent[max(0, leakage_origin - first) :]
                    target[: len(leaking)] += self._own_leakage * leaking[: len(target)]


@kernel
def _remove_dc(samples: Samples, mean: complex, step: float, rotation: complex) -> complex:
    """Apply the FPGA's first-order notch filter at the local oscillator's frequency, in place.

    It subtracts a running mean m: y[n] = x[n] − m[n], and m[n + 1] = (m[n] + step · y[n]) ·
    rotation.

    Args:
        samples: The input x, complex64, of shape (n,). It receives the output y.
        mean: The filter's state m[0].
        step: The weight of a new sample, which is about 1 / (the time constant in samples).
        rotation: exp(jω), for the notch's frequency ω in radians per sample.

    Returns:
        The state for the next call.
    """
    for n in range(len(samples)):
        output = samples[n] - mean
        samples[n] = output
        mean = (mean + step * output) * rotation
    return mean
