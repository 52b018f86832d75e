"""Polar codes, with successive-cancellation (SC) and SC list decoding.

A codeword is x = u·F^⊗n, where F^⊗n is the n-th Kronecker power of F = [[1, 0], [1, 1]]. The most
reliable rows of F^⊗n carry the information bits in u. The other bits of u are frozen at 0.
"""

from collections.abc import Sequence

import numpy as np

from gr_pnc.arrays import Array, Bits
from gr_pnc.codes.base import NO_PATH, NestedCode
from gr_pnc.codes.polar_block import MIN_POLAR_LENGTH, decode_blocks
from gr_pnc.codes.polar_list import list_decode
from gr_pnc.codes.polar_sc import decode_columns, decode_rows
from gr_pnc.codes.polar_transform import polar_transform
from gr_pnc.codes.polar_tree import decoding_steps
from gr_pnc.errors import BadInput

_PATHS_PER_BATCH = 64
"""The paths that are list-decoded together. Fewer vectorise badly, and more overflow the CPU
cache."""
MAX_BLOCKS_ONE_AT_A_TIME = 4
"""Up to this many blocks, decoding them one at a time is faster than giving each a SIMD lane. Both
give the same result."""


def reliability_order(length: int) -> Array:
    """Return the row indices of a polar code of `length` bits, from most to least reliable.

    The rows are ranked by their polarisation weight Σ b_i·2^(i/4), where b_i is bit i of the row's
    index. This needs no design SNR.

    >>> reliability_order(8).tolist()
    [7, 6, 5, 3, 4, 2, 1, 0]
    """
    positions = np.arange(length.bit_length())
    index_bits = (np.arange(length)[:, None] >> positions) & 1
    weights = (index_bits * 2 ** (positions / 4)).sum(axis=1)
    return np.argsort(-weights, kind="stable")


class NestedPolar(NestedCode):
    """Nested polar codes. A code of dimension k uses the k rows of highest polarisation weight."""

    def __init__(self, length: int, dimensions: Sequence[int]) -> None:
        """Design a polar code of `length` bits for each number of information bits.

        Raises:
            BadInput: The length is not a power of two, or a dimension is not in 1 to `length`.
        """
        if length < 1 or length & (length - 1):
            raise BadInput(f"a polar code's length must be a power of two, not {length}")
        if not all(1 <= dimension <= length for dimension in dimensions):
            raise BadInput(f"a polar code of length {length} carries 1 to {length} bits")
        super().__init__(length, dimensions)
        self.rows = reliability_order(length)
        rank = np.argsort(self.rows)
        information_sets = [rank < dimension for dimension in dimensions]
        self._steps = [decoding_steps(each, rate_0_llrs=False) for each in information_sets]
        self._list_steps = [decoding_steps(each, rate_0_llrs=True) for each in information_sets]

    def combine(self, coefficients: Array) -> Array:
        """Apply the polar transform x = u·F^⊗n, modulo 16, to uint8 blocks (length, blocks)."""
        return polar_transform(coefficients, 1)

    def separate(self, words: Array) -> Array:
        """Invert the polar transform x = u·F^⊗n, modulo 16, for uint8 blocks (length, blocks)."""
        return polar_transform(words, -1)

    def decode(self, level: int, llr: Array) -> Bits:
        """Decode one level's polar code by successive cancellation.

        Args:
            level: The index of the code in `dimensions`.
            llr: Log-likelihood ratios, float32, of shape (length, blocks). Positive means 0.

        Returns:
            The codewords, uint8, of shape (length, blocks).
        """
        return decode_columns(self._steps[level], llr)

    def steps(self, level: int) -> Array:
        """Return the successive-cancellation decoder's schedule for one level's polar code.

        It is for kernels that call the decoder directly. It is int64, of shape (steps, 3), and
        each step is (operation, the tree node's first row, its size).
        """
        return self._steps[level]

    def decode_list(self, level: int, llr: Array, costs: Array) -> tuple[Bits, Array, Array]:
        """Extend each block's paths by one level, by successive-cancellation list decoding.

        Args:
            level: The index of the polar code in `dimensions`.
            llr: Log-likelihood ratios, float32, of shape (length, blocks * paths). Positive means
                0. Column `block * paths + path` belongs to that path of that block.
            costs: The path metrics so far, float32, of shape (blocks, paths). Smaller is better,
                and an unused entry holds NO_PATH or more.

        Returns:
            The surviving codewords, uint8, of shape (length, blocks * paths); the column of `llr`
            that each one extends, of shape (blocks * paths,); and their path metrics, of shape
            (blocks, paths).
        """
        return list_decode(self._list_steps[level], llr, costs)


class PolarCode:
    """One binary polar code. Unlike in NestedCode, each block is a row of its array.

    >>> code = PolarCode(8, 4)
    >>> word = code.encode(np.array([[1, 0, 1, 1]], np.uint8))
    >>> code.decode(1 - 2 * word.astype(np.float32)).tolist()
    [[1, 0, 1, 1]]

    Attributes:
        length: The number of bits in a codeword.
        dimension: The number of information bits.
        information_rows: The rows of the transform that carry the information bits, in rising
            order. The others are frozen at 0.
        steps: The successive-cancellation decoder's schedule, for kernels that call it directly.
    """

    def __init__(self, length: int, dimension: int) -> None:
        """Design a polar code of `length` bits, a power of two, that carries `dimension` bits."""
        self.length = length
        self.dimension = dimension
        self._code = NestedPolar(length, [dimension])
        self.information_rows = np.sort(self._code.rows[:dimension])
        is_information = np.isin(np.arange(length), self.information_rows)
        self.steps = decoding_steps(is_information, rate_0_llrs=False)

    def encode(self, bits: Bits) -> Bits:
        """Polar-encode uint8 bits of shape (blocks, dimension) to codewords (blocks, length)."""
        coefficients = np.zeros((self.length, len(bits)), np.uint8)
        coefficients[self.information_rows] = np.transpose(bits)
        return np.ascontiguousarray((self._code.combine(coefficients) & 1).T)

    def decode(self, llr: Array, list_size: int = 1) -> Bits:
        """Decode polar blocks by successive cancellation, with a list if `list_size` exceeds 1.

        Args:
            llr: Log-likelihood ratios, of shape (blocks, length). Positive means 0.
            list_size: The number of paths that the decoder keeps. It returns the most likely one.

        Returns:
            The information bits, uint8, of shape (blocks, dimension).
        """
        if np.ndim(llr) != 2 or llr.shape[1] != self.length:
            raise BadInput(f"LLRs must have shape (blocks, {self.length}), not {np.shape(llr)}")
        if list_size < 1:
            raise BadInput(f"a list cannot hold {list_size} paths; use 1 or more")
        llr = np.ascontiguousarray(llr, np.float32)
        if list_size == 1:
            one_at_a_time = len(llr) <= MAX_BLOCKS_ONE_AT_A_TIME and self.length >= MIN_POLAR_LENGTH
            decoder = decode_blocks if one_at_a_time else decode_rows
            return decoder(self.steps, llr, self.information_rows)
        bits = np.empty((len(llr), self.dimension), np.uint8)
        blocks_per_batch = max(1, _PATHS_PER_BATCH // list_size)
        for first in range(0, len(llr), blocks_per_batch):
            batch = slice(first, first + blocks_per_batch)
            bits[batch] = self._decode_with_list(llr[batch], list_size)
        return bits

    def _decode_with_list(self, llr: Array, paths: int) -> Array:
        """Decode polar blocks with a list of `paths` paths, and return each block's best path.

        Args:
            llr: Log-likelihood ratios, float32, of shape (blocks, length). Positive means 0.
            paths: The list size.

        Returns:
            The information bits, uint8, of shape (blocks, dimension).
        """
        metrics = np.full((len(llr), paths), NO_PATH, np.float32)
        metrics[:, 0] = 0  # Each list starts with one path.
        words, _, metrics = self._code.decode_list(0, np.repeat(llr.T, paths, axis=1), metrics)
        best = words.take(paths * np.arange(len(llr)) + metrics.argmin(axis=1), axis=1)
        return np.transpose(self._code.separate(best)[self.information_rows] & 1)
