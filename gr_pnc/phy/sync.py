"""Packet detection, timing and CFO estimation: finding the relay's preamble from nothing."""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy import ofdm
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.sequences import known_cells

SHORT_PERIOD = 16
"""The short training repeats after this many samples, in every numerology."""

_SLACK = 48
_THRESHOLD = 0.2
_MAX_TRIES = 4
# The short training gives the CFO only modulo 1/16 of the sample rate.
_ALIASES = (0, -1, 1)


def short_training(numerology: Numerology) -> Samples:
    """The cells of the preamble's first OFDM symbol."""
    tones = numerology.subcarriers % (numerology.fft_size // SHORT_PERIOD) == 0
    cells = known_cells("relay short", 1, numerology.used)[0]
    return np.asarray(cells * tones * np.sqrt(numerology.used / tones.sum()), np.complex64)


class PacketDetector:
    """Looks for bursts that begin with the short training, and then with `training`.

    `symbols` is how many OFDM symbols of a burst must be there for it to count.
    """

    def __init__(self, numerology: Numerology, training: Samples, symbols: int) -> None:
        self._numerology, self._training, self._symbols = numerology, training, symbols
        self.span = symbols * numerology.symbol_samples + 2 * _SLACK
        """Searches that overlap by this many samples miss no burst."""

    @cached_property
    def _template(self) -> Samples:
        return ofdm.modulate(self._numerology, self._training.copy(), Timing(0), 0.1)[1]

    def candidates(self, samples: Samples) -> Iterator[Timing]:
        """The likeliest few places, best first. Only a header's CRC can confirm one."""
        length = self._numerology.symbol_samples
        metric, correlation = schmidl_cox_metric(samples, self._numerology.fft_size)
        metric[max(0, len(samples) - self.span + _SLACK) :] = 0
        for _ in range(_MAX_TRIES):
            if not len(metric) or metric[at := int(metric.argmax())] < _THRESHOLD:
                break
            if timing := self._estimate_timing_and_cfo(samples, at, np.angle(correlation[at])):
                yield timing
            metric[max(0, at - length) : at + length] = 0

    def _estimate_timing_and_cfo(self, samples: Samples, at: int, angle: float) -> Timing | None:
        """The long training settles the time and the CFO's alias; the prefixes refine the CFO."""
        size, length = self._numerology.fft_size, self._numerology.symbol_samples
        slack = _SLACK * size // 64
        begin = max(0, at + length - slack)
        near = samples[begin : begin + len(self._template) + 2 * slack]
        guesses = []
        for alias in _ALIASES:
            cfo = (float(angle) + alias * math.tau) / SHORT_PERIOD
            carrier = np.exp(1j * cfo * np.arange(len(self._template)))
            lag, strength = strongest_match(near, self._template * carrier)
            guesses.append((strength, begin + lag - length, cfo))
        _, start, cfo = max(guesses)
        if not 0 <= start <= len(samples) - self._symbols * length:
            return None
        symbols = samples[start : start + self._symbols * length].reshape(-1, length)
        prefixes = np.vdot(symbols[:, : length - size], symbols[:, size:])
        return Timing(start, cfo=cfo + float(np.angle(prefixes * np.exp(-1j * cfo * size))) / size)


def strongest_match(samples: Samples, template: Samples) -> tuple[int, float]:
    """Where `template` fits `samples` best, and how strongly."""
    match = np.abs(np.correlate(samples, template))
    return int(match.argmax()), float(match.max())


@kernel
def schmidl_cox_metric(samples: Samples, window: int) -> tuple[Array, Array]:
    """How nearly the window that begins at each sample repeats, 0 to 1; and its autocorrelation."""
    count = max(0, len(samples) - window - SHORT_PERIOD)
    metric, correlation = np.zeros(count), np.zeros(count, np.complex128)
    pairs, energy = 0j, 0.0
    for n in range(len(samples) - SHORT_PERIOD - 1):
        for at, sign in ((n, 1.0), (n - window, -1.0)):
            if at >= 0:
                early, late = complex(samples[at]), complex(samples[at + SHORT_PERIOD])
                pairs += sign * late * early.conjugate()
                energy += sign * (early.real**2 + early.imag**2 + late.real**2 + late.imag**2) / 2
        if n >= window - 1 and energy > 1e-10:
            metric[n - window + 1] = (pairs.real**2 + pairs.imag**2) / energy**2
            correlation[n - window + 1] = pairs
    return metric, correlation


@kernel
def best_match(samples: Samples, template: Samples, earliest: int, latest: int) -> int:
    """The start at which `samples` are most like `template`, however strong they are there."""
    best, most = max(earliest, 0), 0.0
    for start in range(max(earliest, 0), min(latest, len(samples) - len(template)) + 1):
        match, energy = np.complex64(0), np.float32(1e-20)
        for n in range(len(template)):
            sample = samples[start + n]
            match += sample * template[n].conjugate()
            energy += sample.real**2 + sample.imag**2
        likeness = float((match.real**2 + match.imag**2) / energy)
        if likeness > most:
            best = start
            most = likeness
    return best
