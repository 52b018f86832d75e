"""Packet detection, and estimation of timing and carrier frequency offset (CFO).

An end node finds the relay's preamble, with no prior knowledge, in three steps:

1. The short training repeats every 16 samples. The Schmidl-Cox metric finds that repetition, and
   the phase of the autocorrelation gives a coarse CFO.
2. Cross-correlation with the long training gives the start, and resolves the CFO's ambiguity.
3. The correlation of each cyclic prefix with the end of its symbol refines the CFO.
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy import ofdm
from gr_pnc.phy.numerology import Numerology
from gr_pnc.phy.ofdm import Timing
from gr_pnc.phy.sequences import qpsk_sequence

SHORT_PERIOD = 16
"""The period of the short training, in samples. It is the same in every numerology."""

TEMPLATE_AMPLITUDE = 0.1
"""The rms of a correlation template. It is low enough that the modulator does not clip it."""

_TIMING_MARGIN = 48
"""How far the true start may lie from the peak of the metric, in samples, for an FFT size of 64.

A larger margin tolerates a less exact peak. A smaller one makes the cross-correlation cheaper.
"""
_DETECTION_THRESHOLD = 0.2
"""The minimum Schmidl-Cox metric, from 0 to 1, of a candidate.

A lower threshold finds weaker bursts. A higher one wastes less time on noise.
"""
_MAX_CANDIDATES = 4
"""The number of peaks that one search tries. More get past more false peaks, but take longer."""
_CFO_ALIASES = (0, -1, 1)
"""The multiples of 1/16 of the sample rate that are tried as corrections to the coarse CFO.

The short training gives the CFO only modulo that step. More would widen the range, and cost time.
"""
_MIN_ENERGY = 1e-10
"""A window with less energy than this (the sum of |sample|²) counts as silence."""


def short_training(numerology: Numerology) -> Samples:
    """Return the resource elements of the short training, the first OFDM symbol of the preamble.

    Only every (fft_size / 16)th subcarrier is used, so the samples repeat with a period of 16.

    Returns:
        Scaled QPSK symbols and zeros, complex64, of shape (used subcarriers,), with mean power 1.
    """
    active = numerology.subcarriers % (numerology.fft_size // SHORT_PERIOD) == 0
    symbols = qpsk_sequence("relay short", 1, numerology.used)[0]
    return np.asarray(symbols * active * np.sqrt(numerology.used / active.sum()), np.complex64)


class PacketDetector:
    """A detector for bursts that begin with the short training, followed by a long training."""

    def __init__(self, numerology: Numerology, training: Samples, symbols: int) -> None:
        """Set up a Schmidl-Cox packet detector for one preamble: a short and a long training.

        The short training is one OFDM symbol that repeats every 16 samples. This method also sets
        `span`, the number of samples by which consecutive searches must overlap.

        Args:
            numerology: The FFT size and the cyclic prefix.
            training: The known OFDM symbols after the short training (the long training),
                complex64, of shape (training symbols, used subcarriers).
            symbols: The number of OFDM symbols, from the burst's start, that must lie within the
                searched samples for the burst to be reported.
        """
        self._numerology = numerology
        self._training = training
        self._symbols = symbols
        self.span = symbols * numerology.symbol_samples + 2 * _TIMING_MARGIN
        """Consecutive searches miss no burst if they overlap by this many samples."""

    @cached_property
    def _template(self) -> Samples:
        """The time-domain samples of the preamble's long training, for cross-correlation.

        They are complex64, of shape (training symbols · (fft_size + prefix),), with an rms of
        `TEMPLATE_AMPLITUDE`.
        """
        training = self._training.copy()  # The kernel is compiled for writable arrays.
        return ofdm.modulate(self._numerology, training, Timing(0), TEMPLATE_AMPLITUDE)[1]

    def candidates(self, samples: Samples) -> Iterator[Timing]:
        """Find possible bursts at the highest peaks of the Schmidl-Cox metric.

        Peaks below 0.2 are ignored, and so are bursts that start too near the end of `samples`. A
        candidate may be a false alarm. Only the CRC of a header can confirm it.

        Args:
            samples: The received samples to search, complex64, 1-D.

        Yields:
            Up to four timings, the highest peak first. Each has a start, in samples from
            `samples[0]`, and a carrier frequency offset, in radians per sample.
        """
        length = self._numerology.symbol_samples
        metric, correlation = schmidl_cox_metric(samples, self._numerology.fft_size)
        # A burst that starts this late is incomplete. The next search will find it.
        metric[max(0, len(samples) - self.span + _TIMING_MARGIN) :] = 0
        if not len(metric):
            return
        for _ in range(_MAX_CANDIDATES):
            peak = int(metric.argmax())
            if metric[peak] < _DETECTION_THRESHOLD:
                break
            timing = self._estimate_timing_and_cfo(samples, peak, np.angle(correlation[peak]))
            if timing is not None:
                yield timing
            # Clear one OFDM symbol on each side of this peak, to find a different one next.
            metric[max(0, peak - length) : peak + length] = 0

    def _estimate_timing_and_cfo(self, samples: Samples, peak: int, angle: float) -> Timing | None:
        """Refine a coarse detection into a start time and a carrier frequency offset (CFO).

        It tries the coarse CFOs ω = (angle + 2πi) / 16 for i = −1, 0 and 1. For each, it correlates
        the samples with the long training (`self._template`) times exp(jωn). The highest peak gives
        ω, and the burst starts one OFDM symbol before that peak. The final CFO is
        ω + arg(P · exp(−jωN)) / N. Here N is the FFT size, and P is
        Σ conj(samples[n]) · samples[n + N] over the prefixes of the first `self._symbols` symbols.

        Args:
            samples: The received samples, complex64, 1-D.
            peak: The index in `samples` at which the short training was detected.
            angle: The phase of the autocorrelation there, at a lag of 16 samples, in radians.

        Returns:
            The start, in whole samples from `samples[0]`, and the CFO, in radians per sample. None
            if the burst's first `self._symbols` OFDM symbols do not all lie within `samples`.
        """
        fft_size = self._numerology.fft_size
        length = self._numerology.symbol_samples
        margin = _TIMING_MARGIN * fft_size // 64  # The constant is for an FFT size of 64.
        begin = max(0, peak + length - margin)
        around_training = samples[begin : begin + len(self._template) + 2 * margin]
        hypotheses = []
        for alias in _CFO_ALIASES:
            cfo = (float(angle) + alias * math.tau) / SHORT_PERIOD
            carrier = np.exp(1j * cfo * np.arange(len(self._template)))
            lag, strength = correlation_peak(around_training, self._template * carrier)
            hypotheses.append((strength, begin + lag - length, cfo))
        _, start, cfo = max(hypotheses)
        if not 0 <= start <= len(samples) - self._symbols * length:
            return None
        symbols = samples[start : start + self._symbols * length].reshape(-1, length)
        prefix_correlation = np.vdot(symbols[:, : length - fft_size], symbols[:, fft_size:])
        residual_angle = float(np.angle(prefix_correlation * np.exp(-1j * cfo * fft_size)))
        return Timing(start, cfo=cfo + residual_angle / fft_size)


def correlation_peak(samples: Samples, template: Samples) -> tuple[int, float]:
    """Find the peak of the cross-correlation |Σ samples[d + n] · conj(template[n])| over d.

    Both arrays are complex and 1-D, and `samples` is the longer one.

    Returns:
        The lag d of the peak, in samples; and the magnitude of the correlation there.
    """
    magnitudes = np.abs(np.correlate(samples, template))
    return int(magnitudes.argmax()), float(magnitudes.max())


@kernel
def schmidl_cox_metric(samples: Samples, window: int) -> tuple[Array, Array]:
    """Compute the Schmidl-Cox timing metric for a signal r that repeats every 16 samples.

    With sums over n = d … d + window − 1, the metric at position d is |P|² / R², where

        P = Σ r[n + 16] · conj(r[n]),   R = Σ (|r[n]|² + |r[n + 16]|²) / 2.

    A plain NumPy version is `phy.reference.sync.schmidl_cox_metric`.

    Args:
        samples: The received samples r, complex64, 1-D.
        window: The length of the sums, in samples.

    Returns:
        The metric, float64, from 0 to 1; and the autocorrelation P, complex128. Both have the shape
        (len(samples) − window − 16,), and both are zero where the samples are silent.
    """
    count = max(0, len(samples) - window - SHORT_PERIOD)
    metric = np.zeros(count)
    correlation = np.zeros(count, np.complex128)
    products = 0j
    energy = 0.0
    for n in range(len(samples) - SHORT_PERIOD - 1):
        # Running sums: add the pair that enters the window, and subtract the one that leaves it.
        for index, sign in ((n, 1.0), (n - window, -1.0)):
            if index >= 0:
                early = complex(samples[index])
                late = complex(samples[index + SHORT_PERIOD])
                products += sign * late * early.conjugate()
                energy += sign * (early.real**2 + early.imag**2 + late.real**2 + late.imag**2) / 2
        if n >= window - 1 and energy > _MIN_ENERGY:
            metric[n - window + 1] = (products.real**2 + products.imag**2) / energy**2
            correlation[n - window + 1] = products
    return metric, correlation


@kernel
def normalised_correlation_peak(
    samples: Samples, template: Samples, earliest: int, latest: int
) -> int:
    """Find where a template starts in the samples r, by normalised cross-correlation.

    It maximises |Σ r[d + n] · conj(template[n])|² / Σ |r[d + n]|² over d. The normalisation keeps a
    strong signal nearby from hiding a weak one. A plain NumPy version is
    `phy.reference.sync.normalised_correlation_peak`.

    Args:
        samples: The received samples r, complex64, 1-D.
        template: The samples to look for, complex64, 1-D.
        earliest: The first start d to try, as an index into `samples`.
        latest: The last start to try. Starts at which the template does not fit are skipped.

    Returns:
        The best start d, as an index into `samples`; or max(earliest, 0) if nothing correlates.
    """
    best_start = max(earliest, 0)
    best_score = 0.0
    for start in range(max(earliest, 0), min(latest, len(samples) - len(template)) + 1):
        correlation = np.complex64(0)
        energy = np.float32(1e-20)  # It is not zero, so that silence can be divided by it.
        for n in range(len(template)):
            sample = samples[start + n]
            correlation += sample * template[n].conjugate()
            energy += sample.real**2 + sample.imag**2
        score = float((correlation.real**2 + correlation.imag**2) / energy)
        if score > best_score:
            best_start = start
            best_score = score
    return best_start
