"""A polar code of any length, with its frozen set chosen for the channel that it will meet."""

import math

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.polar import NestedPolar
from gr_pnc.codes.polar_tree import decoding_steps
from gr_pnc.errors import BadInput

_KNOWN = 1e4  # the LLR of a shortened bit
_COLUMNS = 64


class _Mother(NestedPolar):
    def __init__(self, used: Array) -> None:
        super().__init__(len(used), [int(used.sum())])
        self._steps = [decoding_steps(used, into_frozen=False)]


class RateMatchedPolar:
    """The next longer polar code, punctured at low rates and shortened at high ones, as in 5G.

    `samples` (blocks, length) are LLRs from the channel, with their signs set as if only zeros had
    been sent. The rows that they make most reliable carry the bits. Here a block is a row.

    Attributes:
        predicted_fer: On that channel, from a Gaussian fit to each row's LLR.
    """

    def __init__(self, dimension: int, samples: Array) -> None:
        self.length = length = samples.shape[1]
        if not 1 <= dimension <= length:
            raise BadInput(f"a code of length {length} carries 1 to {length} bits, not {dimension}")
        self._size = size = 1 << (length - 1).bit_length()
        self._shortened = 16 * dimension > 7 * length
        # Neighbours in the codeword should not share a symbol.
        shuffle = np.random.RandomState(length).permutation(length)
        self._sent = shuffle if self._shortened else shuffle + size - length
        margins = _row_margins(self._unmatch(samples))
        if self._shortened:
            margins[length:] = -np.inf  # freezing the last rows zeroes the last bits
        self._rows = np.sort(np.argsort(-margins, kind="stable")[:dimension])
        self.predicted_fer = sum(
            math.erfc(each / 2**0.5) / 2 for each in margins[self._rows].tolist()
        )
        self._mother = _Mother(np.isin(np.arange(size), self._rows))

    def encode(self, bits: Bits) -> Bits:
        coefficients = np.zeros((self._size, len(bits)), np.uint8)
        coefficients[self._rows] = bits.T
        return np.ascontiguousarray((self._mother.combine(coefficients)[self._sent] & 1).T)

    def decode(self, llr: Array) -> Bits:
        bits = np.empty((len(llr), len(self._rows)), np.uint8)
        for first in range(0, len(llr), _COLUMNS):
            part = slice(first, first + _COLUMNS)
            words = self._mother.decode(0, self._unmatch(llr[part]))
            bits[part] = (self._mother.separate(words)[self._rows] & 1).T
        return bits

    def _unmatch(self, llr: Array) -> Array:
        columns = np.full((self._size, len(llr)), _KNOWN if self._shortened else 0, np.float32)
        columns[self._sent] = llr.T
        return columns


def _row_margins(columns: Array) -> Array:
    """Mean over deviation of each row's LLR, when the rows before it have been decoded rightly."""
    size, blocks = columns.shape
    for stage in range(size.bit_length() - 1):
        pairs = columns.reshape(2**stage, 2, -1)
        first, second = pairs[:, 0], pairs[:, 1]
        worse = np.copysign(np.minimum(abs(first), abs(second)), first * second)
        columns = np.stack([worse, first + second], axis=1).reshape(size, blocks)
    return np.asarray(columns.mean(axis=1) / (columns.std(axis=1) + 1e-6))
