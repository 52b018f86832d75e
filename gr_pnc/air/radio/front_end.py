"""What a radio's analogue chain and converter do to samples, in one direction."""

import cmath
import math

import numpy as np

from gr_pnc.arrays import Array, Samples
from gr_pnc.config.air import Node
from gr_pnc.kernels.decorators import kernel
from gr_pnc.phy.numerology import Numerology

BAND = 2 * np.pi * Numerology().subcarriers / 64
"""The occupied frequencies, in radians a sample."""


def band_gain(gains: Array, delays: Array) -> float:
    """The rms gain, over the band, of paths with these delays in samples."""
    return float(np.sqrt(np.mean(np.abs(np.exp(-1j * np.outer(BAND, delays)) @ gains) ** 2)))


class FrontEnd:
    """`droop_db` is its filters' loss at the band's edge, against the centre."""

    def __init__(self, node: Node, rng: np.random.Generator, droop_db: float = 0) -> None:
        early, late, oscillator, offset = np.exp(2j * np.pi * rng.random(4))
        echo = (10 ** (node.ripple_db / 20) - 1) / 2
        edge = 10 ** (-droop_db / 20)
        side = (1 - edge) / (2 * (edge - math.cos(BAND.max())))
        taps = np.array([echo * early + side, 1, echo * late + side]) * oscillator
        self.taps: Array = taps / band_gain(taps, np.arange(3))
        """The chain's response and its oscillator's phase, at delays of −1, 0 and 1 sample."""
        self._offset = complex(offset * 10 ** (node.dc_offset_db / 20))
        self._quadrature = cmath.rect(10 ** (node.iq_gain_db / 20), math.radians(node.iq_phase_deg))
        self._levels = 2.0 ** (node.converter_bits - 1)

    def distort(self, samples: Samples) -> None:
        """Apply IQ imbalance, DC offset, clipping at full scale and quantisation, in place."""
        _distort(samples.view(np.float32), self._quadrature, self._offset, self._levels)


@kernel
def _distort(parts: Array, quadrature: complex, offset: complex, levels: float) -> None:
    along, across = np.float32(quadrature.real), np.float32(quadrature.imag)
    shift_i, shift_q = np.float32(offset.real), np.float32(offset.imag)
    scale, step, full = np.float32(levels), np.float32(1 / levels), np.float32(1)
    for n in range(len(parts) // 2):
        i = parts[2 * n] + shift_i
        q = along * parts[2 * n + 1] + across * parts[2 * n] + shift_q
        parts[2 * n] = np.rint(min(max(i, -full), full) * scale) * step
        parts[2 * n + 1] = np.rint(min(max(q, -full), full) * scale) * step
