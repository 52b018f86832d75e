"""The modems of STEM, the baseline PNC scheme that uses a polar code and QAM instead of a lattice.

STEM is the paper's "symmetric transmission applying traditional encoding and modulation". Both end
nodes use the same modem, and the relay decodes the XOR of their messages from soft values.

To make the comparison fair, each modem has the same information bits, symbols and transmit power as
the lattice that it replaces. It also gets the labelling and the frozen set that suit its own
channel best.
"""

import math
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np

from gr_pnc.arrays import Array, Bits, Samples
from gr_pnc.codes.rate_matched import RateMatchedPolar
from gr_pnc.lattice import Coding, Decoded, point_to_point
from gr_pnc.roles import End
from gr_pnc.sim.channel import AwgnChannel
from gr_pnc.sim.qam import SoftDemapper, bits_to_labels, qam_points

Handicap = Literal["none", "gray", "hard", "hard_gray"]
"""A way to weaken the uplink for comparison: Gray labels only, hard XOR decisions, or both."""

_DESIGN_FER = 3e-3
"""The frame error rate at which the frozen set is chosen. A smaller value tunes the code for a
higher SNR, and a larger value for a lower SNR."""
_DESIGN_SYMBOLS = 1 << 17
"""The symbols simulated for each trial design. More rank the bit channels better, but slower."""
_SEARCH_RANGE_DB = 16
"""How far above the Shannon limit the design SNR is sought, in dB. A wider range covers weaker
codes, at a coarser resolution."""
_SEARCH_STEPS = 6
"""The bisection steps of that search. Each halves its resolution, and costs one trial design."""


class QamLink:
    """One transmitter's polar code and QAM mapper, with the matching point-to-point decoder.

    Attributes:
        block_length: The symbols in a block.
        bits: The information bits in a block.
        power: The mean of |symbol|².
        points: The constellation at that power, complex, of shape (2^order,), indexed by label.
        code: The polar code, whose codeword fills one block.
    """

    def __init__(
        self, coding: Coding, end: End, *, for_pnc: bool = False, gray_only: bool = True
    ) -> None:
        """Design a polar-coded QAM modem with the rate and power of an end node's lattice.

        Args:
            coding: The lattice that the modem replaces.
            end: The end node whose constellation order, rate and power are matched.
            for_pnc: Whether to design for decoding the XOR from a sum of two transmitters, instead
                of for a point-to-point link.
            gray_only: Whether to use Gray labels even if natural labels need less SNR.
        """
        lattice = point_to_point(coding, end)
        self.block_length = lattice.block_length
        self.bits = lattice.bits
        self.power = lattice.power
        self._order = coding.robot_order if end == "robot" else len(coding.rates)
        design = _design_modem(self.block_length, self._order, self.bits, for_pnc, gray_only)
        self.code = design.code
        self.points = design.points * math.sqrt(self.power)
        self._demapper = SoftDemapper(self.points, np.arange(len(self.points)))

    def modulate(self, bits: Bits) -> Samples:
        """Polar-encode bits of shape (blocks, K), and map them to QAM (blocks, block_length)."""
        labels = bits_to_labels(self.code.encode(bits), self._order)
        return np.asarray(self.points.astype(np.complex64)[labels])

    def decode(self, received: Samples, noise_var: float) -> Decoded:
        """Demap one transmitter's QAM symbols to LLRs, and decode the polar code.

        Args:
            received: The noisy symbols, of shape (blocks, block_length).
            noise_var: The noise variance in each real dimension.

        Returns:
            The information bits, of shape (blocks, K). Every block is marked as valid, because
            the code has no check bits.
        """
        return _mark_all_valid(self.code.decode(self._demapper(received, noise_var)))


class QamPair:
    """The uplink of symmetric PNC, in which both end nodes use the same polar code and QAM."""

    def __init__(self, coding: Coding, controller_gain: complex, handicap: Handicap) -> None:
        """Design the end nodes' common modem, and the relay's demapper for the XOR of their bits.

        Args:
            coding: The lattice that is replaced. Both end nodes use the robot's rate and power.
            controller_gain: The controller's complex gain in the sum. The robot's gain is 1.
            handicap: How the uplink is weakened for comparison, if at all.
        """
        self._hard_decisions = "hard" in handicap
        self._link = QamLink(coding, "robot", for_pnc=True, gray_only="gray" in handicap)
        self._demapper = SoftDemapper.for_xor(self._link.points, 1, controller_gain)

    def modulate(self, bits: Bits) -> Samples:
        """Encode either end node's bits (blocks, K) as QAM symbols (blocks, block_length)."""
        return self._link.modulate(bits)

    def decode(self, received: Samples, noise_var: float) -> Decoded:
        """Decode the XOR of the two end nodes' messages from the sum of their QAM symbols.

        The polar code is linear, so the XOR of two codewords is the codeword of the XOR.

        Args:
            received: The noisy sum, of shape (blocks, block_length).
            noise_var: The noise variance in each real dimension.

        Returns:
            The XOR of the information bits, of shape (blocks, K), with every block marked as valid.
        """
        llr = self._demapper(received, noise_var)
        if self._hard_decisions:
            llr = np.sign(llr)
        return _mark_all_valid(self._link.code.decode(llr))


class _Design(NamedTuple):
    """A QAM labelling, and the polar code that was designed for it.

    Attributes:
        points: The constellation at unit power, complex, of shape (2^order,), indexed by label.
        code: The polar code.
        snr_db: One transmitter's Es/N0 at which the code reaches the design FER, in dB.
    """

    points: Array
    code: RateMatchedPolar
    snr_db: float


def _mark_all_valid(bits: Bits) -> Decoded:
    """Wrap decoded bits (blocks, K) as the result of a decoder that cannot detect its errors."""
    return Decoded(bits, np.ones(len(bits), bool))


@lru_cache(maxsize=32)
def _design_modem(length: int, order: int, bits: int, for_pnc: bool, gray_only: bool) -> _Design:
    """Return the QAM labelling and the polar code that reach the design FER at the lowest SNR.

    Gray labels are best for one transmitter, but natural labels make an XOR less ambiguous.

    Args:
        length: The symbols in a block.
        order: The coded bits in a symbol.
        bits: The information bits in a block.
        for_pnc: Whether the receiver decodes the XOR from a sum of two transmitters.
        gray_only: Whether to leave natural labels out of the comparison.
    """
    gray_choices = (True,) if gray_only else (True, False)
    designs = [
        _design_code(qam_points(order, 1, gray=gray), length, bits, for_pnc)
        for gray in gray_choices
    ]
    return min(designs, key=lambda design: (design.snr_db, design.code.predicted_fer))


def _design_code(points: Array, length: int, bits: int, for_pnc: bool) -> _Design:
    """Find by bisection the lowest SNR at which a polar code over QAM reaches the design FER.

    Args:
        points: The constellation at unit power, complex, of shape (2^order,), indexed by label.
        length: The symbols in a block.
        bits: The information bits in a block.
        for_pnc: Whether the receiver decodes the XOR from a sum of two transmitters.

    Returns:
        The points, the code whose frozen set is chosen for that SNR, and the SNR in dB.
    """
    low_db = 10 * math.log10(2 ** (bits / length) - 1)  # This is the Shannon limit.
    high_db = low_db + _SEARCH_RANGE_DB
    for _ in range(_SEARCH_STEPS):
        middle_db = (low_db + high_db) / 2
        if _code_for_snr(points, length, bits, for_pnc, middle_db).predicted_fer > _DESIGN_FER:
            low_db = middle_db
        else:
            high_db = middle_db
    return _Design(points, _code_for_snr(points, length, bits, for_pnc, high_db), high_db)


def _code_for_snr(
    points: Array, length: int, bits: int, for_pnc: bool, snr_db: float
) -> RateMatchedPolar:
    """Construct a polar code by Monte Carlo, from the LLRs of random QAM symbols in white noise.

    Args:
        points: The constellation at unit power, complex, of shape (2^order,), indexed by label.
        length: The symbols in a block.
        bits: The information bits in a block.
        for_pnc: Whether the LLRs are those of the XOR in a sum of two aligned transmitters.
        snr_db: One transmitter's Es/N0, in dB.
    """
    order = len(points).bit_length() - 1
    if for_pnc:
        demapper = SoftDemapper.for_xor(points, 1, 1)
    else:
        demapper = SoftDemapper(points, np.arange(len(points)))
    noise_var = 0.5 * 10 ** (-snr_db / 10)
    channel = AwgnChannel(noise_var, _DESIGN_SYMBOLS // length, np.random.default_rng(0))
    words = [channel.random_bits(order * length) for _ in range(2 if for_pnc else 1)]
    sent = np.sum([points[bits_to_labels(word, order)] for word in words], axis=0)
    llr = demapper(channel.add_noise(sent.astype(np.complex64)), noise_var)
    # The construction expects the LLRs of the all-zero codeword.
    signs = 1 - 2 * np.bitwise_xor.reduce(words).astype(np.float32)
    return RateMatchedPolar(bits, signs * llr)
