"""A radio's analogue front end and converter, in one direction.

The linear part is a filter of three taps, at delays of −1, 0 and 1 sample:

    h = c · exp(jφ) · [e · exp(jα) + d,  1,  e · exp(jβ) + d]

φ is the phase of the local oscillator. The echoes e make a ripple of at most `ripple_db`, and d
makes the filters' droop at the band's edge. φ, α and β are random, and c gives an rms gain of 1
over the occupied band. The propagation filter applies these taps.

The memoryless part acts on each sample I + jQ, with full scale at 1:

    I' = quantise(clip(I + Re b))
    Q' = quantise(clip(g · (Q · cos ψ + I · sin ψ) + Im b))

g and ψ are the IQ imbalance, `iq_gain_db` and `iq_phase_deg`. b is the DC offset, of `dc_offset_db`
and a random phase. The converter clips at ±1, and rounds to steps of 2^(1 − `converter_bits`).
"""

import cmath
import math

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.config.air import Node
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.numerology import Numerology

_DEFAULT_FFT_SIZE = 64

OCCUPIED_FREQUENCIES = 2 * np.pi * Numerology().subcarriers / _DEFAULT_FFT_SIZE
"""The frequencies of the default numerology's occupied subcarriers, in radians per sample."""


def band_gain(gains: Array, delays: Array) -> float:
    """Return the rms of |H(ω)| over the occupied subcarriers, for H(ω) = Σ gain · exp(−jω · delay).

    The result is a linear amplitude gain. The subcarriers are always those of the default 64-point
    OFDM numerology, whatever the link uses.

    Args:
        gains: The taps' complex gains, of shape (taps,).
        delays: The taps' delays in samples, of the same shape.
    """
    return float(
        np.sqrt(np.mean(np.abs(np.exp(-1j * np.outer(OCCUPIED_FREQUENCIES, delays)) @ gains) ** 2))
    )


class FrontEnd:
    """One direction of a radio: its frequency response, IQ imbalance, DC offset and converter.

    Attributes:
        taps: The impulse response, with the local oscillator's phase, at delays of −1, 0 and 1
            sample. It is complex128, of shape (3,). `distort` does not apply it.
    """

    def __init__(self, node: Node, rng: np.random.Generator, droop_db: float = 0) -> None:
        """Model a radio's analogue front end and converter, for transmitting or for receiving.

        `taps` becomes a complex 3-tap filter with the ripple, the droop and the local oscillator's
        phase, and an rms gain of 1 over the occupied band. The phases of the ripple, of the
        oscillator and of the DC offset are random.

        Args:
            node: Gives the passband ripple, the DC offset, the IQ imbalance and the converter's
                bits.
            rng: The random generator.
            droop_db: The filters' loss at the band's edge, in dB relative to its centre.
        """
        early_phasor, late_phasor, lo_phasor, dc_phasor = np.exp(2j * np.pi * rng.random(4))
        # An early and a late echo of this amplitude raise the response by at most `ripple_db`.
        echo = (10 ** (node.ripple_db / 20) - 1) / 2
        # The taps [d, 1, d] have the response 1 + 2d · cos ω. Solve for d at the band's edge.
        edge_gain = 10 ** (-droop_db / 20)
        droop = (1 - edge_gain) / (2 * (edge_gain - math.cos(OCCUPIED_FREQUENCIES.max())))
        taps = np.array([echo * early_phasor + droop, 1, echo * late_phasor + droop]) * lo_phasor
        self.taps: Array = taps / band_gain(taps, np.arange(3))
        self._dc_offset = complex(dc_phasor * 10 ** (node.dc_offset_db / 20))
        self._imbalance = cmath.rect(10 ** (node.iq_gain_db / 20), math.radians(node.iq_phase_deg))
        self._levels = 2.0 ** (node.converter_bits - 1)

    def distort(self, samples: Samples) -> None:
        """Apply IQ imbalance, DC offset, clipping at ±1 and quantisation to samples, in place.

        The samples are complex64, of shape (n,), with full scale at 1.
        """
        _distort(samples.view(np.float32), self._imbalance, self._dc_offset, self._levels)


@kernel
def _distort(iq: Array, imbalance: complex, dc_offset: complex, levels: float) -> None:
    """Apply IQ imbalance, DC offset, clipping at ±1 and quantisation, in that order and in place.

    The NumPy version of this kernel is `gr_pnc.air.reference.distort`.

    Args:
        iq: Interleaved I and Q values, float32, of shape (2 * n,).
        imbalance: g · exp(jψ), for the Q branch's linear gain g and its phase error ψ in radians. Q
            becomes g · (Q · cos ψ + I · sin ψ).
        dc_offset: Added to each sample, relative to full scale.
        levels: The number of quantisation steps from 0 to full scale.
    """
    q_from_q = np.float32(imbalance.real)
    q_from_i = np.float32(imbalance.imag)
    offset_i = np.float32(dc_offset.real)
    offset_q = np.float32(dc_offset.imag)
    scale = np.float32(levels)
    step = np.float32(1 / levels)
    full_scale = np.float32(1)
    for n in range(len(iq) // 2):
        i = iq[2 * n] + offset_i
        q = q_from_q * iq[2 * n + 1] + q_from_i * iq[2 * n] + offset_q
        iq[2 * n] = np.rint(min(max(i, -full_scale), full_scale) * scale) * step
        iq[2 * n + 1] = np.rint(min(max(q, -full_scale), full_scale) * scale) * step
