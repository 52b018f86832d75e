"""A polar code of any length, whose frozen set is designed for the channel that it will meet."""

import math

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.polar import NestedPolar
from gr_pnc.codes.polar_tree import decoding_steps
from gr_pnc.errors import BadInput

_SHORTENED_LLR = 1e4
"""The LLR of a shortened bit, which is known to be 0. It must far exceed any channel LLR."""
_MAX_PUNCTURED_RATE = 7 / 16
"""Up to this code rate the mother code is punctured, and above it shortened, as in 5G NR."""
_BLOCKS_PER_BATCH = 64
"""The blocks that are decoded together. Fewer add call overhead, and more overflow the CPU
cache."""
_MIN_DEVIATION = 1e-6
"""Added to an LLR's standard deviation, which is 0 for a bit channel that punctured bits erase."""


class _MotherCode(NestedPolar):
    """A polar code with a given information set. Its `rows` and list decoder ignore that set."""

    def __init__(self, is_information: Array) -> None:
        """Build a polar code from a boolean mask (length,) of the rows that are not frozen."""
        super().__init__(len(is_information), [int(is_information.sum())])
        self._steps = [decoding_steps(is_information, rate_0_llrs=False)]


class RateMatchedPolar:
    """A polar code of any length, made from the next longer *mother code* of power-of-two length.

    As in 5G NR, the mother code is punctured at low rates, and shortened at high rates. Each block
    is a row of its array.

    Attributes:
        length: The number of code bits that are sent.
        predicted_fer: The frame error rate on the design channel. It is the sum of the information
            bits' error probabilities, from a Gaussian fit to each bit's LLR.
    """

    def __init__(self, dimension: int, samples: Array) -> None:
        """Design a rate-matched polar code by Monte Carlo: the most reliable rows carry the bits.

        Args:
            dimension: The number of information bits.
            samples: Log-likelihood ratios from the channel, of shape (blocks, length), with their
                signs set as if only zeros had been sent. Their shape sets the code's length.
        """
        length = samples.shape[1]
        if not 1 <= dimension <= length:
            raise BadInput(f"a code of length {length} carries 1 to {length} bits, not {dimension}")
        self.length = length
        self._mother_length = 1 << (length - 1).bit_length()
        self._shortened = dimension > _MAX_PUNCTURED_RATE * length
        # Shortening drops the last code bits, and puncturing the first. The rest are interleaved,
        # so that neighbours in the codeword do not share a symbol.
        shuffle = np.random.RandomState(length).permutation(length)
        self._sent_bits = shuffle if self._shortened else shuffle + self._mother_length - length
        reliabilities = _bit_channel_reliabilities(self._undo_rate_matching(samples))
        if self._shortened:
            reliabilities[length:] = -np.inf  # Freezing the last rows makes the last code bits 0.
        self._information_rows = np.sort(np.argsort(-reliabilities, kind="stable")[:dimension])
        self.predicted_fer = sum(
            math.erfc(each / 2**0.5) / 2 for each in reliabilities[self._information_rows].tolist()
        )
        self._mother = _MotherCode(np.isin(np.arange(self._mother_length), self._information_rows))

    def encode(self, bits: Bits) -> Bits:
        """Polar-encode and rate-match uint8 bits (blocks, dimension) to bits (blocks, length)."""
        coefficients = np.zeros((self._mother_length, len(bits)), np.uint8)
        coefficients[self._information_rows] = bits.T
        return np.ascontiguousarray((self._mother.combine(coefficients)[self._sent_bits] & 1).T)

    def decode(self, llr: Array) -> Bits:
        """Decode rate-matched polar blocks by successive cancellation.

        Args:
            llr: Log-likelihood ratios, of shape (blocks, length). Positive means 0.

        Returns:
            The information bits, uint8, of shape (blocks, dimension).
        """
        bits = np.empty((len(llr), len(self._information_rows)), np.uint8)
        for first in range(0, len(llr), _BLOCKS_PER_BATCH):
            batch = slice(first, first + _BLOCKS_PER_BATCH)
            words = self._mother.decode(0, self._undo_rate_matching(llr[batch]))
            bits[batch] = (self._mother.separate(words)[self._information_rows] & 1).T
        return bits

    def _undo_rate_matching(self, llr: Array) -> Array:
        """Put received log-likelihood ratios (LLRs) at their places in the full polar codeword.

        Args:
            llr: The LLRs of the bits that were sent, of shape (blocks, length).

        Returns:
            The LLRs, float32, of shape (mother code's length, blocks). A punctured bit has the LLR
            0, and a shortened bit has a large positive one.
        """
        unsent_llr = _SHORTENED_LLR if self._shortened else 0
        columns = np.full((self._mother_length, len(llr)), unsent_llr, np.float32)
        columns[self._sent_bits] = llr.T
        return columns


def _bit_channel_reliabilities(llr: Array) -> Array:
    """Measure the reliability of each bit channel of a polar code, by genie-aided min-sum decoding.

    The genie knows that all earlier bits are 0, so no decision is fed back.

    Args:
        llr: Channel log-likelihood ratios (LLRs) of all-zero codewords, of shape (length, blocks).

    Returns:
        The mean of each input bit's LLR over its standard deviation, of shape (length,). For a
        Gaussian LLR, the bit's error probability is the Q function of this ratio.
    """
    length, blocks = llr.shape
    for stage in range(length.bit_length() - 1):
        halves = llr.reshape(2**stage, 2, -1)
        first = halves[:, 0]
        second = halves[:, 1]
        min_sum = np.copysign(np.minimum(abs(first), abs(second)), first * second)
        llr = np.stack([min_sum, first + second], axis=1).reshape(length, blocks)
    return np.asarray(llr.mean(axis=1) / (llr.std(axis=1) + _MIN_DEVIATION))
