"""STEM's modems: a polar code, then QAM, with a soft XOR decoder at the relay.

To be a fair baseline, each has the bits, symbols and sent power of the lattice that it stands in
for, and gets the labelling and the frozen set that suit its own channel best.
"""

import math
from functools import lru_cache
from typing import Literal

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.codes.rate_matched import RateMatchedPolar
from gr_pnc.lattice import Coding, Decoded, point_to_point
from gr_pnc.roles import End
from gr_pnc.sim.channel import Channel
from gr_pnc.sim.qam import SoftDemapper, labels_of, qam_points

Handicap = Literal["none", "gray", "hard", "hard_gray"]
"""Weaker relays, for comparison: Gray labels forced, hard XOR decisions, or both."""

_DESIGN_FER = 3e-3
_DESIGN_SYMBOLS = 1 << 17


class QamLink:
    """One sender's modem, designed for a plain link or, if `summed`, for the relay's XOR."""

    def __init__(
        self, coding: Coding, end: End, *, summed: bool = False, gray_only: bool = True
    ) -> None:
        lattice = point_to_point(coding, end)
        self.block_length, self.bits, self.power = lattice.block_length, lattice.bits, lattice.power
        self._order = coding.robot_order if end == "robot" else len(coding.rates)
        points, self.code = _design(self.block_length, self._order, self.bits, summed, gray_only)
        self.points = points * math.sqrt(self.power)
        self._demapper = SoftDemapper(self.points, np.arange(len(points)))

    def modulate(self, bits: Bits) -> Samples:
        labels = labels_of(self.code.encode(bits), self._order)
        return np.asarray(self.points.astype(np.complex64)[labels])

    def decode(self, received: Samples, noise_var: float) -> Decoded:
        return _unchecked(self.code.decode(self._demapper(received, noise_var)))


class QamPair:
    """The uplink of symmetric PNC, in which both ends use the same modem."""

    def __init__(self, coding: Coding, controller_gain: complex, handicap: Handicap) -> None:
        self._hard = "hard" in handicap
        self._link = QamLink(coding, "robot", summed=True, gray_only="gray" in handicap)
        self._demapper = SoftDemapper.for_xor(self._link.points, 1, controller_gain)

    def modulate(self, bits: Bits) -> Samples:
        return self._link.modulate(bits)

    def decode(self, received: Samples, noise_var: float) -> Decoded:
        """The XOR of the two messages."""
        llr = self._demapper(received, noise_var)
        return _unchecked(self._link.code.decode(np.sign(llr) if self._hard else llr))


def _unchecked(bits: Bits) -> Decoded:
    return Decoded(bits, np.ones(len(bits), bool))


@lru_cache(maxsize=32)
def _design(
    length: int, order: int, bits: int, summed: bool, gray_only: bool
) -> tuple[Array, RateMatchedPolar]:
    """The points, at unit power, and the code that bear the most noise."""
    # Gray labels are best for one sender, but the natural ones leave less doubt about an XOR.
    choices = [
        qam_points(order, 1, gray=gray) for gray in ((True,) if gray_only else (True, False))
    ]
    designs = [(points, *_design_code(points, length, bits, summed)) for points in choices]
    return min(designs, key=lambda design: (design[2], design[1].predicted_fer))[:2]


def _design_code(
    points: Array, length: int, bits: int, summed: bool
) -> tuple[RateMatchedPolar, float]:
    """The code that reaches the design FER at the lowest SNR, and that SNR in dB."""
    order, blocks = len(points).bit_length() - 1, _DESIGN_SYMBOLS // length
    demapper = SoftDemapper(points, np.arange(len(points)))
    if summed:
        demapper = SoftDemapper.for_xor(points, 1, 1)

    def code_for(snr_db: float) -> RateMatchedPolar:
        channel = Channel(0.5 * 10 ** (-snr_db / 10), blocks, np.random.default_rng(0))
        words = [channel.random_bits(order * length) for _ in range(2 if summed else 1)]
        sent = np.sum([points[labels_of(word, order)] for word in words], axis=0)
        llr = demapper(channel.add_noise(sent.astype(np.complex64)), channel.noise_var)
        signs = 1 - 2 * np.bitwise_xor.reduce(words).astype(np.float32)
        return RateMatchedPolar(bits, signs * llr)

    low = 10 * math.log10(2 ** (bits / length) - 1)  # Shannon's limit
    high = low + 16
    for _ in range(6):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if code_for(middle).predicted_fer > _DESIGN_FER else (low, middle)
        )
    return code_for(high), high
